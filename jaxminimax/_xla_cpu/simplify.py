"""Shorten a program before it is cut.

XLA would do all of this too, but only within a kernel, and only after JAX has lowered every
equation.
"""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import ClosedJaxpr, Literal, Var

from jaxminimax._core.programs import variables
from jaxminimax._xla_cpu.support import is_listed


def simplified(jaxpr: Any) -> Any:
    """`jaxpr` with no equation that is repeated or unused, and with `jnp.where` spelled out."""
    equations: list[Any] = []
    known: dict[Hashable, list[Var]] = {}

    def copy(program: Any, inputs: Sequence[Any]) -> list[Any]:
        names = dict(zip([*program.constvars, *program.invars], inputs, strict=True))

        def read(atoms: Sequence[Any]) -> list[Any]:
            return [atom if isinstance(atom, Literal) else names[atom] for atom in atoms]

        for equation in program.eqns:
            names.update(zip(equation.outvars, emit(equation, read(equation.invars)), strict=True))
        return read(program.outvars)

    def emit(equation: Any, inputs: list[Any]) -> list[Any]:
        if _is_where(equation):
            return copy(equation.params["jaxpr"].jaxpr, inputs)
        key = _signature(equation, inputs)
        if key not in known:
            known[key] = [Var(output.aval) for output in equation.outvars]
            params = _with_simplified_bodies(equation)
            equations.append(equation.replace(invars=inputs, outvars=known[key], params=params))
        return known[key]

    outputs = copy(jaxpr, [*jaxpr.constvars, *jaxpr.invars])
    return jaxpr.replace(eqns=_live(equations, outputs), outvars=outputs)


def _is_where(equation: Any) -> bool:
    params = equation.params
    is_named_so = equation.primitive.name == "jit" and params["name"] == "_where"
    return is_named_so and not params["jaxpr"].consts


def _signature(equation: Any, inputs: list[Any]) -> Hashable:
    """Equal for two equations that are sure to give the same results."""
    if equation.effects or not is_listed(equation):
        return object()
    return equation.primitive, equation.ctx, *equation.params.items(), *map(_identity, inputs)


def _identity(atom: Any) -> Hashable:
    if not isinstance(atom, Literal):
        return atom
    return atom.aval, id(atom.val) if np.ndim(atom.val) else np.asarray(atom.val).tobytes()


def _with_simplified_bodies(equation: Any) -> dict[str, Any]:
    def body(closed: Any) -> ClosedJaxpr:
        return ClosedJaxpr(simplified(closed.jaxpr), closed.consts)

    params = equation.params
    if equation.primitive.name == "while":
        return {**params, "body_jaxpr": body(params["body_jaxpr"])}
    if equation.primitive.name == "cond":
        return {**params, "branches": tuple(map(body, params["branches"]))}
    return params


def _live(equations: list[Any], outputs: list[Any]) -> list[Any]:
    live, needed = [], set(variables(outputs))
    for equation in reversed(equations):
        if equation.effects or needed.intersection(equation.outvars):
            live.append(equation)
            needed.update(variables(equation.invars))
    return live[::-1]
