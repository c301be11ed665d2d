"""Backtracking on the merit function, along an arc with a second-order correction."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxminimax._core.loops import short_loop
from jaxminimax._core.numerics import concatenate, int32, safe_divide, select
from jaxminimax._core.records import Flag, Integer, Record, Scalar
from jaxminimax._problem.flat_problem import FlatProblem
from jaxminimax._problem.iterate import Iterate
from jaxminimax._solvers.interior_point.iteration import Turn
from jaxminimax._solvers.interior_point.merit import Merit, without_barrier
from jaxminimax._solvers.interior_point.model import Model, bound_values
from jaxminimax._solvers.interior_point.newton import PrimalDual

_MARGIN = 1.5  # Of a row's price over its multiplier.
# Thousands of rows at the highest one's price would allow only tiny steps along curved constraints.
# So in a sparse problem each has its own, and the penalty is a floor at this share of their mean.
# That is the squared mean of their roots, which one multiplier without a bound hardly raises.
_SHARE_OF_MEAN = 0.01
_SUFFICIENT = 0.001  # The part of the predicted decrease that a step must achieve.
# The first half of the trials shorten the step by this factor, and the rest by its square. If all
# fail, a higher shift gives a new direction.
_TRIALS, _CUT = 8, 0.4


class Line(Record):
    """Newton's step from `start`, and the merit function that falls along it."""

    start: PrimalDual
    change: PrimalDual
    longest: Scalar  # The length that keeps the slacks positive.
    merit: Merit
    penalty: Scalar
    slope: Scalar
    rounding: Scalar
    cure: Scalar  # The share of the constraints' residuals that the whole step removes.


class Trial(Record):
    length: Scalar
    x: Float[Array, " n"]
    reached: PrimalDual
    evaluations: Integer
    found: Flag


def line_of(
    point: Iterate,
    model: Model,
    start: PrimalDual,
    turn: Turn,
    penalty: Scalar,
    row_scale: Float[Array, " duals"],
) -> Line:
    """`penalty` is the last one. It may sink again, since a high one shortens steps."""
    finishing, barrier, is_constraint = turn.finishing, turn.barrier, model.is_constraint
    start = select(finishing, without_barrier(model, start), start)
    to_finish = jax.tree.map(jnp.subtract, without_barrier(model, turn.at), start)
    change = select(finishing, to_finish, barrier.change)
    end = start.moved(change)

    before, after = (jnp.abs(at.residuals(model)) for at in (start, end))
    binds = is_constraint & (barrier.active | model.is_equality)
    matters = binds | (is_constraint & (before > 0))
    own = jnp.where(matters, _MARGIN * jnp.abs(end.weights), 0)
    needed = jnp.max(own * row_scale)
    if model.structure:
        root = safe_divide(jnp.sum(jnp.sqrt(own * row_scale)), jnp.sum(matters, dtype=own.dtype))
        needed = _SHARE_OF_MEAN * root**2
    penalty = needed + model.tuning.penalty_memory * jnp.maximum(penalty - needed, 0)
    per_unit = jnp.where(is_constraint, 1 / row_scale, 0)
    merit = Merit(jnp.where(finishing, 0, barrier.target), jnp.maximum(own, penalty * per_unit))

    removed, logs = per_unit @ (before - after), jnp.sum(safe_divide(change.slacks, start.slacks))
    slope = change.level - merit.mu * logs - merit.prices @ (before - after)
    exposure = jnp.abs(start.weights) + jnp.where(binds, merit.prices, 0)
    return Line(
        start=start,
        change=change,
        longest=jnp.where(finishing, 1, barrier.primal_length),
        merit=merit,
        penalty=penalty,
        slope=jnp.minimum(slope, 0),
        rounding=point.negligible(2 * exposure @ model.rounding),
        cure=safe_divide(removed, per_unit @ before, 1),
    )


def search(
    problem: FlatProblem,
    point: Iterate,
    model: Model,
    turn: Turn,
    line: Line,
    end: Float[Array, " n"],
    is_first: Flag,
    needed: Flag,
) -> Trial:
    """Try `x + t d`, and then `x + t d + t^2 e`, for the same `t` if that promises to pass.

    `end` is `x + d`, exactly on the bounds that hold it.
    """
    r, merit, start, step = point.values.size, line.merit, line.start, line.change.step

    def passes(reached: PrimalDual, length: Array) -> Flag:
        allowed = _SUFFICIENT * length * line.slope + line.rounding
        return merit.change(model, start, reached) <= allowed

    def attempt(last: Trial) -> Trial:
        length, x = last.length, last.x
        bounds = jnp.where(model.is_bound[r:], bound_values(problem, x), -1)
        values = concatenate([model.values[:r] + (problem.evaluate(x) - point.values), bounds])
        reached = merit.settled(model, start.moved(line.change, length)._replace(values=values))
        found = jnp.all(jnp.isfinite(values)) & passes(reached, length)

        def next_trial() -> tuple[Scalar, Array]:
            errors = values - model.values - model.push(x - point.x)
            assert turn.system is not None
            correction = turn.system.response(model, errors)
            is_small = model.length(correction.step) < length * model.length(step)
            expected = merit.settled(model, reached._replace(values=values + correction.values))
            again = is_small & (last.evaluations == 0) & passes(expected, length)
            cut = jnp.where(last.evaluations < _TRIALS // 2, _CUT, _CUT**2).astype(x.dtype)
            part = jnp.where(again, 1, cut)
            arc = jnp.where(is_small, part**2 * correction.step, 0)
            return part * length, problem.clip(point.x + part * length * step + arc)

        next_length, next_x = lax.cond(found, lambda: (length, x), next_trial)
        return Trial(next_length, next_x, reached, last.evaluations + 1, found)

    tuning = model.tuning
    radius = jnp.where(is_first, tuning.first_radius, tuning.radius).astype(step.dtype)
    is_cold = is_first & ~turn.finishing & model.has_equalities
    shortest = jnp.where(is_cold, tuning.first_cut * line.longest, 0)
    length = jnp.minimum(line.longest, safe_divide(radius, model.length(step), 1))
    x = problem.clip(jnp.where(length == 1, end, point.x + length * step))
    needed &= jnp.all(jnp.isfinite(x))

    def going(last: Trial) -> Flag:
        return needed & ~last.found & (last.evaluations < _TRIALS) & (last.length >= shortest)

    first = Trial(length, jnp.where(needed, x, point.x), start, int32(0), jnp.array(False))
    return short_loop(going, attempt, first, _TRIALS)
