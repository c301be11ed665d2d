"""Operations that move or combine the entries of the graph's arrays."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxminimax._kernels.graph import BOOL, INDEX, Index, Node, Op, Window, apply, own_indices

# A longer sum of float32 terms is made in float64, as its error would grow with its length.
_LONGEST_SHORT_SUM = 1024


def transpose(x: Node, order: Sequence[int]) -> Node:
    return x.view([x.shape[a] for a in order], [Index(list(order).index(a)) for a in range(x.ndim)])


def move_axis(x: Node, source: int, target: int) -> Node:
    order = [axis for axis in range(x.ndim) if axis != source]
    return transpose(x, [*order[:target], source, *order[target:]])


def part(x: Node, axis: int, start: int, length: int, step: int = 1) -> Node:
    shape = (*x.shape[:axis], length, *x.shape[axis + 1 :])
    indices = own_indices(shape)
    return x.view(shape, [*indices[:axis], Index(axis, start, step), *indices[axis + 1 :]])


def entry(x: Node, axis: int, place: int) -> Node:
    return reshape(part(x, axis, place, 1), (*x.shape[:axis], *x.shape[axis + 1 :]))


def reshape(x: Node, shape: Sequence[int]) -> Node:
    shape = tuple(map(int, shape))
    if x.op in (Op.CONSTANT, Op.EMPTY):
        return x.view(shape, ())
    if [size for size in x.shape if size != 1] != [size for size in shape if size != 1]:
        return x.graph.make(Op.RESHAPE, x.args if x.op is Op.RESHAPE else (x,), shape, x.dtype)
    long = (axis for axis, size in enumerate(shape) if size != 1)
    return x.view(shape, [Index(None if size == 1 else next(long)) for size in x.shape])


def join(parts: Sequence[Node], axis: int) -> Node:
    first, filled = parts[0], tuple(item for item in parts if item.size)
    shape = (*first.shape[:axis], sum(item.shape[axis] for item in parts), *first.shape[axis + 1 :])
    if len(filled) == 1:
        return filled[0]
    return first.graph.make(Op.JOIN, filled, shape, first.dtype, axis)


def stack(parts: Sequence[Node], axis: int) -> Node:
    shape = (*parts[0].shape[:axis], 1, *parts[0].shape[axis:])
    return join([reshape(item, shape) for item in parts], axis)


def neutral(name: str, dtype: np.dtype) -> Any:
    """The value that a reduction by this function starts from."""
    if name not in ("max", "min"):
        return {"add": 0, "or": 0, "xor": 0, "mul": 1, "and": -1}[name]
    if dtype.kind == "f":
        return -np.inf if name == "max" else np.inf
    return (
        name == "min"
        if dtype == BOOL
        else getattr(np.iinfo(dtype), {"max": "min"}.get(name, "max"))
    )


def reduce(name: str, x: Node, axes: Sequence[int]) -> Node:
    shape = tuple(size for axis, size in enumerate(x.shape) if axis not in axes)
    length = math.prod(x.shape[axis] for axis in axes)
    if length <= 1:
        return (
            reshape(x, shape)
            if length
            else x.graph.constant(neutral(name, x.dtype), x.dtype, shape)
        )
    if name == "add" and x.dtype == np.float32 and length > _LONGEST_SHORT_SUM:
        return reduce(name, x.astype(np.float64), axes).astype(x.dtype)
    return x.graph.make(Op.REDUCE, (x,), shape, x.dtype, (name, tuple(sorted(map(int, axes)))))


def take(
    x: Node, shape: Sequence[int], indices: Sequence[Index], offsets: Mapping[int, Node]
) -> Node:
    """`x.view(shape, indices)`, with `offsets` on some of the indices. They must stay in range."""
    shape = tuple(map(int, shape))
    window, shifts = _window(x, shape, indices, offsets)
    if not shifts or x.op in (Op.CONSTANT, Op.EMPTY):
        return x.view(shape, window.indices)
    return x.graph.make(Op.TAKE, (x, *shifts), shape, x.dtype, window)


def put(
    x: Node,
    update: Node,
    indices: Sequence[Index],
    offsets: Mapping[int, Node],
    combine: str | None = None,
    counts: Node | None = None,
) -> Node:
    """`x` with `update` written where `take` would read, or combined with what is there.

    Entries are written in turn, and only those that `counts` marks.
    """
    if not update.size:
        return x
    window, shifts = _window(x, update.shape, indices, offsets)
    counts = (counts or x.graph.constant(True, BOOL)).broadcast(update.shape)
    return x.graph.make(Op.PUT, (x, update, counts, *shifts), x.shape, x.dtype, (window, combine))


def row(x: Node, place: Node) -> Node:
    """`x[place]`."""
    return take(x, x.shape[1:], [Index(None), *own_indices(x.shape[1:])], {0: place})


def with_row(x: Node, place: Node, new: Node) -> Node:
    return put(x, new, [Index(None), *own_indices(new.shape)], {0: place})


def clamped(offset: Node, most: int) -> Node:
    """`offset` within 0 to `most`, as an index."""
    most = min(most, np.iinfo(offset.dtype).max)
    if offset.op is Op.CONSTANT or most == 0:
        return offset.graph.constant(most and min(max(offset.value, 0), most), INDEX, offset.shape)
    return apply(
        "min", offset if offset.dtype.kind == "u" else apply("max", offset, 0), most
    ).astype(INDEX)


def _window(
    x: Node, shape: tuple[int, ...], indices: Sequence[Index], offsets: Mapping[int, Node]
) -> tuple[Window, list[Node]]:
    """Offsets that are constant become part of the indices."""
    indices, moving = list(indices), {}
    for axis, offset in offsets.items():
        if offset.op is Op.CONSTANT:
            indices[axis] = indices[axis]._replace(start=indices[axis].start + int(offset.value))
        elif x.shape[axis] > 1:
            moving[axis] = offset.broadcast(shape)
    return Window(tuple(indices), tuple(moving)), list(moving.values())
