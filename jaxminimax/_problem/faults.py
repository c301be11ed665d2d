"""Which of the user's outputs are not finite at a point."""

import enum
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jaxminimax._problem.blocks import Block, outputs_of


class Fault(enum.IntEnum):
    """A higher one is the likelier cause: reverse mode spreads an infinite slope as NaN."""

    NONE = 0
    NAN_GRADIENT = 1
    INFINITE_GRADIENT = 2
    VALUE = 3


def find_faults(
    outputs: Float[Array, " outputs"], jacobian: Float[Array, "entries n"], blocks: Sequence[Block]
) -> Int[Array, " outputs"]:
    """Minus infinity marks an absent row, unless an infinite gradient shows it to be a pole."""
    if blocks:  # An eigenvalue has the faults of its whole matrix.
        sums = [jnp.sum(block.matrices(jacobian.T).real, axis=(2, 3)) for block in blocks]
        spectra = [jnp.repeat(a[..., None], b.order, 2) for a, b in zip(sums, blocks, strict=True)]
        jacobian = outputs_of(blocks, jacobian.T, spectra).T
    is_absent, none = outputs == -jnp.inf, jnp.zeros(outputs.shape, jnp.int32)

    def of_gradients() -> Array:
        codes = jnp.where(jnp.isnan(jacobian), _code(Fault.NAN_GRADIENT), _code(Fault.NONE))
        return jnp.max(
            jnp.where(jnp.isinf(jacobian), _code(Fault.INFINITE_GRADIENT), codes), axis=1
        )

    slopes = lax.cond(jnp.isfinite(jnp.sum(jacobian)), lambda: none, of_gradients)
    is_bad = jnp.where(is_absent, slopes == int(Fault.INFINITE_GRADIENT), ~jnp.isfinite(outputs))
    return jnp.where(is_bad, _code(Fault.VALUE), jnp.where(is_absent, _code(Fault.NONE), slopes))


def _code(fault: Fault) -> Array:
    return jnp.asarray(int(fault), jnp.int32)
