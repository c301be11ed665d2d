"""The traffic between devices that the user's functions ask for inside a `shard_map`.

A `shard_map` of their own is complete in itself, and is left as it is.
"""

from collections.abc import Iterator
from functools import cache
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxprs_in_params

from jaxminimax._sharding.retype import placement, retype

# `shard_map` marks where a shared value meets one that varies. Reversed, the mark is a sum.
_MARK_AND_SUM = ("pvary", "psum_invariant")
_SILENT = ("pvary", "axis_index")  # These name an axis, but send nothing.


def communicates(jaxpr: Any) -> bool:
    """Whether it has a collective over an axis of the surrounding `shard_map`."""
    manual = jax.sharding.get_abstract_mesh().manual_axes
    return any(
        name in manual
        for step in _steps(jaxpr.eqns)
        if step.primitive.name not in _SILENT
        for name in jax.tree.leaves([step.params.get("axes"), step.params.get("axis_name")])
    )


def without_sums(jaxpr: Any) -> Any:
    """`jaxpr`, in which each device keeps its own share of the gradient of a shared value.

    A solve needs those shares apart. They are summed once, outside it.
    """

    @cache  # JAX lowers a function that several calls share only once.
    def program(inner: Any) -> Any:
        if isinstance(inner, Jaxpr):
            return inner.replace(eqns=list(map(rewritten, inner.eqns)))
        return ClosedJaxpr(program(inner.jaxpr), inner.consts)

    def parameter(value: Any) -> Any:
        if isinstance(value, tuple) and any(map(_is_program, value)):
            return jax.tree.map(program, value)
        return program(value) if _is_program(value) else value

    def rewritten(equation: Any) -> Any:
        if equation.primitive.name in _MARK_AND_SUM:
            wanted = placement(equation.outvars[0].aval)
            return equation.replace(primitive=retype, params=wanted, effects=frozenset())
        if not any(step.primitive.name in _MARK_AND_SUM for step in _steps([equation])):
            return equation
        return equation.replace(params={k: parameter(v) for k, v in equation.params.items()})

    return program(jaxpr)


def _is_program(value: Any) -> bool:
    return isinstance(value, (Jaxpr, ClosedJaxpr))


def _steps(equations: list[Any]) -> Iterator[Any]:
    for equation in equations:
        if equation.primitive.name != "shard_map":
            yield equation
            for inner in jaxprs_in_params(equation.params):
                yield from _steps(inner.eqns)
