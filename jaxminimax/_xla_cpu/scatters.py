"""Spell out scatters into a vector as loops, which a kernel can hold and runs as fast."""

from functools import cache
from typing import Any

import jax
from jax import Array, lax
from jax.extend.core import ClosedJaxpr

from jaxminimax._xla_cpu.support import SCATTERS, equations

_BODIES = ("body_jaxpr", "branches", "jaxpr")


def without_scatters(closed: ClosedJaxpr) -> ClosedJaxpr:
    """For a program that is about to become a kernel. Outside one, such a loop would crawl."""
    as_loop = cache(_as_loop)

    def rewritten(equation: Any) -> Any:
        name, params = equation.primitive.name, equation.params
        if name in SCATTERS:
            with equation.ctx.manager:
                call = as_loop(name, *(atom.aval for atom in equation.invars))
            return equation.replace(primitive=call.primitive, params=call.params)
        inner = {key: jax.tree.map(body, params[key]) for key in _BODIES if key in params}
        return equation.replace(params=params | inner) if inner else equation

    def body(closed: ClosedJaxpr) -> ClosedJaxpr:
        if not any(step.primitive.name in SCATTERS for step in equations(closed.jaxpr)):
            return closed
        steps = list(map(rewritten, closed.jaxpr.eqns))
        return ClosedJaxpr(closed.jaxpr.replace(eqns=steps), closed.consts)

    return body(closed)


def _as_loop(name: str, *operands: Any) -> Any:
    def scatter(totals: Array, places: Array, values: Array) -> Array:
        def one(i: Array, totals: Array) -> Array:
            place, value = (_entry(array, i) for array in (places.ravel(), values))
            total = SCATTERS[name](_entry(totals, place), value)
            return lax.dynamic_update_index_in_dim(
                totals, total, place, 0, allow_negative_indices=False
            )

        return lax.fori_loop(0, values.size, one, totals)

    (call,) = jax.make_jaxpr(jax.jit(scatter))(*operands).eqns
    return call


def _entry(vector: Array, place: Array) -> Array:
    return lax.dynamic_index_in_dim(vector, place, keepdims=False, allow_negative_indices=False)
