"""Primitives that read or write at places which are known only when the program runs."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
from jax import lax

from jaxminimax._kernels.arrays import clamped, entry, put, take
from jaxminimax._kernels.graph import BOOL, Index, Node, Shape, own_indices, where
from jaxminimax._kernels.rules.complex_numbers import Number, filled


def _starts(x: Node, sizes: Sequence[int], starts: Sequence[Node]) -> dict[int, Node]:
    return {a: clamped(start, x.shape[a] - int(sizes[a])) for a, start in enumerate(starts)}


def _dynamic_slice(x: Node, *starts: Node, slice_sizes: Shape) -> Node:
    return take(x, slice_sizes, own_indices(slice_sizes), _starts(x, slice_sizes, starts))


def _dynamic_update_slice(x: Node, update: Node, *starts: Node) -> Node:
    return put(x, update, own_indices(update.shape), _starts(x, update.shape, starts))


class _Numbers(NamedTuple):
    """The dimension numbers of a gather or a scatter. The windows are its result or its updates."""

    window_axes: Sequence[int]  # Of the windows.
    collapsed: Sequence[int]  # Axes of the operand along which a window has one entry.
    indexed: Sequence[int]  # The axis of the operand for each component of an index.
    batched: Sequence[int]  # Axes of the operand,
    index_batched: Sequence[int]  # and those of the indices that go with them.


def _windows(
    x: Node, starts: Node, shape: Shape, numbers: _Numbers
) -> tuple[list[Index], dict[int, Node], Node]:
    """Where windows of this `shape` lie in `x` once moved inside it, and which needed no move."""
    among = [axis for axis in range(len(shape)) if axis not in numbers.window_axes]
    spanned = (axis for axis in range(x.ndim) if axis not in (*numbers.collapsed, *numbers.batched))
    along = dict(zip(spanned, map(int, numbers.window_axes), strict=True))
    sizes = {axis: shape[other] for axis, other in along.items()}
    along.update(zip(numbers.batched, (among[a] for a in numbers.index_batched), strict=True))
    offsets, is_inside = {}, x.graph.constant(True, BOOL, starts.shape[:-1])
    for component, axis in enumerate(map(int, numbers.indexed)):
        start = entry(starts, starts.ndim - 1, component)
        moved = clamped(start, x.shape[axis] - sizes.get(axis, 1))
        is_inside &= moved.astype(start.dtype).equals(start)
        offsets[axis] = moved.broadcast(shape, among)
    return (
        [Index(along.get(axis)) for axis in range(x.ndim)],
        offsets,
        is_inside.broadcast(shape, among),
    )


def gather(
    x: Number,
    starts: Node,
    *,
    dimension_numbers: lax.GatherDimensionNumbers,
    slice_sizes: Shape,
    mode: lax.GatherScatterMode,
    fill_value: Any,
    results: Any,
) -> Number:
    shape, real = results[0].shape, jax.tree.leaves(x)[0]
    indices, offsets, is_inside = _windows(real, starts, shape, _Numbers(*dimension_numbers))
    found = jax.tree.map(lambda part: take(part, shape, indices, offsets), x)
    if mode != lax.GatherScatterMode.FILL_OR_DROP:
        return found
    return jax.tree.map(
        partial(where, is_inside), found, filled(real.graph, fill_value, results[0])
    )


def _scatter(
    combine: str | None,
    x: Node,
    starts: Node,
    updates: Node,
    *,
    dimension_numbers: lax.ScatterDimensionNumbers,
    mode: lax.GatherScatterMode,
    update_jaxpr: Any,
    update_consts: Any,
) -> Node:
    if not x.size:
        return x
    indices, offsets, is_inside = _windows(x, starts, updates.shape, _Numbers(*dimension_numbers))
    counts = None if mode == lax.GatherScatterMode.CLIP else is_inside
    return put(x, updates, indices, offsets, combine, counts)


RULES: dict[str, Callable[..., Any]] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "scatter": partial(_scatter, None),
    **{f"scatter-{name}": partial(_scatter, name) for name in ("add", "sub", "mul", "min", "max")},
}
