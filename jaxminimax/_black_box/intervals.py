"""Interval arithmetic: the limits of an operation's results, from those of its operands."""

from functools import reduce
from itertools import product
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

Interval = tuple[Array, Array] | None  # None if nothing limits the value.

# No result of these falls as an operand rises. Most only move entries about.
_INCREASING = frozenset(
    """broadcast_in_dim concatenate convert_element_type copy cumsum dynamic_slice
    dynamic_update_slice gather pad reduce_sum reshape reshard rev scatter select_n slice split
    squeeze stack stop_gradient tile transpose unstack""".split()
)
# These work entry by entry, and are monotonic in each operand on either side of zero.
_MONOTONIC = frozenset(
    """abs add asinh atan cbrt clamp div exp exp2 expm1 integer_pow log log1p logistic max min mul
    neg pow rsqrt sinh sqrt square sub tanh""".split()
)


def propagate(equation: Any, values: list[Any], intervals: list[Interval]) -> list[Interval]:
    """An interval for each result of `equation`, whose operands have these `values`."""
    name, results = equation.primitive.name, equation.outvars
    is_known = name in _INCREASING or name in _MONOTONIC
    if not (is_known and any(intervals) and all(_is_float(result.aval) for result in results)):
        return [None] * len(results)

    def apply(operands: Any) -> list[Array]:
        found = equation.primitive.bind(*operands, **equation.params)
        return found if equation.primitive.multiple_results else [found]

    pairs = list(zip(lax.stop_gradient(values), intervals, strict=True))
    if name in _INCREASING:
        ends = zip(*(interval or _unlimited(value) for value, interval in pairs), strict=True)
        return list(zip(*map(apply, ends), strict=True))

    places = (
        [value] if ends is None else [*ends, jnp.clip(jnp.zeros_like(ends[0]), *ends)]
        for value, ends in pairs
    )
    corners = [apply(operands)[0] for operands in product(*places)]
    lower, upper = reduce(jnp.fmin, corners), reduce(jnp.fmax, corners)
    # Only fixed variables fix a result. A factor that happens to be zero has a derivative too.
    is_fixed = reduce(jnp.logical_and, (ends[0] == ends[1] for ends in intervals if ends))
    holds = (lower < upper) | (is_fixed & (lower == upper))
    return [(jnp.where(holds, lower, -jnp.inf), jnp.where(holds, upper, jnp.inf))]


def _unlimited(value: Any) -> tuple[Any, Any]:
    """Numbers that stand beside the variables are free to be differenced. Indices stay."""
    if not _is_float(jnp.asarray(value)):
        return value, value
    return jnp.full_like(value, -jnp.inf), jnp.full_like(value, jnp.inf)


def _is_float(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.floating)
