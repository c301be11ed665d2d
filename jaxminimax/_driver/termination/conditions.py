"""The conditions of the stopping test. A point meets them if it has multipliers `w` with

    complementarity:  sum w |slack|  <=  allowed_gap(S1), beyond rounding
    stationarity:     |sizes * grad L|  <=  stationarity_tolerance * (S1 + S2)
    no descent:       no trial gains more than `allowed_gain`, and rounding hides no such gain

`S1` and `S2` are how much the terms of `L` and its curvature change it, as one variable changes by
its size.
"""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxminimax._core.numerics import epsilon, max_abs, probe_length, safe_divide
from jaxminimax._core.records import Flag, Integer, Record, Scalar
from jaxminimax._driver.termination.active_rows import bound_multipliers, slack_and_activity
from jaxminimax._driver.termination.curvature import Probes, probe
from jaxminimax._driver.termination.descent import find_descent
from jaxminimax._driver.termination.given_multipliers import AnyMultipliers, GivenMultipliers
from jaxminimax._driver.termination.lagrangian import Lagrangian
from jaxminimax._driver.termination.multipliers import Multipliers, may_whiten
from jaxminimax._driver.termination.tolerances import (
    X_ROUNDING,
    allowed_gap,
    capped,
    gap_tolerance,
    grown_sizes,
    matched_sizes,
    stationarity_tolerance,
)
from jaxminimax._problem.flat_problem import FlatProblem
from jaxminimax._problem.iterate import Iterate

_SAME_SIZE = 4  # Sizes are estimates, so one that grows by less is not worth another round.
# Along a flat direction, a slope that is lost in rounding may go on for this many sizes.
_FLAT_REACH = 16


class Certificate(Record):
    passes: Flag
    feasible: Flag
    multipliers: Float[Array, " r"]
    bound_multipliers: Float[Array, " n"]
    optimality: Scalar
    sizes: Float[Array, " n"]
    better: Float[Array, " n"]  # A point to go on from: `x` itself if none was found.
    evaluations: Integer


class Setting(Record):
    """What a check must assume, and can confirm only afterwards."""

    sizes: Float[Array, " n"]
    held: Bool[Array, " n"]  # By a bound.
    whiten: Flag  # Whether the multipliers need a better basis than the sizes give.
    # For descent alone, with long probes and the `matched_sizes`, at a point that has passed.
    is_second_look: Flag


def check_conditions(
    problem: FlatProblem,
    point: Iterate,
    leading: Bool[Array, " r"],
    ceilings: Float[Array, " r"],
    last: Certificate,
    setting: Setting,
    tol: Scalar,
) -> tuple[Certificate, Setting, Flag]:
    """The verdict in this `setting`, the next setting, and whether that calls for a new check."""
    sizes, held, again = setting.sizes, setting.held, setting.is_second_look
    slack, active = slack_and_activity(point, leading, sizes, tol)
    active &= leading | last.feasible
    scale, guess = jnp.where(held, 0, sizes), last.multipliers
    multipliers: AnyMultipliers = (
        GivenMultipliers.of(problem, point, leading, scale, guess)
        if problem.blocks
        else Multipliers.least_residual(
            problem, point, leading, active, scale, guess, setting.whiten
        )
    )
    lagrangian = Lagrangian.at(point, sizes, multipliers.weights, leading)
    pressures, distances = bound_multipliers(problem, lagrangian, tol)
    whiten = setting.whiten | (multipliers.is_ill_conditioned & may_whiten(problem, point))
    stands = jnp.all((held == (pressures != 0)) | ~problem.is_movable) & (whiten == setting.whiten)

    linear, extent, level = lagrangian.change(lagrangian.terms), lagrangian.extent, lagrangian.level
    gap = multipliers.weights @ slack
    gap += jnp.maximum(jnp.abs(pressures) @ distances - lagrangian.rounding, 0)
    is_complementary = gap <= allowed_gap(linear, point.x, sizes, level, tol)
    residual = lagrangian.change(lagrangian.gradient + pressures)

    def resized(curvature: Array) -> Array:
        return grown_sizes(problem, sizes, lagrangian.all_terms + curvature, level)

    def must_resize(curvature: Array) -> Array:
        return ~again & jnp.any(resized(curvature) > _SAME_SIZE * sizes)

    def is_stationary(curvature: Array) -> Array:
        bowl = lagrangian.change(curvature)
        at_zero = tol * capped(bowl / extent, level, tol)
        return again | (residual <= stationarity_tolerance(tol) * (linear + bowl) + at_zero)

    def is_worthwhile(curvature: Array) -> Array:
        return is_stationary(curvature) & ~must_resize(curvature)

    may_pass = stands & (again | is_complementary)
    probes = probe(problem, lagrangian, multipliers, tol, is_worthwhile, again, may_pass)
    resizes = (probes.count > 0) & must_resize(probes.curvature)
    first_order = may_pass & ~resizes & is_stationary(probes.curvature)
    allowed = lagrangian.allowed_gain(probes.curvature, tol)
    descent = find_descent(
        problem, point, lagrangian, multipliers, probes, leading, ceilings, allowed, first_order
    )
    is_conclusive = first_order & _is_conclusive(lagrangian, probes, allowed, tol)
    is_flat = multipliers.is_singular | (again & probes.has_flat_direction)
    passes = ~descent.found & (again | is_conclusive)
    passes &= ~is_flat | lagrangian.has_digits(tol, _FLAT_REACH)

    bowl = lagrangian.change(probes.curvature) / extent
    optimality = jnp.maximum(
        safe_divide(residual, linear + bowl, jnp.sign(residual)),
        safe_divide(gap, linear / extent + bowl, jnp.sign(gap)),
    )
    certificate = last._replace(
        passes=passes,
        multipliers=multipliers.weights,
        bound_multipliers=pressures,
        optimality=jnp.fmin(optimality, 1),
        sizes=jnp.where(resizes, resized(probes.curvature), sizes),
        better=descent.x,
        evaluations=last.evaluations + probes.count + descent.evaluations,
    )
    matched = matched_sizes(problem, sizes, lagrangian.all_terms + probes.curvature)
    looks_again = ~again & passes & (probes.count > 0)
    looks_again &= probes.has_weak_direction | jnp.any(~held & (matched > _SAME_SIZE * sizes))
    sizes = jnp.where(looks_again, matched, certificate.sizes)
    following = Setting(sizes, pressures != 0, whiten, again | looks_again)
    return certificate, following, resizes | ~stands | looks_again


def _is_conclusive(lagrangian: Lagrangian, probes: Probes, allowed: Array, tol: Array) -> Array:
    """Whether finding no descent means that there is none, and not that rounding hides it."""
    magnitude, rounding = jnp.abs(lagrangian.level), 2 * lagrangian.rounding
    small = stationarity_tolerance(tol)
    is_zero = magnitude <= lagrangian.rise(probes.curvature, X_ROUNDING * epsilon(tol))
    # A step that promises more than is allowed has been tried, and the values have refuted it.
    reach = jnp.where(probes.gain > allowed, probe_length(tol), small)
    is_near = max_abs(safe_divide(probes.newton_step, lagrangian.sizes)) <= reach
    is_near |= probes.gain <= rounding + small * magnitude
    is_resolved = probes.unresolved_gain <= allowed + gap_tolerance(tol) * magnitude
    return is_zero | (is_near & lagrangian.has_digits(tol) & is_resolved)
