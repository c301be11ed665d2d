"""The dependence of a scan's results, from one look at all of its steps together.

Each step's carry gets columns `c` of its own, beside the inputs `v`. With the steps side by side,

    results = R v + S c,    c = B v + A c,    so    results = (R + S (I + A + A^2 + ...) B) v.

The sum is formed from the left, by squaring `A`. So a running total costs only its last value.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import jaxpr_as_fun
from scipy.sparse import csr_array, eye_array, vstack

from jaxminimax._core.programs import dependent_outputs, unsliced
from jaxminimax._sparse.detection.constants import is_float
from jaxminimax._sparse.detection.dependence import Dependence, numbers
from jaxminimax._sparse.detection.eager import eagerly
from jaxminimax._sparse.detection.rules import Value, union


def through_scan(
    run: Callable[[Any, list[Value]], list[Value]], equation: Any, inputs: list[Value]
) -> list[Value]:
    """`run(closed, values)` interprets a program."""
    body, length, reverse = (equation.params[key] for key in ("jaxpr", "length", "reverse"))
    end = unsliced(equation.invars, body.jaxpr.invars)
    count = unsliced(equation.outvars, body.jaxpr.outvars)
    carry = range(end - count, end)
    if length == 0:
        return [*inputs[carry.start : end], *[Value()] * (len(equation.outvars) - count)]
    is_tracked = _reached(body, carry, [item.dependence is not None for item in inputs])
    sizes = {i: equation.invars[i].aval.size for i in carry if is_tracked[i]}
    like = next((item.dependence for item in inputs if item.dependence), None)

    stacked = [Value(constant=constant) for constant in _known_carries(equation, carry, inputs)]
    steps = [*inputs[: carry.start], *stacked, *inputs[end:]]
    if like and sizes:
        inputs, steps = _with_own_columns(like, inputs, steps, sizes, length)
    types = [variable.aval for variable in equation.invars]
    stack = jax.make_jaxpr(lambda *carries: [lax.broadcast(one, [length]) for one in carries])
    types[carry.start : end] = stack(*types[carry.start : end]).out_avals
    axes = (None,) * carry.start + (0,) * (len(inputs) - carry.start)
    found = run(jax.make_jaxpr(jax.vmap(jaxpr_as_fun(body), axes, axis_size=length))(*types), steps)

    last = 0 if reverse else length - 1
    results = [
        Value(
            item.dependence and item.dependence.taken(numbers((length, variable.aval.size))[last]),
            None if item.constant is None else np.asarray(item.constant)[last],
            item.is_rounded,
        )
        for item, variable in zip(found[:count], equation.outvars, strict=False)
    ] + found[count:]
    if not (like and sizes):
        return results
    links = [
        _link(inputs[i], found[i - carry.start], size, length, reverse) for i, size in sizes.items()
    ]
    width = like.matrix.shape[1]
    blank = [
        csr_array((length * size, width + length * sum(sizes.values()))) for size in sizes.values()
    ]
    parts = [link.matrix if link else none for link, none in zip(links, blank, strict=True)]
    return _substituted(results, vstack(parts, format="csr"), like)


def _reached(body: Any, carry: range, marked: list[bool]) -> list[bool]:
    """The operands that are `marked`, and the carries that come to depend on one."""
    while True:
        outputs = dependent_outputs(body.jaxpr, [False] * len(body.consts) + marked)
        after = [
            is_so or (i in carry and outputs[i - carry.start]) for i, is_so in enumerate(marked)
        ]
        if after == marked:
            return marked
        marked = after


def _known_carries(equation: Any, carry: range, inputs: list[Value]) -> list[Any]:
    """The value at every step of the integers that depend only on constants, such as a counter."""
    body, params = equation.params["jaxpr"], equation.params
    is_rough = [item.constant is None or item.is_rounded for item in inputs]
    for i in carry:
        is_rough[i] |= is_float(equation.invars[i].aval)
    is_unknown = _reached(body, carry, is_rough)
    if all(is_unknown[i] for i in carry) or equation.effects:
        return [None] * len(carry)

    @jax.jit  # It drops all that the known carries do not need.
    def history() -> list[Any]:
        operands = [
            jnp.zeros(atom.aval.shape, atom.aval.dtype) if item.constant is None else item.constant
            for item, atom in zip(inputs, equation.invars, strict=True)
        ]

        def step(before: list[Any], slices: list[Any]) -> tuple[list[Any], list[Any]]:
            after = jaxpr_as_fun(body)(*operands[: carry.start], *before, *slices)
            known = [None if is_unknown[i] else v for i, v in zip(carry, before, strict=True)]
            return after[: len(carry)], known

        first, slices = operands[carry.start : carry.stop], operands[carry.stop :]
        return lax.scan(step, first, slices, params["length"], params["reverse"])[1]

    with eagerly():
        return history()


def _with_own_columns(
    like: Dependence, inputs: list[Value], steps: list[Value], sizes: dict[int, int], length: int
) -> tuple[list[Value], list[Value]]:
    """Widen every pattern, and let the carries of these `sizes` depend on the new columns."""
    first, added = like.matrix.shape[1], length * sum(sizes.values())
    like.require(added)
    widen = eye_array(first, first + added, dtype=np.float32, format="csr")

    def widened(item: Value) -> Value:
        if item.dependence is None:
            return item
        return Value(Dependence(item.dependence.matrix @ widen, like.limit))

    steps, start = list(map(widened, steps)), first
    for place, size in sizes.items():
        own = eye_array(length * size, first + added, k=start, dtype=np.float32, format="csr")
        steps[place], start = Value(Dependence(own, like.limit)), start + length * size
    return list(map(widened, inputs)), steps


def _link(first: Value, found: Value, size: int, length: int, reverse: bool) -> Dependence | None:
    """A carry is the `first` value, and then what the step before has `found`."""
    order = slice(None, None, -1 if reverse else 1)
    from_first = np.pad(numbers((1, size)), ((0, length - 1), (0, 0)), constant_values=-1)[order]
    from_before = np.pad(numbers((length, size))[order][:-1], ((1, 0), (0, 0)), constant_values=-1)
    pairs = (first.dependence, from_first), (found.dependence, from_before[order])
    return union([dependence.taken(sources) for dependence, sources in pairs if dependence])


def _substituted(results: list[Value], links: csr_array, like: Dependence) -> list[Value]:
    width, limit = like.matrix.shape[1], like.limit
    tracked = {i: item.dependence.matrix for i, item in enumerate(results) if item.dependence}
    sums = {i: Dependence(matrix[:, width:], limit) for i, matrix in tracked.items()}
    power = Dependence(links[:, width:], limit)
    while power.matrix.nnz:  # `A` links each step to earlier ones, so its powers end.
        sums = {i: total + power.mapped(total.matrix) for i, total in sums.items()}
        power = power.mapped(power.matrix)
    entering = Dependence(links[:, :width], limit)
    return [
        Value(Dependence(tracked[i][:, :width], limit) + entering.mapped(sums[i].matrix))
        if i in tracked
        else item
        for i, item in enumerate(results)
    ]
