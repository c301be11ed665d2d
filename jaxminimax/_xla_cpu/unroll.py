"""Spell out short reductions.

XLA gives each reduction of a program three buffers, and its runtime sets them all up at every call.
A solve has about a hundred reductions, so that takes longer than a small problem's arithmetic. A
batch pays it only once, and is better off with the reductions.
"""

import math
from collections.abc import Callable
from functools import cache, partial, reduce
from typing import Any

import jax
from jax import Array, lax
from jax.extend.core import ClosedJaxpr

from jaxminimax._xla_cpu.support import equations

Operation = Callable[[Array, Array], Array]

_LONGEST = 32  # Longer ones add more to the time to compile than they take from that of a call.
_OPERATIONS: dict[str, Operation] = {
    "reduce_and": lax.bitwise_and,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_or": lax.bitwise_or,
    "reduce_sum": lax.add,
}
_BODIES = {"while": "body_jaxpr", "cond": "branches", "scan": "jaxpr", "jit": "jaxpr"}


def unrolled(jaxpr: Any) -> Any:
    """`jaxpr` with elementwise operations in place of its short reductions."""
    spelled_out = cache(_spelled_out)

    def rewritten(equation: Any) -> Any:
        name, params = equation.primitive.name, equation.params
        if _is_short(equation):
            factors = (atom.aval for atom in equation.invars)
            with equation.ctx.manager:  # The user's function may have been traced on a mesh.
                if name == "dot_general":
                    call = spelled_out(lax.add, (0,), *factors)
                else:
                    call = spelled_out(_OPERATIONS[name], params["axes"], *factors)
            return equation.replace(primitive=call.primitive, params=call.params)
        if key := _BODIES.get(name):
            return equation.replace(params={**params, key: jax.tree.map(body, params[key])})
        return equation

    def body(closed: ClosedJaxpr) -> ClosedJaxpr:
        if not any(map(_is_short, equations(closed.jaxpr))):
            return closed  # JAX lowers a function that several calls share only once.
        steps = list(map(rewritten, closed.jaxpr.eqns))
        return ClosedJaxpr(closed.jaxpr.replace(eqns=steps), closed.consts)

    return jaxpr.replace(eqns=list(map(rewritten, jaxpr.eqns)))


def _is_short(equation: Any) -> bool:
    name = equation.primitive.name
    if name in _OPERATIONS:
        shape = equation.invars[0].aval.shape
        return 1 < math.prod(shape[axis] for axis in equation.params["axes"]) <= _LONGEST
    if name != "dot_general":
        return False
    # XLA turns the inner product of two vectors into a reduction.
    left, right, product = (atom.aval for atom in (*equation.invars, *equation.outvars))
    alike = left.dtype == right.dtype == product.dtype and product.dtype.kind == "f"
    return alike and (left.ndim, product.ndim) == (1, 0) and 1 < left.size <= _LONGEST


def _spelled_out(operation: Operation, axes: tuple[int, ...], *factors: Any) -> Any:
    """An equation that reduces the product of `factors`."""

    def folded(*factors: Array) -> Array:
        x = reduce(lax.mul, factors)
        for axis in axes:
            x = _fold(operation, x, axis)
        if x.dtype.kind == "f":
            # XLA would copy all of this into each use. It never copies a division, and does not
            # see through the barrier that this one changes nothing.
            x = lax.div(x, lax.optimization_barrier(lax.full((), 1, x.dtype)))
        return lax.squeeze(x, axes)

    with jax.enable_x64(True):  # The user's function may have turned it on for a few lines.
        (call,) = jax.make_jaxpr(jax.jit(folded))(*factors).eqns
    return call


def _fold(operation: Operation, x: Array, axis: int) -> Array:
    """Combine the two halves of `x` until one entry is left along `axis`."""
    length, part = x.shape[axis], partial(lax.slice_in_dim, x, axis=axis)
    if length == 1:
        return x
    half = length // 2
    folded = _fold(operation, operation(part(0, half), part(half, 2 * half)), axis)
    return operation(folded, part(-1, None)) if length % 2 else folded
