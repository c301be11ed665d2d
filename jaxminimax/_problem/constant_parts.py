"""Spare the work on those parts of a Jacobian that do not depend on `x`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Literal

from jaxminimax._core.programs import bind, read

T = TypeVar("T")

# The results of these are worth keeping. XLA fuses the others into their uses.
_COSTLY = frozenset("conv_general_dilated cumsum dot_general fft jit scan triangular_solve".split())


def at_identity(function: Callable[[Array], T], identity: Array) -> T:
    """`function(identity)`, in which the product of that matrix with another is the other."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(identity)
    jaxpr, (basis,) = closed.jaxpr, closed.jaxpr.invars
    values = dict(zip([*jaxpr.constvars, basis], [*closed.consts, identity], strict=True))
    for equation in jaxpr.eqns:
        if equation.primitive.name == "dot_general" and equation.invars.count(basis) == 1:
            side, (summed, batch) = (
                equation.invars.index(basis),
                equation.params["dimension_numbers"],
            )
            other, (result,) = read(values, equation.invars)[1 - side], equation.outvars
            if len(summed[0]) == 1 and not batch[0] and jnp.result_type(other) == result.aval.dtype:
                values[result] = jnp.moveaxis(other, summed[1 - side][0], -side)
                continue
        _evaluate(equation, values)
    return jax.tree.unflatten(jax.tree.structure(shapes), read(values, jaxpr.outvars))


def with_constants_hoisted(function: Callable[[Array], T], like: Array) -> Callable[[Array], T]:
    """`function`, whose costly operations that do not depend on its argument are done now."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(like)
    jaxpr, constants = closed.jaxpr, dict(zip(closed.jaxpr.constvars, closed.consts, strict=True))
    known, rest = dict(constants), []
    for equation in jaxpr.eqns:
        is_constant = all(isinstance(atom, Literal) or atom in known for atom in equation.invars)
        if is_constant and not equation.effects:
            _evaluate(equation, known)
            if equation.primitive.name in _COSTLY:
                constants.update((result, known[result]) for result in equation.outvars)
                continue
        rest.append(equation)

    def call(x: Array) -> T:
        values = {**constants, jaxpr.invars[0]: x}
        for equation in rest:
            _evaluate(equation, values)
        return jax.tree.unflatten(jax.tree.structure(shapes), read(values, jaxpr.outvars))

    return call


def _evaluate(equation: Any, values: dict) -> None:
    values.update(zip(equation.outvars, bind(equation, read(values, equation.invars)), strict=True))
