"""Elementwise primitives of complex arrays."""

import math
from collections.abc import Callable
from typing import Any

import jax

from jaxminimax._kernels.graph import Node, apply, where
from jaxminimax._kernels.rules.complex_numbers import Complex, Number
from jaxminimax._kernels.rules.elementwise import integer_pow, polynomial


def _separable(real: tuple[str, str], imaginary: tuple[str, str], sign: int = 1) -> Callable:
    """The function `f(re) g(im) + sign i h(re) k(im)`, given the names of `f, g` and of `h, k`."""

    def rule(z: Complex) -> Complex:
        re, im = (apply(f, z.re) * apply(g, z.im) for f, g in (real, imaginary))
        return Complex(re, where(z.im.equals(0), 0, im * sign))

    return rule


def _sqrt(z: Complex) -> Complex:
    large = apply("sqrt", abs(z) * 0.5 + abs(z.re) * 0.5)
    small = where(large > 0, abs(z.im) / (large * 2), large)
    is_right = z.re >= 0
    im = where(is_right, small, large)
    return Complex(where(is_right, large, small), where(z.im < 0, -im, im))


def _rsqrt(z: Complex) -> Complex:
    """From the angle, so that the sign of a zero picks the side of the cut, as it does in XLA."""
    root, angle = apply("sqrt", abs(z)), apply("atan2", z.im, z.re) * -0.5
    return Complex(apply("cos", angle) / root, apply("sin", angle) / root)


def _sign(z: Complex) -> Complex:
    return jax.tree.map(lambda part: where(abs(z).equals(0), 0, part / abs(z)), z)


def _equal(x: Complex, y: Complex) -> Node:
    return x.re.equals(y.re) & x.im.equals(y.im)


_exp = _separable(("exp", "cos"), ("exp", "sin"))


def _scaled(z: Complex, factor: float) -> Complex:
    return Complex(z.re * factor, z.im * factor)


def _expm1(z: Complex) -> Complex:
    half = apply("sin", z.im * 0.5)
    return Complex(apply("expm1", z.re) * apply("cos", z.im) - half * half * 2, _exp(z).im)


def _log(z: Complex) -> Complex:
    return Complex(apply("log", abs(z)), apply("atan2", z.im, z.re))


def _log1p(z: Complex) -> Complex:
    """Near zero, the real part comes from `|1 + z|^2 - 1`, which is formed without the ones."""
    far, near = _log(Complex(z.re + 1, z.im)), apply("log1p", z.re * (z.re + 2) + z.im * z.im)
    return Complex(where(abs(z) < 0.5, near * 0.5, far.re), far.im)


def _pow(z: Complex, power: Number) -> Complex:
    power = power if isinstance(power, Complex) else Complex(power.astype(z.re.dtype), z.re.like(0))
    vanishes, is_one = _equal(z, z.like(0)) & (power.re > 0), _equal(power, power.like(0))
    found = _exp(power * _log(z))
    return Complex(
        where(is_one, 1, where(vanishes, 0, found.re)), where(is_one | vanishes, 0, found.im)
    )


def _tanh(z: Complex) -> Complex:
    """Kahan's form, divided through by `cosh(re)^2` so that nothing overflows."""
    tanh, sech = apply("tanh", z.re), z.re.like(1) / apply("cosh", z.re)
    cos, sin = apply("cos", z.im) * sech, apply("sin", z.im) * sech
    size = tanh * tanh + cos * cos
    return Complex(tanh / size, sin * cos / size)


def _swapped(z: Complex) -> Complex:
    return Complex(z.im, z.re)


RULES: dict[str, Callable[..., Any]] = {
    "abs": lambda z: abs(z),
    "cos": _separable(("cos", "cosh"), ("sin", "sinh"), -1),
    "cosh": _separable(("cosh", "cos"), ("sinh", "sin")),
    "div": lambda x, y: x / y,
    "eq": _equal,
    "exp": _exp,
    "exp2": lambda z: _exp(_scaled(z, math.log(2))),
    "expm1": _expm1,
    "imag": lambda z: z.im,
    "integer_pow": integer_pow,
    "log": _log,
    "log1p": _log1p,
    "log2": lambda z: _scaled(_log(z), 1 / math.log(2)),
    "logistic": lambda z: z.like(1) / (z.like(1) + _exp(_scaled(z, -1))),
    "mul": lambda x, y: x * y,
    "ne": lambda x, y: ~_equal(x, y),
    "one_minus_square": lambda z: (z.like(1) + z) * (z.like(1) - z),
    "polynomial": polynomial,
    "pow": _pow,
    "real": lambda z: z.re,
    "rsqrt": _rsqrt,
    "sign": _sign,
    "sin": _separable(("sin", "cosh"), ("cos", "sinh")),
    "sinh": _separable(("sinh", "cos"), ("cosh", "sin")),
    "sqrt": _sqrt,
    "square": lambda z: z * z,
    "tan": lambda z: _swapped(_tanh(_swapped(z))),
    "tanh": _tanh,
}
