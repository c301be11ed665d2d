"""Derivatives of a solution, by the implicit function theorem. They depend on no solver.

With its active set held fixed, a solution is a stationary point of the Lagrangian in the free
variables and the active multipliers. Differentiating that condition gives one symmetric linear
system. Each rule calls the functions it defines, so every order and both modes follow from it.
For functions without second derivatives, the system is formed by differences of their gradients.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float

from jaxminimax._core.meshes import summed
from jaxminimax._core.numerics import full_precision
from jaxminimax._core.records import Scalar
from jaxminimax._problem.autodiff import Modes, gradient, linearized_or_raise
from jaxminimax._problem.flat_problem import FlatProblem
from jaxminimax._problem.iterate import CompactIterate, Iterate, KKTPoint
from jaxminimax._problem.scaling import inward_step
from jaxminimax._problem.tracing import Functions
from jaxminimax._sensitivity.active_rows import ActiveRows
from jaxminimax._sensitivity.deferred import deferred_tangent
from jaxminimax._sensitivity.first_order import (
    linearise_by_differences,
    rows_and_curvature,
    tangent_by_jacobian,
)
from jaxminimax._sensitivity.linearisation import Linearisation
from jaxminimax._sensitivity.missing import nan_unless
from jaxminimax._sensitivity.soft_rows import SoftRows
from jaxminimax._sensitivity.sparse import NearbySystem, finite_point
from jaxminimax._sensitivity.stationary_rows import added_weights
from jaxminimax._sensitivity.weak_rows import with_weak_rows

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
        summed(jnp.sum(a * b).real.astype(problem.dtype), like=point.x)
        for a, b in zip(gradients, input_tangents, strict=True)
    )
    return optimal_value(*primals), sum(terms, jnp.zeros((), problem.dtype))


def _solution_rule(primals: tuple, tangents: tuple) -> tuple[KKTPoint, KKTPoint]:
    problem, found = primals
    point = implicit_solution(problem, found)
    rebuild, inputs, input_tangents = differentiated_leaves(problem, tangents[0])
    active, modes = ActiveRows.of(lax.stop_gradient(problem), found), problem.modes
    here = _rows_at(problem, found)
    added, soft, nearby = added_weights(problem, found, here, active.held), None, None
    if isinstance(here, CompactIterate):
        soft, nearby = _sparse_parts(problem, found, here, active, added)

    def state(inputs: list[Array], x: Array, change: Array) -> tuple[Array, Array, Array]:
        """The Lagrangian's gradient after a `change` of the multipliers, the rows and outputs."""
        perturbed = rebuild(inputs)
        multipliers = point.multipliers + added + change
        outputs = perturbed.functions(x)

        def lagrangian(x: Array) -> Array:
            rows = perturbed.evaluate(x)
            total = jnp.sum(multipliers * rows)
            if soft is None:
                return total
            return total + soft.energy(active.rises(rows - problem.evaluate(point.x)), x - point.x)

        return gradient(lagrangian, x, modes), perturbed.rows(outputs), outputs

    no_change = active.template
    try:
        response = linearized_or_raise(partial(state, inputs), modes, point.x, no_change)
        push = linearized_or_raise(lambda m: state(m, point.x, no_change), modes, inputs)
        direct = push(input_tangents)
    except Exception:  # The solve had first derivatives, so it is the second that lack.
        return point, _tangent_by_differences(problem, tangents[0], point, active)

    held = active
    if not problem.sparsity and active.size > problem.equalities:
        curvature = lax.stop_gradient(response(_direction(problem, found), no_change)[0])
        held = _completed(problem, found, active, here, curvature)

    def on_held(stationarity: Array, rows: Array, outputs: Array) -> tuple[Array, Array, Array]:
        return stationarity, held.residuals(rows), outputs

    linear = Linearisation(
        on_held(*direct), lambda dx, shift: on_held(*response(dx, held.scatter(shift))), nearby
    )
    return point, _kkt_tangent(rebuild, inputs, input_tangents, found, held, linear)


def _rows_at(problem: FlatProblem, found: KKTPoint) -> Iterate:
    problem, found = lax.stop_gradient((problem, found))
    return finite_point(problem, found) if problem.sparsity else problem.linearize(found.x)


def _direction(problem: FlatProblem, found: KKTPoint) -> Array:
    """One in the free variables, whose product with W shows those that have no curvature."""
    problem, found = lax.stop_gradient((problem, found))
    return jnp.where(_at_bound(problem, found), 0, inward_step(problem, found.x, found.x_scale))


def _completed(
    problem: FlatProblem, found: KKTPoint, active: ActiveRows, rows: Iterate, curvature: Array
) -> ActiveRows:
    """With the weak rows that it needs. `curvature` is W times the `_direction`."""
    problem, found = lax.stop_gradient((problem, found))
    return with_weak_rows(problem, found, active, ~_at_bound(problem, found), rows, curvature)


def _sparse_parts(
    problem: FlatProblem, found: KKTPoint, point: CompactIterate, active: ActiveRows, added: Array
) -> tuple[SoftRows, NearbySystem]:
    problem, found = lax.stop_gradient((problem, found))
    rows, is_free = jnp.where(active.used, active.rows, -1), ~_at_bound(problem, found)
    with full_precision():
        soft = SoftRows.at(problem, found, point, active.held | (added > 0))
        found = found._replace(multipliers=found.multipliers + added)
        return soft, NearbySystem.at(problem, found, point, rows, active.held, is_free, soft)


