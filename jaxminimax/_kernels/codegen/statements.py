"""A program as statements that read and write buffers."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxminimax._kernels.graph import Index, Shape


@dataclass(eq=False)
class Buffer:
    dtype: np.dtype  # In memory, where flags are integers.
    capacity: int  # Entries, with any padding.
    operand: int | None = None  # Which of the call's inputs and outputs it is. These are XLA's.
    is_scalar: bool = False  # Then it is kept in a register.
    is_local: bool = False  # Whether only one fused loop uses it, a vector at a time. Likewise.
    varies: bool = False  # Whether several statements write it.
    address: int = -1  # Of any other, in bytes from the start of the workspace.

    @property
    def location(self) -> tuple[int | None, int]:
        return self.operand, self.address

    @property
    def in_workspace(self) -> bool:
        return self.operand is None and not (self.is_scalar or self.is_local)

    @property
    def in_register(self) -> bool:
        return self.is_local or (self.is_scalar and not self.varies)


class Access(NamedTuple):
    """`buffer[offset + strides . i + shift(i)]` at the point `i` of a statement's loops.

    With no buffer, it is that number itself.
    """

    buffer: Buffer | None
    dtype: np.dtype
    offset: int
    strides: tuple[int, ...]
    shift: "Expression | None" = None

    def at(self, indices: Sequence[Index], rank: int) -> "Access":
        """The same entries, through `indices` from loops of this `rank`. Any shift is uniform."""
        offset, strides = self.offset, [0] * rank
        for stride, (axis, start, step) in zip(self.strides, indices, strict=True):
            offset += stride * start
            if axis is not None:
                strides[axis] += stride * step
        shift = self.shift and uniform(self.shift, rank)
        return Access(self.buffer, self.dtype, offset, tuple(strides), shift)


class Constant(NamedTuple):
    value: Any
    dtype: np.dtype


class Formula(NamedTuple):
    name: str
    dtype: np.dtype
    args: tuple["Expression", ...]


Expression: TypeAlias = Access | Constant | Formula


class Assign(NamedTuple):
    """`target = value` at each point of `shape`. No value only declares the target's start."""

    target: Access
    value: Expression | None
    shape: Shape
    reduction: str | None = None  # What combines the values along the axes that `target` ignores.
    is_first: bool = True  # Whether all that the buffer held is forgotten.
    is_whole: bool = True  # Whether it writes each entry of the buffer once.
    may_overrun: bool = True  # Whether what follows the target in its buffer is yet to be written.


class Fused(NamedTuple):
    """Assignments along one axis that share a loop."""

    assigns: list[Assign]


class Call(NamedTuple):
    """A routine of BLAS or LAPACK. Each argument is passed by its address."""

    name: str
    args: list[Access | Constant]
    written: tuple[int, ...]


class Exit(NamedTuple):
    """Leave the innermost loop, unless `going`."""

    going: Expression


class Loop(NamedTuple):
    body: list["Statement"]


class Switch(NamedTuple):
    number: Expression
    branches: list[list["Statement"]]


Statement: TypeAlias = Assign | Fused | Call | Exit | Loop | Switch


def accesses(expression: Expression | None) -> Iterator[Access]:
    pending = [expression]
    while pending:
        item = pending.pop()
        if isinstance(item, Formula):
            pending += item.args
        elif isinstance(item, Access):
            yield item
            pending.append(item.shift)


def uniform(expression: Expression, rank: int) -> Expression:
    """A single value, as seen from loops of this `rank`."""
    if isinstance(expression, Formula):
        return expression._replace(args=tuple(uniform(arg, rank) for arg in expression.args))
    if isinstance(expression, Access):
        shift = expression.shift and uniform(expression.shift, rank)
        return expression._replace(strides=(0,) * rank, shift=shift)
    return expression


def row_major(shape: Shape) -> tuple[int, ...]:
    """The strides of an array with no gaps."""
    return tuple(math.prod(shape[axis + 1 :]) * (size > 1) for axis, size in enumerate(shape))
