"""From a jaxpr to a graph."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from jax.extend.core import Literal

from jaxminimax._kernels.graph import Graph
from jaxminimax._kernels.rules.complex_numbers import Complex, Number, filled
from jaxminimax._kernels.rules.table import rule_for


def new_input(graph: Graph, kind: Any) -> Number:
    if kind.dtype.kind == "c":
        return Complex.from_pairs(graph.input((*kind.shape, 2), np.finfo(kind.dtype).dtype))
    operand = graph.input(tuple(kind.shape), kind.dtype)
    return operand if kind.size else graph.empty(kind.shape, kind.dtype)


def translated(graph: Graph, program: Any, *inputs: Any) -> list[Any]:
    """The results of `program`, which `fits`."""
    jaxpr = getattr(program, "jaxpr", program)
    values = dict(zip(jaxpr.invars, inputs, strict=True))
    for name, table in zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True):
        values[name] = _constant(graph, table, name.aval)

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [
            _constant(graph, atom.val, atom.aval) if isinstance(atom, Literal) else values[atom]
            for atom in atoms
        ]

    for equation in jaxpr.eqns:
        found = _results(graph, equation, read(equation.invars))
        values.update(zip(equation.outvars, found, strict=True))
    return read(jaxpr.outvars)


def _results(graph: Graph, equation: Any, operands: list[Any]) -> list[Any]:
    results = [output.aval for output in equation.outvars]
    if not any(kind.size for kind in results):
        return [filled(graph, 0, kind) for kind in results]
    rule = rule_for(equation, any(isinstance(operand, Complex) for operand in operands))
    assert rule, equation.primitive
    given = {
        "graph": graph,
        "equation": equation,
        "results": results,
        "run": partial(translated, graph),
    }
    given |= equation.params
    params = given if rule.takes_all else {key: given[key] for key in rule.keywords if key in given}

    def apply(part: str | None = None) -> list[Any]:
        own = (
            [getattr(x, part) if isinstance(x, Complex) else x for x in operands]
            if part
            else operands
        )
        found = rule.function(*own, **params)
        return found if isinstance(found, list) else [found]

    found = list(map(Complex, apply("re"), apply("im"))) if rule.by_parts else apply()
    assert [x.shape for x in found] == [kind.shape for kind in results], equation.primitive
    return found


def _constant(graph: Graph, value: Any, kind: Any) -> Number:
    """A number is compiled in, and an array becomes one more input."""
    if kind.size > 1:
        if id(value) not in graph.tables:
            graph.tables[id(value)] = value, kind, new_input(graph, kind)
        return graph.tables[id(value)][2]
    return filled(graph, np.asarray(value).reshape(-1)[0] if kind.size else 0, kind)
