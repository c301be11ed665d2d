"""The stopping test for a sparse problem. A point meets it if, for the solver's multipliers `w`,

    complementarity:  sum w |slack|  <=  gap_tolerance * V, beyond rounding
    stationarity:     sum reach * |grad L|  <=  stationarity_tolerance * (V + S2), beyond rounding
    curvature:        Newton's matrix is positive definite, and its step gains under gap_tolerance * V

`V` is the scale of the value, and `reach` is how far a variable can go downhill, up to its size. For
a convex problem the two sums bound what can be gained within the sizes. They are sums, and not
maxima, because thousands of small gains add up.
"""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxminimax._core.numerics import epsilon, first_true, int32, max_abs, safe_divide
from jaxminimax._core.records import Flag, Scalar
from jaxminimax._driver.termination.conditions import Certificate
from jaxminimax._driver.termination.lagrangian import Lagrangian
from jaxminimax._driver.termination.tolerances import (
    X_ROUNDING,
    constraint_rounding,
    gap_tolerance,
    probe_length,
    stationarity_tolerance,
)
from jaxminimax._problem.flat_problem import FlatProblem
from jaxminimax._problem.iterate import Iterate
from jaxminimax._problem.scaling import inward_step


def value_scale(level: Scalar, change: Scalar, tol: Scalar) -> Scalar:
    """`V`: the `level`, unless all variables together `change` it by less. Zero has `tol`."""
    return jnp.maximum(jnp.minimum(change, jnp.abs(level)), tol * jnp.clip(change, tol, 1))


def certify_sparse(
    problem: FlatProblem,
    point: Iterate,
    weights: Float[Array, " r"],
    leading: Bool[Array, " r"],
    gain: Scalar | float,
    sizes: Float[Array, " n"],
    tol: Scalar,
    needed: Flag,
) -> Certificate:
    """`gain` is the share of `V` that Newton's step promises: at least `h` if it was damped."""
    x, h = point.x, probe_length(tol)
    lagrangian = Lagrangian.at(point, sizes, weights, leading)
    level, gradient = lagrangian.level, lagrangian.gradient
    place = problem.clip(x + h * inward_step(problem, x, sizes))
    bends = jnp.abs(problem.lagrangian(place, weights)[1] - gradient) / h
    bowl = sizes @ jnp.where(jnp.isfinite(bends), bends, 0)
    scale = value_scale(level, sizes @ lagrangian.all_terms + bowl, tol)

    top = first_true(leading & (point.values == level))
    rounding = constraint_rounding(point) + jnp.where(leading, point.rounding[top], 0)
    slacks = jnp.maximum(jnp.abs(jnp.where(leading, level, 0) - point.values) - rounding, 0)
    distances = jnp.where(gradient > 0, x - problem.lower, problem.upper - x)
    distances = jnp.maximum(distances - X_ROUNDING * epsilon(x) * jnp.abs(x), 0)
    slopes = jnp.maximum(jnp.abs(gradient) - 2 * lagrangian.gradient_rounding, 0)
    falls, held = jnp.minimum(distances, sizes) * slopes, distances <= h * sizes
    gap = (weights @ slacks + jnp.sum(falls, where=held)) / scale
    residual = jnp.sum(falls, where=~held) / (scale + bowl)

    first_order = (gap <= gap_tolerance(tol)) & (residual <= stationarity_tolerance(tol))
    first_order &= jnp.sum(weights, where=leading) > 0
    is_minimum = (gain <= gap_tolerance(tol)) & lagrangian.has_digits(tol)

    # An interior point leaves a little weight on every row. It counts only if it exceeds the slack.
    spans = point.row_maxima(sizes)
    influences = weights * spans
    is_active = safe_divide(influences, max_abs(influences)) >= safe_divide(slacks, spans, jnp.inf)
    weights = jnp.where(is_active | (slacks == 0), weights, 0)
    total = jnp.sum(weights, where=leading)
    weights = jnp.where(leading, safe_divide(weights, total), weights)
    return Certificate(
        passes=needed & first_order & is_minimum,
        feasible=leading[0],
        multipliers=weights,
        bound_multipliers=jnp.where(held & (slopes > 0), -gradient, 0),
        optimality=jnp.fmin(jnp.maximum(gap, residual), 1),
        sizes=sizes,
        better=jnp.where(first_order & ~is_minimum, place, x),
        evaluations=int32(needed),
    )
