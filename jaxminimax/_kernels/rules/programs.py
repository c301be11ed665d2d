"""Primitives that run other programs. `run(program, *operands)` translates one of those."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax

from jaxminimax._core.programs import bind, unsliced
from jaxminimax._kernels.arrays import entry, reduce
from jaxminimax._kernels.control import scan, switch, while_loop
from jaxminimax._kernels.graph import INDEX, Graph, Node, Op, where

Run = Callable[..., list[Any]]
HIGH_LEVEL = "call_hi_primitive"


def _call_of(key: str) -> Callable[..., list[Any]]:
    return lambda *operands, run, **params: run(params[key], *operands)


def _while(
    *operands: Any,
    graph: Graph,
    run: Run,
    cond_jaxpr: Any,
    cond_nconsts: int,
    body_jaxpr: Any,
    body_nconsts: int,
) -> list[Any]:
    """Under `vmap` each lane has a condition, and those that have ended keep their state."""
    end = cond_nconsts + body_nconsts

    def lanes_going(state: list[Any]) -> Node:
        return run(cond_jaxpr, *operands[:cond_nconsts], *state)[0]

    def going(state: list[Any]) -> Node:
        lanes = lanes_going(state)
        return reduce("or", lanes, range(lanes.ndim))

    def body(state: list[Any]) -> list[Any]:
        following = run(body_jaxpr, *operands[cond_nconsts:end], *state)
        if not cond_jaxpr.out_avals[0].shape:
            return following
        lanes = lanes_going(state)

        def kept(new: Node, old: Node) -> Node:
            return where(lanes.broadcast(new.shape, range(lanes.ndim)), new, old)

        return jax.tree.map(kept, following, state)

    return while_loop(graph, going, body, list(operands[end:]))


def _scan(
    *operands: Any,
    graph: Graph,
    run: Run,
    equation: Any,
    jaxpr: Any,
    length: int,
    reverse: bool,
    **_: Any,
) -> list[Any]:
    whole = unsliced(equation.invars, jaxpr.jaxpr.invars)
    carried = unsliced(equation.outvars, jaxpr.jaxpr.outvars)

    def step(state: list[Any], items: tuple) -> tuple[list[Any], list[Any]]:
        found = run(jaxpr, *operands[: whole - carried], *state, *items)
        return found[:carried], found[carried:]

    start = list(operands[whole - carried : whole])
    state, stacks = scan(graph, step, start, operands[whole:], length, reverse)
    return state + stacks


def _cond(index: Node, *operands: Any, run: Run, branches: Any, **_: Any) -> list[Any]:
    if index.op is Op.CONSTANT:
        return run(branches[index.value], *operands)
    return switch(index, [partial(run, branch, *operands) for branch in branches])


def _platform_index(*, graph: Graph, platforms: Any) -> Node:
    places = [k for k, names in enumerate(platforms) if names is None or "cpu" in names]
    return graph.constant(places[0], INDEX)


def _linear_solve(*operands: Any, run: Run, const_lengths: Any, jaxprs: Any) -> list[Any]:
    start = const_lengths.matvec + const_lengths.vecmat
    constants = operands[start : start + const_lengths.solve]
    return run(jaxprs.solve, *constants, *operands[sum(const_lengths) :])


def expansion(equation: Any) -> Any:
    """The program that stands for a high-level primitive, as `searchsorted` is from JAX 0.12 on."""
    traced = jax.jit(partial(bind, equation)).trace([atom.aval for atom in equation.invars])
    return traced.lojax.jaxpr


def in_lanes(
    *operands: Any, graph: Graph, run: Run, program: Any, lanes: Any, **_: Any
) -> list[Any]:
    """The primitive of `primitive.py`."""
    if not lanes:
        return run(program, *operands)
    outer, *inner = lanes
    shared: list[Any] = []

    def step(_: Any, own: list[Any]) -> tuple[list[Any], list[Any]]:
        inputs = [item if item is not None else x for x, item in zip(operands, own, strict=True)]
        return shared, in_lanes(*inputs, graph=graph, run=run, program=program, lanes=inner)

    own = [x if differs else None for x, differs in zip(operands, outer.inputs, strict=True)]
    stacks = scan(graph, step, shared, own, outer.size)[1]
    first = partial(jax.tree.map, lambda x: entry(x, 0, 0))
    return [x if differs else first(x) for x, differs in zip(stacks, outer.outputs, strict=True)]


_UNCHANGED = """copy device_put name optimization_barrier pvary reshard retype sharding_constraint
stop_gradient stored"""

RULES: dict[str, Callable[..., Any]] = {
    **{name: lambda *operands, **_: list(operands) for name in _UNCHANGED.split()},
    "by_platform": _call_of("traced"),
    HIGH_LEVEL: lambda *operands, run, equation, **_: run(expansion(equation), *operands),
    "closed_call": _call_of("call_jaxpr"),
    "cond": _cond,
    "custom_jvp_call": _call_of("call_jaxpr"),
    "custom_linear_solve": _linear_solve,
    "custom_vjp_call": _call_of("call_jaxpr"),
    "custom_vmap_call": _call_of("call"),
    "eval_jaxpr": _call_of("call_jaxpr"),
    "jit": _call_of("jaxpr"),
    "kernel": in_lanes,
    "platform_index": _platform_index,
    "remat2": _call_of("jaxpr"),
    "scan": _scan,
    "while": _while,
}
