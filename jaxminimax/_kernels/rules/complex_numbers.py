"""Complex arrays, as pairs of real ones."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax
import numpy as np

from jaxminimax._kernels.arrays import entry, stack
from jaxminimax._kernels.graph import BOOL, Graph, Node, Shape, apply, where


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Complex:
    re: Node
    im: Node

    @classmethod
    def of(cls, re: Node, im: Node) -> "Complex":
        shape = np.broadcast_shapes(re.shape, im.shape)
        return cls(re.broadcast(shape), im.broadcast(shape))

    @classmethod
    def from_pairs(cls, pairs: Node) -> "Complex":
        """From the form that it has in memory, with the two parts along the last axis."""
        return cls(entry(pairs, pairs.ndim - 1, 0), entry(pairs, pairs.ndim - 1, 1))

    def pairs(self) -> Node:
        return stack([self.re, self.im], self.re.ndim)

    @property
    def shape(self) -> Shape:
        return self.re.shape

    def like(self, value: float) -> "Complex":
        return Complex(self.re.like(value), self.im.like(0))

    def __add__(self, other: "Complex") -> "Complex":
        return Complex(self.re + other.re, self.im + other.im)

    def __sub__(self, other: "Complex") -> "Complex":
        return Complex(self.re - other.re, self.im - other.im)

    def __mul__(self, other: "Complex") -> "Complex":
        return bilinear(operator.mul, self, other)

    def __truediv__(self, other: "Complex") -> "Complex":
        """Smith's method, which squares nothing that could overflow."""
        is_flat = abs(other.re) >= abs(other.im)
        large, small = where(is_flat, other.re, other.im), where(is_flat, other.im, other.re)
        a, b = where(is_flat, self.re, self.im), where(is_flat, self.im, self.re)
        ratio = where(small.equals(0), 0, small / large)
        size = large + small * ratio
        im = (b - a * ratio) / size
        return Complex((a + b * ratio) / size, where(is_flat, im, -im))

    def __abs__(self) -> Node:
        return apply("hypot", self.re, self.im)


Number: TypeAlias = Node | Complex


def filled(graph: Graph, value: Any, kind: Any) -> Number:
    """An array of this type, all of whose entries are `value`."""
    if kind.dtype.kind != "c":
        return graph.constant(value, kind.dtype, kind.shape)
    real = np.finfo(kind.dtype).dtype
    return Complex(*(graph.constant(x, real, kind.shape) for x in (np.real(value), np.imag(value))))


def bilinear(product: Callable[[Node, Node], Node], x: Complex, y: Complex) -> Complex:
    return Complex(
        product(x.re, y.re) - product(x.im, y.im), product(x.re, y.im) + product(x.im, y.re)
    )


def conjugate(x: Any) -> Any:
    return Complex(x.re, -x.im) if isinstance(x, Complex) else x


def converted(x: Number, *, new_dtype: Any) -> Number:
    dtype = np.dtype(new_dtype)
    if dtype.kind == "c":
        x = x if isinstance(x, Complex) else Complex(x, x.like(0))
        return jax.tree.map(lambda part: part.astype(np.finfo(dtype).dtype), x)
    if isinstance(x, Node):
        return x.astype(dtype)
    return x.re.astype(BOOL) | x.im.astype(BOOL) if dtype == BOOL else x.re.astype(dtype)


# These also serve where only the result is complex.
CONVERSIONS: dict[str, Callable[..., Any]] = {
    "complex": Complex.of,
    "conj": lambda x, *, results, input_dtype: conjugate(converted(x, new_dtype=results[0].dtype)),
    "convert_element_type": converted,
}
