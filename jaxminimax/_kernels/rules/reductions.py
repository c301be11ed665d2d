"""Primitives that combine or rank the entries along an axis."""

import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxminimax._kernels.arrays import entry, move_axis, neutral, part, put, reduce, take
from jaxminimax._kernels.control import scan
from jaxminimax._kernels.graph import INDEX, Index, Node, apply, where
from jaxminimax._kernels.rules.complex_numbers import Complex
from jaxminimax._kernels.rules.elementwise import ordinal, total_ordinal

LONGEST_SORTED = 2048  # Comparing all pairs, a vector at a time, is quick enough up to this length.
# Picking the largest in turn is quicker for under one in so many, unless the array is this short.
_FEW_PICKED, _SHORT = 4, 256


def _reduce(name: str, x: Node, *, axes: Sequence[int]) -> Node:
    return reduce(name, x, axes)


def _place_of(name: str, x: Node, *, axes: Sequence[int], index_dtype: Any) -> Node:
    """The first place of the extreme, which is a NaN if there is any."""
    (axis,) = axes
    extreme = reduce(name, x, axes).broadcast(x.shape, [a for a in range(x.ndim) if a != axis])
    places = where(x.equals(extreme) | ~x.equals(x), x.graph.iota(x.shape, axis), x.shape[axis])
    return reduce("min", places, axes).astype(index_dtype)


def _running(combine: Callable, first: Any, x: Any, axis: int, reverse: bool) -> Any:
    """The totals along an axis, which start from the number `first`."""

    def step(total: Any, item: Any) -> tuple[Any, Any]:
        return combine(total, item), combine(total, item)

    rows = jax.tree.map(lambda x: move_axis(x, axis, 0), x)
    start = jax.tree.map(lambda x: entry(x, 0, 0), rows.like(first))
    totals = scan(jax.tree.leaves(x)[0].graph, step, start, rows, x.shape[axis], reverse)[1]
    return jax.tree.map(lambda x: move_axis(x, 0, axis), totals)


def _cumulative(name: str, x: Node, *, axis: int, reverse: bool) -> Node:
    return _running(partial(apply, name), neutral(name, x.dtype), x, axis, reverse)


def _logaddexp(x: Node, y: Node) -> Node:
    gap = where(x.equals(y), 0, abs(x - y))  # Equal infinities have no difference.
    return apply("max", x, y) + apply("log1p", apply("exp", -gap))


def _complex_product(z: Complex, *, axes: Sequence[int]) -> Complex:
    for axis in sorted(axes, reverse=True):
        totals = _running(operator.mul, 1, z, axis, reverse=True)
        z = Complex(entry(totals.re, axis, 0), entry(totals.im, axis, 0))
    return z


def _sorted(keys: Sequence[Node], arrays: Sequence[Node], axis: int) -> list[Node]:
    """`arrays` in the stable order of integer `keys`. An entry's rank counts those before it."""
    graph, rank = keys[0].graph, keys[0].ndim
    pairs = (*keys[0].shape, keys[0].shape[axis])
    own, other = range(rank), [rank if a == axis else a for a in range(rank)]
    # No term is free of the keys: it would be shared or leave a loop, and be stored for all pairs.
    place = graph.iota(pairs, rank)
    for key in reversed(keys):
        theirs, ours = key.broadcast(pairs, other), key.broadcast(pairs, own)
        place = where(theirs < ours, -1, where(theirs > ours, pairs[-1], place))
    precedes = place < graph.iota(pairs, axis)
    ranks = {axis: reduce("add", precedes.astype(INDEX), [rank])}
    indices = [Index(None if a == axis else a) for a in own]
    return [put(graph.empty(x.shape, x.dtype), x, indices, ranks) for x in arrays]


def _sort(*arrays: Node, dimension: int, num_keys: int, is_stable: bool) -> list[Node]:
    return _sorted([ordinal(x) for x in arrays[:num_keys]], arrays, dimension)


def _top_k(x: Node, *, k: int, axis: int, is_stable: bool = True) -> list[Node]:
    keys, places = ~total_ordinal(x), x.graph.iota(x.shape, axis)
    if x.shape[axis] <= min(max(_FEW_PICKED * k, _SHORT), LONGEST_SORTED) or not k:
        return [part(array, axis, 0, k) for array in _sorted([keys], [x, places], axis)]
    others = [a for a in range(x.ndim) if a != axis]

    def following(last: list[Node], _: None) -> tuple[list[Node], Node]:
        """The least key and place after the `last`."""
        key, place = (item.broadcast(x.shape, others) for item in last)
        is_left = where(keys.equals(key), places > place, keys > key)
        least = reduce("min", where(is_left, keys, neutral("min", keys.dtype)), [axis])
        is_least = is_left & keys.equals(least.broadcast(x.shape, others))
        first = reduce("min", where(is_least, places, x.shape[axis]), [axis])
        return [least, first], first

    start = [entry(keys.like(neutral("max", keys.dtype)), axis, 0), entry(places.like(-1), axis, 0)]
    chosen = move_axis(scan(x.graph, following, start, None, k)[1], 0, axis)
    indices = [Index(None if a == axis else a) for a in range(x.ndim)]
    return [take(x, chosen.shape, indices, {axis: chosen}), chosen]


_FUNCTIONS = {"sum": "add", "prod": "mul", "max": "max", "min": "min"}

RULES: dict[str, Callable[..., Any]] = {
    **{f"cum{kind}": partial(_cumulative, name) for kind, name in _FUNCTIONS.items()},
    **{f"reduce_{kind}": partial(_reduce, name) for kind, name in _FUNCTIONS.items()},
    **{f"reduce_{name}": partial(_reduce, name) for name in ("and", "or", "xor")},
    **{f"arg{name}": partial(_place_of, name) for name in ("max", "min")},
    "cumlogsumexp": lambda x, *, axis, reverse: _running(_logaddexp, -np.inf, x, axis, reverse),
    "sort": _sort,
    "top_k": _top_k,
}
COMPLEX_RULES: dict[str, Callable[..., Any]] = {
    "cumprod": lambda z, *, axis, reverse: _running(operator.mul, 1, z, axis, reverse),
    "reduce_prod": _complex_product,
}
