"""Which of the user's outputs are not finite at a point."""

import enum

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int


class Fault(enum.IntEnum):
    """A higher one is the likelier cause: reverse mode spreads an infinite slope as NaN."""

    NONE = 0
    NAN_GRADIENT = 1
    INFINITE_GRADIENT = 2
    VALUE = 3


def find_faults(
    outputs: Float[Array, " outputs"], jacobian: Float[Array, "outputs n"]
) -> Int[Array, " outputs"]:
    """Minus infinity marks an absent row, unless an infinite gradient shows it to be a pole."""
    is_absent = outputs == -jnp.inf
    slopes = jnp.where(jnp.isnan(jacobian), _code(Fault.NAN_GRADIENT), _code(Fault.NONE))
    slopes = jnp.max(jnp.where(jnp.isinf(jacobian), _code(Fault.INFINITE_GRADIENT), slopes), axis=1)
    is_bad = jnp.where(is_absent, slopes == int(Fault.INFINITE_GRADIENT), ~jnp.isfinite(outputs))
    return jnp.where(is_bad, _code(Fault.VALUE), jnp.where(is_absent, _code(Fault.NONE), slopes))


def _code(fault: Fault) -> Array:
    return jnp.asarray(int(fault), jnp.int32)
