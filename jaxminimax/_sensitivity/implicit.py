"""Derivatives of a solution, by the implicit function theorem. They depend on no solver.

With its active set held fixed, a solution is a stationary point of the Lagrangian in the free
variables and the active multipliers. Differentiating that condition gives one symmetric linear
system. Each rule calls the functions it defines, so every order and both modes follow from it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float

from jaxminimax._core.numerics import full_precision
from jaxminimax._core.records import Scalar
from jaxminimax._problem.autodiff import gradient, linearized
from jaxminimax._problem.flat_problem import FlatProblem
from jaxminimax._problem.iterate import KKTPoint
from jaxminimax._problem.tracing import Functions
from jaxminimax._sensitivity.active_rows import ActiveRows
from jaxminimax._sensitivity.kkt_system import solve_kkt
from jaxminimax._sensitivity.missing import missing_tangent

T = TypeVar("T")


@jax.custom_jvp
def implicit_solution(problem: FlatProblem, found: KKTPoint) -> KKTPoint:
    """`found`, as a function of the problem that it solves."""
    return found


@jax.custom_jvp
def optimal_value(problem: FlatProblem, found: KKTPoint, value: Scalar) -> Scalar:
    """The `value` at `found`. Its derivative needs no linear solve (Danskin's theorem)."""
    return value


@jax.custom_jvp
def outputs_and_aux(functions: Functions, x: Float[Array, " n"]) -> tuple[Array, Any]:
    """`functions.with_aux(x)`, which a `custom_vjp` in them does not bar from forward mode."""
    return functions.with_aux(x)


def _value_rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    problem, found, _ = primals
    point = implicit_solution(problem, found)
    rebuild, inputs, input_tangents = differentiated_leaves(problem, tangents[0])

    def lagrangian(inputs: list[Array]) -> Array:
        perturbed = rebuild(inputs)
        bounds = _active_bounds(perturbed, found)
        rows = perturbed.evaluate(point.x)
        return jnp.sum(point.multipliers * rows) - jnp.sum(point.bound_multipliers * bounds)

    gradients = gradient(lagrangian, inputs, problem.modes)
    terms = (
        jnp.sum(a * b).real.astype(problem.dtype)
        for a, b in zip(gradients, input_tangents, strict=True)
    )
    return optimal_value(*primals), sum(terms, jnp.zeros((), problem.dtype))


def _solution_rule(primals: tuple, tangents: tuple) -> tuple[KKTPoint, KKTPoint]:
    problem, found = primals
    point = implicit_solution(problem, found)
    rebuild, inputs, input_tangents = differentiated_leaves(problem, tangents[0])
    active = ActiveRows.of(lax.stop_gradient(problem), found)
    at_bound, modes = _at_bound(problem, found), problem.modes

    def state(inputs: list[Array], x: Array, shift: Array) -> tuple[Array, Array, Array]:
        """The Lagrangian's gradient, the active rows' residuals, and the outputs."""
        perturbed = rebuild(inputs)
        multipliers = point.multipliers + active.scatter(shift)
        outputs = perturbed.functions(x)
        stationarity = gradient(lambda x: jnp.sum(multipliers * perturbed.evaluate(x)), x, modes)
        return stationarity, active.residuals(perturbed.rows(outputs)), outputs

    no_shift = jnp.zeros(active.size, problem.dtype)
    try:
        direct = linearized(lambda m: state(m, point.x, no_shift), modes, inputs)(input_tangents)
        response = linearized(partial(state, inputs), modes, point.x, no_shift)
    except Exception as error:  # The solve had first derivatives, so it is the second that lack.
        return point, missing_tangent(point, input_tangents, error)

    def change(dx: Array, shift: Array) -> tuple[Array, Array, Array]:
        return jax.tree.map(jnp.add, direct, response(dx, shift))

    def product(dx: Array, shift: Array) -> tuple[Array, Array]:
        stationarity, residuals, _ = response(jnp.where(at_bound, 0, dx), shift)
        return jnp.where(at_bound, 0, stationarity), residuals

    bounds = jnp.zeros_like(point.x)
    if problem.has_bounds:
        bounds = jax.jvp(lambda m: _active_bounds(rebuild(m), found), (inputs,), (input_tangents,))[
            1
        ]
    stationarity, residuals, _ = change(bounds, no_shift) if problem.has_bounds else direct
    with full_precision():
        dx, shift = solve_kkt(
            product, jnp.where(at_bound, 0, -stationarity), -residuals, found.x_scale
        )
    dx = jnp.where(at_bound, bounds, dx)
    stationarity, _, outputs = change(dx, shift)
    bound_multipliers = jnp.where(at_bound, -stationarity, 0)
    return point, KKTPoint(
        dx, outputs, active.scatter(shift), bound_multipliers, jnp.zeros_like(point.x)
    )


def _aux_rule(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    rebuild, inputs, input_tangents = differentiated_leaves(primals, tangents)
    found, modes = outputs_and_aux(*primals), primals[0].program.modes
    try:
        push = linearized(lambda m: Functions.with_aux(*rebuild(m)), modes, inputs)
        return found, push(input_tangents)
    except Exception as error:
        return found, missing_tangent(found, input_tangents, error)


outputs_and_aux.defjvp(_aux_rule, symbolic_zeros=True)
implicit_solution.defjvp(_solution_rule, symbolic_zeros=True)
optimal_value.defjvp(_value_rule, symbolic_zeros=True)


def differentiated_leaves(problem: T, tangent: T) -> tuple[Callable, list[Array], list[Array]]:
    """The leaves that are being differentiated, their tangents, and a way to put them back.

    Pushing explicit zeros through the others could give NaN, as for the exponent of `x ** 2.5`.
    """
    leaves, structure = jax.tree.flatten(problem)
    tangents = jax.tree.leaves(tangent)
    places = [
        place
        for place, leaf in enumerate(tangents)
        if not isinstance(leaf, SymbolicZero) and leaf.dtype != jax.dtypes.float0
    ]

    def rebuild(inputs: list[Array]) -> T:
        replaced = dict(zip(places, inputs, strict=True))
        return jax.tree.unflatten(
            structure, (replaced.get(i, leaf) for i, leaf in enumerate(leaves))
        )

    return rebuild, [leaves[place] for place in places], [tangents[place] for place in places]


def _at_bound(problem: FlatProblem, found: KKTPoint) -> Array:
    return (found.bound_multipliers != 0) | (problem.lower == problem.upper)


def _active_bounds(problem: FlatProblem, found: KKTPoint) -> Array:
    """The bound that holds each variable, or zero for a free one."""
    bound = jnp.where(found.bound_multipliers > 0, problem.upper, problem.lower)
    return jnp.where(_at_bound(problem, found), bound, 0)
