"""The stopping test under `smoothing = mu`. A feasible point is on the central path if

    complementarity:  |w_j s_j - mu|  <=  gap_tolerance * mu, beyond rounding, for every row
    stationarity:     |sizes * grad L|  <=  stationarity_tolerance * (S1 + S2)
    Newton's step:    at most stationarity_tolerance of the sizes, from a positive definite matrix

The weights `w` and the step are the solver's. The level and the bounds' multipliers follow from
`mu`. `S1` and `S2` are as in `conditions.py`, with one probe for the curvature.
"""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxminimax._core.numerics import epsilon, int32, max_abs, probe_length, safe_divide
from jaxminimax._core.records import Flag, Scalar
from jaxminimax._driver.termination.conditions import Certificate
from jaxminimax._driver.termination.lagrangian import Lagrangian
from jaxminimax._driver.termination.tolerances import (
    X_ROUNDING,
    constraint_rounding,
    gap_tolerance,
    stationarity_tolerance,
)
from jaxminimax._problem.central_path import bound_pressures, has_slack
from jaxminimax._problem.flat_problem import FlatProblem
from jaxminimax._problem.iterate import CompactIterate
from jaxminimax._problem.scaling import inward_step

_LEAST_ACCURACY = 0.5  # A product that rounding hides altogether shows nothing.


def certify_central(
    problem: FlatProblem,
    point: CompactIterate,
    weights: Float[Array, " r"],
    step: Scalar | float,
    sizes: Float[Array, " n"],
    tol: Scalar,
    needed: Flag,
) -> Certificate:
    mu, x, leading, rows = problem.smoothing, point.x, point.is_objective, has_slack(problem)
    assert mu is not None
    counts, rounding = rows & point.counts, constraint_rounding(point)
    on_top = jnp.where(leading, weights, 0)
    height = mu * jnp.sum(counts & leading, dtype=mu.dtype) + on_top @ point.offsets
    slacks = jnp.where(leading, height, 0) - point.offsets
    rounding += jnp.where(leading, on_top @ rounding, 0)
    errors = jnp.where(counts, jnp.abs(weights * slacks / mu - 1), 0)
    allowed = gap_tolerance(tol) + jnp.minimum(weights * rounding / mu, _LEAST_ACCURACY)
    is_complementary = jnp.all(errors <= allowed)

    lagrangian = Lagrangian.at(point, sizes, weights, leading)
    below, above = bound_pressures(problem, x)
    pressures = jnp.where(problem.is_movable, above - below, -lagrangian.gradient)
    blur = X_ROUNDING * epsilon(x) * jnp.abs(x) * (below**2 + above**2) / mu
    residual = lagrangian.change(jnp.maximum(jnp.abs(lagrangian.gradient + pressures) - blur, 0))
    h = probe_length(x)
    place = problem.clip(x + h * inward_step(problem, x, sizes))
    curvature = jnp.abs(problem.lagrangian(place, weights)[1] - lagrangian.gradient) / h
    terms = lagrangian.all_terms + below + above + jnp.where(jnp.isfinite(curvature), curvature, 0)
    relative = safe_divide(residual, lagrangian.change(terms), residual)

    is_inside = jnp.all(~problem.is_movable | ((problem.lower < x) & (x < problem.upper)))
    is_central = is_complementary & is_inside & (mu > 0) & (relative <= stationarity_tolerance(tol))
    is_minimum = step <= stationarity_tolerance(tol)
    return Certificate(
        passes=needed & is_central & is_minimum,
        feasible=jnp.array(True),
        multipliers=weights,
        bound_multipliers=pressures,
        optimality=jnp.fmin(jnp.maximum(relative, max_abs(errors)), 1),
        sizes=sizes,
        better=jnp.where(is_central & ~is_minimum, place, x),
        evaluations=int32(needed),
    )
