"""Primitives that rearrange entries in a way that is known when tracing."""

from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any

import numpy as np

from jaxminimax._kernels.arrays import entry, join, part, put, reshape, stack, transpose
from jaxminimax._kernels.graph import Graph, Index, Node
from jaxminimax._kernels.rules.complex_numbers import Number, converted, filled


def _slice(x: Node, *, start_indices: Any, strides: Any, limit_indices: Any, results: Any) -> Node:
    steps = zip(start_indices, strides or [1] * x.ndim, strict=True)
    indices = [Index(axis, int(start), int(step)) for axis, (start, step) in enumerate(steps)]
    return x.view(results[0].shape, indices)


def _reverse(x: Node, *, dimensions: Sequence[int]) -> Node:
    for axis in dimensions:
        x = part(x, axis, x.shape[axis] - 1, x.shape[axis], -1)
    return x


def _split(x: Node, *, sizes: Sequence[int], axis: int) -> list[Node]:
    pieces = zip(accumulate(map(int, sizes), initial=0), sizes, strict=False)
    return [part(x, axis, start, size) for start, size in pieces]


def pad(x: Node, filler: Node, *, padding_config: Any) -> Node:
    for axis, widths in enumerate(padding_config):
        low, high, gap = map(int, widths)

        def blank(length: int, like: Node = x, axis: int = axis) -> Node:
            return filler.broadcast((*like.shape[:axis], max(length, 0), *like.shape[axis + 1 :]))

        if gap and x.shape[axis] > 1:
            places = [Index(a, 0, gap + 1 if a == axis else 1) for a in range(x.ndim)]
            x = put(blank((x.shape[axis] - 1) * (gap + 1) + 1), x, places, {})
        length = low + x.shape[axis] + high
        x = part(join([blank(low), x, blank(high)], axis), axis, max(-low, 0), length)
    return x


def _tile(x: Node, *, reps: Sequence[int], results: Any) -> Node:
    shape = [size for pair in zip(reps, x.shape, strict=True) for size in pair]
    return reshape(x.broadcast(shape, range(1, len(shape), 2)), results[0].shape)


def _reshape(x: Node, *, new_sizes: Sequence[int], dimensions: Any) -> Node:
    return reshape(x if dimensions is None else transpose(x, dimensions), new_sizes)


def _iota(*, graph: Graph, dtype: Any, shape: Sequence[int], dimension: int) -> Number:
    real = np.finfo(dtype).dtype if np.dtype(dtype).kind == "c" else dtype
    return converted(graph.iota(shape, dimension, real), new_dtype=dtype)


def _empty(*, graph: Graph, results: Any, **_: Any) -> Number:
    return filled(graph, 0, results[0])


RULES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": lambda x, *, shape, broadcast_dimensions: x.broadcast(
        shape, tuple(map(int, broadcast_dimensions))
    ),
    "concatenate": lambda *parts, dimension: join(parts, dimension),
    "pad": pad,
    "reshape": _reshape,
    "rev": _reverse,
    "slice": _slice,
    "split": _split,
    "squeeze": lambda x, *, dimensions, results: reshape(x, results[0].shape),
    "stack": lambda *parts, axis: stack(parts, axis),
    "tile": _tile,
    "transpose": lambda x, *, permutation: transpose(x, permutation),
    "unread": lambda x: x.graph.empty(x.shape, x.dtype),
    "unstack": lambda x, *, axis: [entry(x, axis, place) for place in range(x.shape[axis])],
}
SOURCES: dict[str, Callable[..., Any]] = {"empty": _empty, "empty2": _empty, "iota": _iota}
