"""Loops and branches of the graph. What they carry and return are pytrees of arrays."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax

from jaxminimax._kernels.arrays import row, with_row
from jaxminimax._kernels.graph import INDEX, Graph, Node, Op

T = TypeVar("T")


def while_loop(graph: Graph, going: Callable[[T], Node], body: Callable[[T], T], start: T) -> T:
    with graph.inside(is_loop=True) as block:
        state = jax.tree.map(_carried, start)
        test = graph.add(Op.EXIT, (going(state),))
        jax.tree.map(_follow, state, body(state))
    return _results(graph.add(Op.LOOP, (test,), detail=block), state)


def scan(
    graph: Graph,
    step: Callable[[T, Any], tuple[T, Any]],
    start: T,
    rows: Any,
    length: int,
    reverse: bool = False,
) -> tuple[T, Any]:
    """As `lax.scan`, for a `length` of at least one."""
    with graph.inside(is_loop=True, is_counted=True) as block:
        turn, state = _carried(graph.constant(0, INDEX)), jax.tree.map(_carried, start)
        test = graph.add(Op.EXIT, (turn < length,))
        place = turn.like(length - 1) - turn if reverse else turn
        following, found = step(state, jax.tree.map(lambda x: row(x, place), rows))
        stacks = jax.tree.map(lambda x: _carried(graph.empty((length, *x.shape), x.dtype)), found)
        filled = jax.tree.map(lambda stack, x: with_row(stack, place, x), stacks, found)
        jax.tree.map(_follow, (turn, state, stacks), (turn + 1, following, filled))
    return _results(graph.add(Op.LOOP, (test,), detail=block), (state, stacks))


def batched(function: Callable[..., T], axes: int, *arrays: Any) -> T:
    """`function` of each item of `arrays`, which have so many leading `axes` in common."""
    if not axes:
        return function(*arrays)

    def step(_: None, items: tuple) -> tuple[None, T]:
        return None, batched(function, axes - 1, *items)

    first = jax.tree.leaves(arrays)[0]
    return scan(first.graph, step, None, arrays, first.shape[0])[1]


def switch(index: Node, branches: Sequence[Callable[[], T]]) -> T:
    """An `index` out of range takes the last branch."""
    graph, blocks, results = index.graph, [], []
    for branch in branches:
        with graph.inside(is_loop=False) as block:
            blocks.append(block)
            results.append(branch())
    choice = graph.add(Op.SWITCH, (index,), detail=blocks)

    def chosen(first: Node, *others: Node) -> Node:
        if all(other is first for other in others):
            return first
        return graph.add(Op.RESULT, (choice, first, *others), first.shape, first.dtype)

    return jax.tree.map(chosen, *results)


def _carried(start: Node) -> Node:
    return start.graph.add(Op.CARRIED, (start,), start.shape, start.dtype) if start.size else start


def _follow(carried: Node, following: Node) -> None:
    if carried.size:
        carried.args += (following,)


def _results(loop: Node, state: T) -> T:
    def last(x: Node) -> Node:
        return x.graph.add(Op.RESULT, (loop, x), x.shape, x.dtype) if x.size else x

    return jax.tree.map(last, state)
