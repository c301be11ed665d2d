"""Derivatives of a point of the central path.

Each multiplier `w` times its slack `s` stays equal to `mu`, so `dw = (w dmu - w^2 ds) / mu`, and
the level moves so that the weights keep their sum. That leaves one symmetric system in `x` and the
equalities' multipliers. The rule calls the function that it defines, which gives every order.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxminimax._core.numerics import full_precision
from jaxminimax._problem.autodiff import gradient, linearized_or_raise
from jaxminimax._problem.central_path import bound_pressures, has_slack
from jaxminimax._problem.flat_problem import FlatProblem
from jaxminimax._problem.iterate import KKTPoint
from jaxminimax._sensitivity.implicit import differentiated_leaves
from jaxminimax._sensitivity.linearisation import Linearisation
from jaxminimax._sensitivity.soft_rows import SoftRows
from jaxminimax._sensitivity.sparse import NearbySystem, finite_point


@jax.custom_jvp
def central_point(problem: FlatProblem, found: KKTPoint) -> KKTPoint:
    """`found`, as a function of the problem on whose central path it lies."""
    return found


def _rule(primals: tuple, tangents: tuple) -> tuple[KKTPoint, KKTPoint]:
    problem, found = primals
    point, modes, is_fixed = central_point(problem, found), problem.modes, ~problem.is_movable
    rebuild, inputs, input_tangents = differentiated_leaves(problem, tangents[0])
    first, count = problem.p + problem.inequalities, problem.equalities
    weights, base = jnp.where(has_slack(problem), point.multipliers, 0), problem.evaluate(point.x)
    leading = jnp.arange(weights.size) < problem.p
    ratios = weights * (weights / problem.smoothing)
    on_top = jnp.where(leading, ratios, 0)

    def state(inputs: list[Array], x: Array, shift: Array) -> tuple[Array, Array, KKTPoint]:
        """The Lagrangian's gradient, the equalities, and all else, to first order."""
        perturbed = rebuild(inputs)
        x = jnp.where(is_fixed, perturbed.lower, x) if problem.has_bounds else x
        outputs = perturbed.functions(x)
        rows = perturbed.rows(outputs)
        change = weights * (perturbed.smoothing / problem.smoothing - 1) + ratios * (rows - base)
        change -= on_top * (jnp.sum(change, where=leading) / jnp.sum(on_top))
        multipliers = point.multipliers + change + jnp.pad(shift, (first, count))
        slopes = gradient(lambda x: jnp.sum(multipliers * perturbed.evaluate(x)), x, modes)
        below, above = bound_pressures(perturbed, x)
        pressures = jnp.where(is_fixed, -slopes, above - below)
        rest = KKTPoint(x, outputs, multipliers, pressures, point.x_scale)
        return slopes + pressures, rows[first : first + count], rest

    no_shift = jnp.zeros(count, problem.dtype)
    try:
        response = linearized_or_raise(partial(state, inputs), modes, point.x, no_shift)
        push = linearized_or_raise(lambda m: state(m, point.x, no_shift), modes, inputs)
    except Exception as error:
        error.add_note("With `smoothing`, a derivative needs the functions' second derivatives.")
        raise
    stationarity, residuals, direct = push(input_tangents)
    linear = Linearisation((stationarity, residuals, direct), response)
    if problem.sparsity:
        rows, mu = first + jnp.arange(count, dtype=jnp.int32), problem.smoothing
        held = jnp.zeros_like(leading).at[rows].set(True)
        below, above = bound_pressures(problem, found.x)
        here, soft = finite_point(problem, found), SoftRows(ratios, (below**2 + above**2) / mu, mu)
        with full_precision():
            nearby = NearbySystem.at(problem, found, here, rows, held, ~is_fixed, soft)
        linear = linear._replace(nearby=nearby)
    dx, shift = linear.solve(is_fixed, -stationarity, -residuals, found.x_scale)
    return point, jax.tree.map(jnp.add, direct, response(dx, shift)[2])


central_point.defjvp(_rule, symbolic_zeros=True)
