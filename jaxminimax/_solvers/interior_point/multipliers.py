"""The multipliers that a step hands to the driver, and those that a warm start takes from it."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxminimax._core.loops import and_then
from jaxminimax._core.numerics import concatenate
from jaxminimax._core.records import Flag
from jaxminimax._problem.flat_problem import FlatProblem
from jaxminimax._solvers.interior_point.model import Model, bound_sides
from jaxminimax._solvers.interior_point.newton import PrimalDual
from jaxminimax._solvers.interior_point.state import Newton

_SLOW = 0.1  # A step that keeps this share of `mu` improves little on the start's gap.


def from_driver(problem: FlatProblem, multipliers: Array) -> Float[Array, " duals"]:
    rows, plus, minus = _parts(problem, multipliers)
    bounds = jnp.zeros(problem.n * len(bound_sides(problem)), problem.dtype)
    return concatenate([rows, plus - minus, 0 * minus, bounds])


def for_driver(problem: FlatProblem, model: Model, weights: Float[Array, " duals"]) -> Array:
    """Not negative, and with a sum of one."""
    weights = model.normalised(jnp.where(model.is_equality, weights, jnp.maximum(weights, 0)))
    rows, plus, minus = _parts(problem, weights)
    return concatenate([rows, jnp.maximum(plus, 0), minus + jnp.maximum(-plus, 0)])


def best_weights(
    problem: FlatProblem, newton: Newton, end: PrimalDual, is_interior: Flag
) -> Float[Array, " duals"]:
    """For the stopping test: those at the `end` of the step, on the rows that are active.

    The test of a sparse problem takes them as they are, small ones too. They leave the gradient
    `-W d`, which stays large while `x` drifts along a flat valley. The start's may then leave less.
    """
    model, start, turn = newton.model, newton.start, newton.turn
    if problem.smoothing is not None:
        return end.weights
    active = jnp.where(turn.barrier.active | ~model.has_slack, end.weights, 0)
    if not problem.sparsity:
        return active

    def leaves_less() -> Flag:
        before, after = model.pull(start.weights), model.bend(end.step, turn.shift)
        return model.x_scale @ (jnp.abs(before) - jnp.abs(after)) < 0

    drifts = and_then(is_interior & (turn.barrier.target > _SLOW * newton.mu), leaves_less)
    return jnp.where(turn.finishing, active, jnp.where(drifts, start.weights, end.weights))


def _parts(problem: FlatProblem, weights: Array) -> list[Array]:
    """Those of the other rows, of the equalities, and of the negated equalities."""
    first = problem.p + problem.inequalities
    return jnp.split(weights[: problem.p + problem.m], [first, first + problem.equalities])