def _kkt_tangent(
    rebuild: Callable[[list[Array]], FlatProblem],
    inputs: list[Array],
    input_tangents: list[Array],
    found: KKTPoint,
    active: ActiveRows,
    linear: Linearisation,
) -> KKTPoint:
    problem = rebuild(inputs)
    at_bound, no_shift = _at_bound(problem, found), jnp.zeros(active.size, problem.dtype)

    def change(dx: Array, shift: Array) -> tuple[Array, Array, Array]:
        return jax.tree.map(jnp.add, linear.direct, linear.response(dx, shift))

    def held_at(inputs: list[Array]) -> Array:
        return _active_bounds(rebuild(inputs), found)

    bounds = jnp.zeros_like(found.x)
    if problem.has_bounds:
        _, bounds = jax.jvp(held_at, (inputs,), (input_tangents,))
    stationarity, residuals, _ = change(bounds, no_shift) if problem.has_bounds else linear.direct
    held = at_bound if problem.has_bounds else None
    dx, shift = linear.solve(held, -stationarity, -residuals, found.x_scale)
    dx = jnp.where(at_bound, bounds, dx)
    stationarity, _, outputs = change(dx, shift)
    bound_multipliers = jnp.where(at_bound, -stationarity, 0)
    return KKTPoint(dx, outputs, active.scatter(shift), bound_multipliers, jnp.zeros_like(found.x))


def _tangent_by_differences(
    problem: FlatProblem, problem_tangent: FlatProblem, point: KKTPoint, active: ActiveRows
) -> KKTPoint:
    places, input_tangents = _differentiated_places(problem_tangent)

    def kkt_rule(primals: tuple, input_tangents: list[Array]) -> tuple[Array, ...]:
        problem, point, active = primals
        rebuild, inputs = _leaves_at(problem, places)
        if active.size > problem.equalities:
            fixed, found = lax.stop_gradient((problem, point))
            direction = _direction(problem, point)
            rows, curvature = rows_and_curvature(found.multipliers, fixed, found.x, direction)
            added = added_weights(problem, point, rows, active.held)
            active = _completed(problem, point, active, rows, curvature)
            point = point._replace(multipliers=point.multipliers + added)
        linear, known = linearise_by_differences(
            rebuild, inputs, input_tangents, point, active, _at_bound(problem, point)
        )
        found = _kkt_tangent(rebuild, inputs, input_tangents, point, active, linear)
        return tuple(map(nan_unless, known, (found.x, found.multipliers, found.bound_multipliers)))

    def outputs_rule(primals: tuple, tangents: list[Array]) -> Array:
        problem, x = primals
        rebuild, inputs = _leaves_at(problem, places)
        return tangent_by_jacobian(
            lambda m: rebuild(m[1:]).functions(m[0]), problem.modes, [x, *inputs], tangents, x.dtype
        )

    like: tuple[Array, ...] = point.x, point.multipliers, point.bound_multipliers
    effects = problem.functions.program.jaxpr.effects
    dx, multipliers, held = deferred_tangent(
        kkt_rule, (problem, point, active), input_tangents, like, effects
    )
    tangents = [dx, *input_tangents]
    outputs = deferred_tangent(outputs_rule, (problem, point.x), tangents, point.outputs, effects)
    return KKTPoint(dx, outputs, multipliers, held, jnp.zeros_like(point.x))


def _aux_rule(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    places, input_tangents = _differentiated_places(tangents)
    found, modes = outputs_and_aux(*primals), primals[0].program.modes

    def with_aux(primals: tuple) -> tuple[Callable, Modes, list[Array]]:
        rebuild, inputs = _leaves_at(primals, places)
        return lambda m: Functions.with_aux(*rebuild(m)), modes, inputs

    def by_jacobian(primals: tuple, input_tangents: list[Array]) -> Any:
        return tangent_by_jacobian(*with_aux(primals), input_tangents, primals[1].dtype)

    try:
        return found, linearized_or_raise(*with_aux(primals))(input_tangents)
    except Exception:
        effects = primals[0].program.jaxpr.effects
        return found, deferred_tangent(by_jacobian, primals, input_tangents, found, effects)


outputs_and_aux.defjvp(_aux_rule, symbolic_zeros=True)
implicit_solution.defjvp(_solution_rule, symbolic_zeros=True)
optimal_value.defjvp(_value_rule, symbolic_zeros=True)


def differentiated_leaves(problem: T, tangent: T) -> tuple[Callable, list[Array], list[Array]]:
    """The leaves that are being differentiated, their tangents, and a way to put them back.

    Pushing explicit zeros through the others could give NaN, as for the exponent of `x ** 2.5`.
    """
    places, tangents = _differentiated_places(tangent)
    return *_leaves_at(problem, places), tangents


def _differentiated_places(tangent: Any) -> tuple[list[int], list[Array]]:
    tangents = jax.tree.leaves(tangent)
    places = [
        place
        for place, leaf in enumerate(tangents)
        if not isinstance(leaf, SymbolicZero) and leaf.dtype != jax.dtypes.float0
    ]
    return places, [tangents[place] for place in places]


def _leaves_at(problem: T, places: list[int]) -> tuple[Callable[[list[Array]], T], list[Array]]:
    leaves, structure = jax.tree.flatten(problem)

    def rebuild(inputs: list[Array]) -> T:
        replaced = dict(zip(places, inputs, strict=True))
        return jax.tree.unflatten(
            structure, (replaced.get(i, leaf) for i, leaf in enumerate(leaves))
        )

    return rebuild, [leaves[place] for place in places]


def _at_bound(problem: FlatProblem, found: KKTPoint) -> Array:
    return (found.bound_multipliers != 0) | (problem.lower == problem.upper)


def _active_bounds(problem: FlatProblem, found: KKTPoint) -> Array:
    """The bound that holds each variable, or zero for a free one."""
    bound = jnp.where(found.bound_multipliers > 0, problem.upper, problem.lower)
    return jnp.where(_at_bound(problem, found), bound, 0)
