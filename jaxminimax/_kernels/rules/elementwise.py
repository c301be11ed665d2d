"""Elementwise primitives of real arrays."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from jax import lax

from jaxminimax._kernels.codegen.libraries import MATH
from jaxminimax._kernels.graph import BOOL, Node, apply, where

# Bernoulli's numbers B(2k) / 2k. From an argument of 10 on, they give digamma to full precision.
_DIGAMMA_SERIES = 1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132, -691 / 32760, 1 / 12
_DIGAMMA_SHIFT = 10


def integer_pow(x: Any, *, y: int) -> Any:
    """By repeated squaring."""
    if y <= 0:
        return x.like(1) / integer_pow(x, y=-y) if y else x.like(1)
    if y == 1:
        return x
    half = integer_pow(x * x, y=y // 2)
    return x * half if y % 2 else half


def polynomial(x: Any, *coefficients: Any, unroll: Any = None) -> Any:
    """By Horner's rule. The sum with zeros gives a constant the shape of `x`."""
    *others, leading = coefficients
    return reduce(lambda total, c: total * x + c, others[::-1], x.like(0) + leading)


def select_n(which: Node, *cases: Node) -> Node:
    found = cases[0]
    for number, case in enumerate(cases[1:], 1):
        found = where(which if which.dtype == BOOL else which >= number, case, found)
    return found.broadcast(np.broadcast_shapes(found.shape, which.shape))


def ordinal(x: Node) -> Node:
    """Integers in the order in which JAX sorts `x`: both zeros alike, and NaN last."""
    if x.dtype.kind != "f":
        return x
    integer = np.dtype(f"i{x.dtype.itemsize}")
    size = apply("bitcast", where(x.equals(x), abs(x), np.nan), dtype=integer)
    return where(x < 0, -size, size)


def total_ordinal(x: Node) -> Node:
    """Integers in IEEE's total order of `x`, which tells the signs of zero and of NaN apart."""
    if x.dtype.kind != "f":
        return x
    bits = apply("bitcast", x, dtype=np.dtype(f"i{x.dtype.itemsize}"))
    return where(bits < 0, apply("xor", bits, np.iinfo(bits.dtype).max), bits)


def _total_order(name: str, x: Node, y: Node) -> Node:
    return apply(name, total_ordinal(x), total_ordinal(y))


def _sign(x: Node) -> Node:
    positive = where(x > 0, 1, x)
    return positive if x.dtype.kind == "u" else where(x < 0, -1, positive)


def _shift(name: str, x: Node, by: Node) -> Node:
    bits = 8 * x.dtype.itemsize
    beyond = apply(name, x, bits - 1) if name == "ashr" else x.like(0)
    return where((by >= 0) & (by < bits), apply(name, x, by), beyond)


def _round(x: Node, *, rounding_method: lax.RoundingMethod) -> Node:
    return apply(
        "round" if rounding_method == lax.RoundingMethod.AWAY_FROM_ZERO else "roundeven", x
    )


def _digamma(x: Node) -> Node:
    """By reflection to the right, recurrence to a large argument, and the asymptotic series."""
    right = where(x < 0.5, -x + 1, x)
    far, one = right + _DIGAMMA_SHIFT, x.like(1)
    found = (
        apply("log", far) - x.like(0.5) / far - polynomial(one / (far * far), 0, *_DIGAMMA_SERIES)
    )
    for k in reversed(range(_DIGAMMA_SHIFT)):
        found -= one / (right + k)
    fraction = x - apply("round", x)
    left = where(fraction.equals(0), np.nan, found - x.like(np.pi) / apply("tan", fraction * np.pi))
    return where(x < 0.5, left, found)


_SAME = "add sub mul div neg abs max min and or xor not eq ne lt le gt ge sqrt floor ceil fmuladd"

RULES: dict[str, Callable[..., Any]] = {
    **{name: partial(apply, name) for name in (*_SAME.split(), *sorted(MATH))},
    **{f"{name}_to": partial(_total_order, name) for name in ("eq", "le", "lt")},
    "add_any": partial(apply, "add"),
    "bitcast_convert_type": lambda x, *, new_dtype: apply("bitcast", x, dtype=np.dtype(new_dtype)),
    "clamp": lambda low, x, high: apply("min", apply("max", x, low), high),
    "digamma": _digamma,
    "integer_pow": integer_pow,
    "is_finite": lambda x: abs(x) < np.inf,
    "logistic": lambda x: x.like(1) / (apply("exp", -x) + 1),
    "one_minus_square": lambda x: (x + 1) * (-x + 1),
    "polynomial": polynomial,
    "pow": lambda x, y: apply("pow", x, y.astype(x.dtype)),
    "rem": lambda x, y: apply("fmod" if x.dtype.kind == "f" else "rem", x, y),
    "round": _round,
    "rsqrt": lambda x: x.like(1) / apply("sqrt", x),
    "select_n": select_n,
    "shift_left": partial(_shift, "shl"),
    "shift_right_arithmetic": partial(_shift, "ashr"),
    "shift_right_logical": partial(_shift, "lshr"),
    "sign": _sign,
    "square": lambda x: x * x,
}
