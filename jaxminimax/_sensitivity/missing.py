"""Derivatives that the user's functions do not have.

A compiled solve has the rules of all its fields traced, whichever the caller wants. So a rule that
cannot be traced must not raise there, or `value` would lose its derivative with `x`. It gives a
tangent that raises when reverse mode pulls on it. Forward mode cannot tell which tangents will be
read, and there it is NaN.
"""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

T = TypeVar("T")


def missing_tangent(primal: T, input_tangents: list[Array], cause: Exception) -> T:
    """What stands for the tangent of `primal`, whose rule raised `cause`."""
    # Any linear function of the tangents will do, to put this on reverse mode's path.
    link = sum(jnp.sum(tangent).real.astype(jnp.float32) for tangent in input_tangents)
    poison = _missing.bind(jnp.asarray(link, jnp.float32), cause=f"{type(cause).__name__}: {cause}")

    def tangent_of(leaf: Array) -> Any:
        if not jnp.issubdtype(leaf.dtype, jnp.inexact):
            return np.zeros(leaf.shape, jax.dtypes.float0)
        return poison.astype(leaf.dtype) * jnp.ones_like(leaf)

    return jax.tree.map(tangent_of, primal)


def nan_unless(is_known: Array, tangent: Array) -> Array:
    """`tangent`, or NaN. Zero stays zero in both modes, so that a loss can mask a lane out."""

    def spoil(_: Any, right: Array) -> Array:
        return jnp.where(is_known | (right == 0), right, jnp.nan)

    return lax.custom_linear_solve(lambda same: same, tangent, spoil, symmetric=True)


def _forward(link: Array, *, cause: str) -> Array:
    del cause
    return link * jnp.nan


def _reverse(cotangent: Any, _: Any, *, cause: str) -> list[None]:
    if isinstance(cotangent, ad.Zero):
        return [None]
    raise TypeError(
        "This derivative needs second derivatives of the functions, or differences in their place, "
        f"and could have neither. The first derivative of `value` needs none. The cause is {cause}"
    )


_missing = Primitive("missing_derivative")
_missing.def_impl(_forward)
_missing.def_abstract_eval(lambda link, cause: link)
ad.deflinear2(_missing, _reverse)
batching.defvectorized(_missing)
mlir.register_lowering(_missing, mlir.lower_fun(_forward, multiple_results=False))
