"""The loops of one assignment: their order, and the axis along which they work on vectors."""

import math
from typing import NamedTuple

from jaxminimax._kernels.codegen.layout import NATIVE_WIDTH, padded, vector_width
from jaxminimax._kernels.codegen.statements import Access, Assign, Expression, accesses

_ACROSS_LANES = 6  # What combining a vector's lanes costs, in operations on whole vectors.


class Axis(NamedTuple):
    """One loop. It may also stand for outer axes that continue it in memory."""

    number: int
    length: int
    is_reduced: bool


class Plan(NamedTuple):
    axes: list[Axis]  # From the outermost. Those that are reduced come last.
    vector: Axis | None
    # Whether the last vector must stop at the end of the axis. Otherwise it runs on into padding.
    is_exact: bool
    reach: int  # How many bytes beyond a buffer it may then read.


def plan(assign: Assign) -> Plan:
    target = assign.target
    read = [*accesses(assign.value), *accesses(target.shift)]
    axes = _merged(assign, [target, *read])
    options = [None, *(axis for axis in axes if _can_be_vector(target, axis))]
    vector = min(reversed(options), key=lambda axis: _cost(axes, axis, read))
    axes.sort(key=lambda axis: (axis.is_reduced, axis is vector))
    return _with_ending(assign, axes, vector, read)


def fused_plans(assigns: list[Assign]) -> list[Plan]:
    """For assignments along one axis. If one must stop at its end, all do."""
    axes = [Axis(0, assign.shape[0], assign.reduction is not None) for assign in assigns]
    plans = [
        _with_ending(assign, [axis], axis, list(accesses(assign.value)))
        for assign, axis in zip(assigns, axes, strict=True)
    ]
    return [one._replace(is_exact=any(other.is_exact for other in plans)) for one in plans]


def _with_ending(assign: Assign, axes: list[Axis], vector: Axis | None, read: list[Access]) -> Plan:
    if vector is None or (excess := padded(vector.length) - vector.length) == 0:
        return Plan(axes, vector, False, 0)
    moving = [(a.buffer, a.strides[vector.number]) for a in read if a.buffer and moves(a, vector)]
    is_exact = any(buffer.operand is not None or stride < 0 for buffer, stride in moving)
    # Padding holds anything, which must not be taken for an index.
    is_exact |= any(a.strides[vector.number] for access in read for a in accesses(access.shift))
    is_exact |= not (vector.is_reduced or _has_room(assign, axes, vector))
    reach = max((stride * buffer.dtype.itemsize for buffer, stride in moving), default=0)
    return Plan(axes, vector, is_exact, excess * reach)


def vectors(axis: Axis) -> int:
    """How many of the processor's vectors span it."""
    return math.ceil(padded(axis.length) / NATIVE_WIDTH)


def moves(expression: Expression, axis: Axis) -> bool:
    return any(item.strides[axis.number] for item in accesses(expression))


def is_contiguous(access: Access, axis: Axis) -> bool:
    shifts = accesses(access.shift)
    return access.strides[axis.number] == 1 and not any(a.strides[axis.number] for a in shifts)


def _merged(assign: Assign, used: list[Access]) -> list[Axis]:
    """The axes in the order of the target's memory, with those joined that all arrays let be."""
    target = assign.target
    merged: list[Axis] = []
    axes = [
        Axis(number, length, assign.reduction is not None and not target.strides[number])
        for number, length in enumerate(assign.shape)
        if length > 1
    ]
    if target.shift is None:  # Otherwise an entry may be written twice, and the order matters.
        axes.sort(key=lambda axis: -target.strides[axis.number])
    for axis in axes:
        if merged and merged[-1].is_reduced == axis.is_reduced:
            outer = merged[-1].number
            if all(a.strides[outer] == axis.length * a.strides[axis.number] for a in used):
                axis = axis._replace(length=merged.pop().length * axis.length)
        merged.append(axis)
    return merged


def _can_be_vector(target: Access, axis: Axis) -> bool:
    return axis.is_reduced or is_contiguous(target, axis)


def _cost(axes: list[Axis], vector: Axis | None, read: list[Access]) -> float:
    """About how many operations the loops take."""
    points, each = math.prod(axis.length for axis in axes), 2 * len(read) + 1
    if vector is None:
        return points * (each + 1)
    scattered = sum(
        bool(a.buffer) and moves(a, vector) and not is_contiguous(a, vector) for a in read
    )
    whole = points / vector.length * vectors(vector)
    results = math.prod(axis.length for axis in axes if not axis.is_reduced)
    return whole * each + 2 * points * scattered + vector.is_reduced * _ACROSS_LANES * results


def _has_room(assign: Assign, axes: list[Axis], vector: Axis) -> bool:
    """Whether a whole last vector can be written without harm."""
    target = assign.target
    assert target.buffer
    outer = (target.strides[a.number] for a in axes if not a.is_reduced and a is not vector)
    row = min(outer, default=target.buffer.capacity)
    return assign.may_overrun and target.offset % row + padded(vector.length) <= row


def chunks(vector: Axis, is_exact: bool) -> tuple[int, int, int]:
    """The width, how far a loop takes vectors of it, and how many entries follow the loop."""
    width, length = vector_width(vector.length), vector.length
    if length < width or is_exact:
        return width, length - length % width, length % width
    return width, padded(length), 0
