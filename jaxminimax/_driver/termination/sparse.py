"""The stopping test for a sparse problem. A point meets it if, for the solver's multipliers `w`,

    complementarity:  sum w |slack|  <=  gap_tolerance * V, beyond rounding
    stationarity:     sum reach |grad L|  <=  stationarity_tolerance * (V + S2), beyond rounding
    curvature:        Newton's matrix is positive definite, and its step gains <= gap_tolerance * V

`V` is the scale of the value, and `reach` is how far a variable can go downhill, up to its size.
For a convex problem the two sums bound what can be gained within the sizes. They are sums, and not
maxima, because thousands of small gains add up.
"""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxminimax._core.numerics import epsilon, first_true, int32, safe_divide
from jaxminimax._core.records import Flag, Scalar
from jaxminimax._driver.termination.conditions import Certificate
from jaxminimax._driver.termination.lagrangian import Lagrangian
from jaxminimax._driver.termination.tolerances import (
    X_ROUNDING,
    allowed_gap,
    constraint_rounding,
    gap_tolerance,
    probe_length,
    stationarity_tolerance,
)
from jaxminimax._problem.central_path import has_slack
from jaxminimax._problem.flat_problem import FlatProblem
from jaxminimax._problem.iterate import Iterate
from jaxminimax._problem.scaling import inward_step


def value_scale(
    change: Scalar, x: Float[Array, " n"], sizes: Float[Array, " n"], level: Scalar, tol: Scalar
) -> Scalar:
    """`V`, where all variables together make this `change`. Its share `eps` is rounding."""
    common = allowed_gap(change, x, sizes, level, tol) / gap_tolerance(tol)
    return jnp.maximum(common, jnp.maximum(epsilon(tol) ** 0.5 * change, tol**2))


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
    scale = value_scale(sizes @ lagrangian.all_terms + bowl, x, sizes, level, tol)

    top = first_true(leading & (point.values == level))
    rounding = constraint_rounding(point) + jnp.where(leading, point.rounding[top], 0)
    slacks = jnp.maximum(jnp.abs(jnp.where(leading, level, 0) - point.values) - rounding, 0)
    distances = jnp.where(gradient > 0, x - problem.lower, problem.upper - x)
    distances = jnp.maximum(distances - X_ROUNDING * epsilon(x) * jnp.abs(x), 0)
    slopes = jnp.maximum(jnp.abs(gradient) - 2 * lagrangian.gradient_rounding, 0)
    falls, is_near = jnp.minimum(distances, sizes) * slopes, distances <= h * sizes
    gap = (weights @ slacks + jnp.sum(falls, where=is_near)) / scale
    residual = jnp.maximum(jnp.sum(falls, where=~is_near) - 2 * lagrangian.rounding, 0) / (
        scale + bowl
    )
    first_order = (gap <= gap_tolerance(tol)) & (residual <= stationarity_tolerance(tol))
    first_order &= jnp.sum(weights, where=leading) > 0
    is_minimum = first_order & (gain <= jnp.minimum(gap_tolerance(tol), h / 2))
    if problem.absolute is not None:  # No magnitude is below zero, whatever the multipliers.
        is_zero = leading[0] & jnp.all(problem.absolute) & (level <= rounding[top])
        is_minimum |= is_zero & (tol > 0)

    # An interior point leaves a little weight on every row and bound. It is kept only where its
    # share of the greatest influence exceeds the relative slack.
    spans, is_inequality = point.row_maxima(sizes), has_slack(problem) | ~leading[0]
    greatest = jnp.maximum(
        jnp.max(jnp.where(is_inequality, weights * spans, 0)), jnp.max(slopes * sizes)
    )
    is_active = ~is_inequality | (slacks * greatest <= weights * spans * spans)
    is_held = is_near & (slopes > 0) & (distances * greatest <= slopes * sizes * sizes)
    kept = jnp.where(is_active | (leading & (point.values == level)), weights, 0)
    return Certificate(
        passes=needed & is_minimum & lagrangian.has_digits(tol),
        feasible=leading[0],
        multipliers=jnp.where(leading, safe_divide(kept, jnp.sum(kept, where=leading)), kept),
        bound_multipliers=jnp.where(is_held, -gradient, 0),
        optimality=jnp.fmin(
            jnp.maximum(gap, residual), jnp.where(is_minimum, stationarity_tolerance(tol), 1)
        ),
        sizes=sizes,
        better=jnp.where(first_order & ~is_minimum, place, x),
        evaluations=int32(needed),
    )
