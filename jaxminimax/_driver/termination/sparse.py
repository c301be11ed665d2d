"""The stopping test for a sparse problem. A point meets it if, for the solver's multipliers `w`,

    complementarity:  sum w |slack|  <=  gap_tolerance * V, beyond rounding
    stationarity:     sum reach |grad L|  <=  stationarity_tolerance * (V + S2), beyond rounding
    curvature:        Newton's matrix is positive definite, and its step gains <= gap_tolerance * V
    no descent:       a trial along the variables without curvature gains no more

`V` is the scale of the value, and `reach` is how far a variable can go downhill, up to its size.
For a convex problem the two sums bound what can be gained within the sizes. They are sums, and not
maxima, because thousands of small gains add up.
"""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxminimax._core.numerics import epsilon, first_true, int32, probe_length, safe_divide, select
from jaxminimax._core.records import Flag, Scalar
from jaxminimax._driver.termination.conditions import Certificate
from jaxminimax._driver.termination.lagrangian import Lagrangian
from jaxminimax._driver.termination.tolerances import (
    X_ROUNDING,
    allowed_gap,
    constraint_rounding,
    gap_tolerance,
    stationarity_tolerance,
)
from jaxminimax._problem.central_path import has_slack
from jaxminimax._problem.flat_problem import FlatProblem
from jaxminimax._problem.iterate import CompactIterate
from jaxminimax._problem.scaling import inward_step

_STEEPER = 2  # A curvature that grows by this factor from `h` to `sqrt(h)` is none at `x`.


def value_scale(
    change: Scalar, x: Float[Array, " n"], sizes: Float[Array, " n"], level: Scalar, tol: Scalar
) -> Scalar:
    """`V`, where all variables together make this `change`. Its share `eps` is rounding."""
    common = allowed_gap(change, x, sizes, level, tol) / gap_tolerance(tol)
    return jnp.maximum(common, jnp.maximum(epsilon(tol) ** 0.5 * change, tol**2))


def certify_sparse(
    problem: FlatProblem,
    point: CompactIterate,
    weights: Float[Array, " r"],
    leading: Bool[Array, " r"],
    gain: Scalar | float,
    sizes: Float[Array, " n"],
    tol: Scalar,
    needed: Flag,
) -> Certificate:
    """`gain` is the share of `V` that Newton's step promises: at least `h` if it was damped."""
    x, h, feasible = point.x, probe_length(tol), leading[0]
    lagrangian = Lagrangian.at(point, sizes, weights, leading)
    level, gradient, step = lagrangian.level, lagrangian.gradient, inward_step(problem, x, sizes)

    def probe(length: Scalar) -> Array:
        return (problem.lagrangian(problem.clip(x + length * step), weights)[1] - gradient) / length

    near, far = lax.map(probe, jnp.array([h, h**0.5], x.dtype))
    bowl = sizes @ jnp.where(jnp.isfinite(near), jnp.abs(near), 0)
    scale = value_scale(sizes @ lagrangian.all_terms + bowl, x, sizes, level, tol)

    top = first_true(leading & (point.values == level))
    rounding = constraint_rounding(point) + jnp.where(leading, point.rounding[top], 0)
    slacks = jnp.maximum(jnp.abs(jnp.where(leading, level, 0) - point.values) - rounding, 0)
    distances = jnp.where(gradient > 0, x - problem.lower, problem.upper - x)
    distances = jnp.maximum(distances - X_ROUNDING * epsilon(x) * jnp.abs(x), 0)
    slopes = jnp.maximum(jnp.abs(gradient) - 2 * lagrangian.gradient_rounding, 0)
    falls, is_near = jnp.minimum(distances, sizes) * slopes, distances <= h * sizes
    gap = (weights @ slacks + jnp.sum(falls, where=is_near)) / scale
    residual = jnp.maximum(jnp.sum(falls, where=~is_near) - 2 * lagrangian.rounding, 0)
    residual /= scale + bowl
    first_order = (gap <= gap_tolerance(tol)) & (residual <= stationarity_tolerance(tol))
    first_order &= lagrangian.bears(gap * scale, tol)  # Dependent rows can inflate `V` at will.
    # At an infeasible point, only restoration has multipliers for the violation.
    first_order &= (jnp.sum(weights, where=point.is_objective) > 0) == feasible
    is_minimum = first_order & (gain <= jnp.minimum(gap_tolerance(tol), h / 2))

    # The matrix cannot judge a variable with no curvature at `x` itself, such as that of `x^3`.
    is_flat = jnp.abs(far) > _STEEPER * jnp.abs(near)
    trial = problem.clip(x - jnp.where(is_flat, h**0.5 * sizes * jnp.sign(far), 0))
    lower = level - gap_tolerance(tol) * scale - 2 * lagrangian.rounding
    ceilings = jnp.where(feasible, jnp.maximum(point.values, rounding), jnp.inf)
    descends = jnp.all(problem.evaluate(trial) <= jnp.where(leading, lower, ceilings))
    aside = jnp.where(first_order & ~is_minimum, problem.clip(x + h * step), x)

    # An interior point leaves a little weight on every row and bound. It is kept only where its
    # share of the greatest influence exceeds the relative slack.
    spans, is_inequality = point.row_maxima(sizes), has_slack(problem) | ~feasible
    influences = jnp.where(is_inequality, weights * spans, 0)
    greatest = jnp.maximum(jnp.max(influences), jnp.max(slopes * sizes))
    is_active = ~is_inequality | (slacks * greatest <= influences * spans)
    is_held = is_near & (slopes > 0) & (distances * greatest <= slopes * sizes * sizes)
    kept = jnp.where(is_active | (leading & (point.values == level)), weights, 0)
    found = Certificate(
        passes=is_minimum & ~descends,
        feasible=feasible,
        multipliers=jnp.where(leading, safe_divide(kept, jnp.sum(kept, where=leading)), kept),
        bound_multipliers=jnp.where(is_held, -gradient, 0),
        optimality=jnp.fmin(jnp.maximum(gap, residual), 1),
        sizes=sizes,
        better=jnp.where(descends, trial, aside),
        evaluations=3 * int32(needed),
    )
    if problem.absolute is not None:
        is_zero = level <= jnp.max(rounding, where=leading, initial=0)
        is_exact = feasible & jnp.all(problem.absolute) & is_zero
        found = select(is_exact, _exact_fit(point, found), found)
    return found._replace(passes=needed & found.passes & lagrangian.has_digits(tol) & (tol > 0))


def _exact_fit(point: CompactIterate, found: Certificate) -> Certificate:
    """No magnitude is below zero. Equal weights show it, where the solver's are mostly rounding."""
    weights = (point.is_objective & point.counts).astype(point.x.dtype)
    return found._replace(
        passes=jnp.array(True),
        multipliers=safe_divide(weights, jnp.sum(weights)),
        bound_multipliers=jnp.zeros_like(point.x),
        optimality=jnp.zeros_like(found.optimality),
        better=point.x,
    )
