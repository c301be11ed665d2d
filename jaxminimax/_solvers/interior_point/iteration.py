"""The factorisations that one point takes, as the turns of one loop.

A turn tries the exact finish or takes a barrier step. If its matrix is not positive definite, it
only raises the shift. A step ends the loop, unless the model is exact. That one is solved to the
end, and if it turns out infeasible, unbounded or not convex, the loop starts over as for any other.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxminimax._core.loops import short_loop, while_loop
from jaxminimax._core.numerics import epsilon, int32, max_abs, safe_divide, select, unread
from jaxminimax._core.records import Flag, Integer, Record, Scalar
from jaxminimax._solvers.interior_point.finish import (
    exchanged,
    is_solved,
    is_stationary,
    solve_on_active_set,
)
from jaxminimax._solvers.interior_point.model import Model
from jaxminimax._solvers.interior_point.newton import NewtonSystem, PrimalDual
from jaxminimax._solvers.interior_point.path_following import BarrierStep, barrier_step

_SHIFTS = 5  # That a barrier step may try. The last is sure to be enough.
_SHIFT_GROWTH = 3  # At least.
_EXACT_TURNS = 80  # A convex model takes 5 to 40.
_JAMMED = 1e-4  # Steps no longer than this show that an exact model is infeasible.
_EXCHANGES = 8  # Each costs as much as a barrier step.
_BLOCK = 4


class Turn(Record):
    at: PrimalDual
    barrier: BarrierStep  # The latest, which has been taken only if the model `is_exact`.
    system: NewtonSystem | None
    shift: Scalar
    finishing: Flag  # Whether the next turn tries the finish; at the end, whether that succeeded.
    is_exact: Flag
    left: Integer  # Turns.
    exchanges: Integer
    done: Flag


class Guess(Record):
    """What the last point left for the exact finish."""

    active: Bool[Array, " duals"]
    weights: Float[Array, " duals"]
    is_clear: Flag


def iterate(
    model: Model,
    start: PrimalDual,
    guess: Guess,
    shift: Scalar,
    smoothing: Scalar | None,
    is_exact: Flag | None,
    needed: Flag | bool,
) -> Turn:
    """Find a step from `start`. `is_exact` is None if the model cannot be."""
    no, zero = jnp.array(False), jnp.zeros_like(shift)
    exact = no if is_exact is None else is_exact

    def turn(last: Turn) -> Turn:
        held = model.is_equality | (last.finishing & last.barrier.active)
        ratios = jnp.where(last.finishing, 0, safe_divide(last.at.weights, last.at.slacks))
        system = NewtonSystem.factorise(model, ratios, held, last.shift)
        # Under `vmap`, every lane runs both branches.
        finishes = last.finishing & going(last) & (system.is_convex | last.is_exact)
        last = last._replace(system=None, left=last.left - 1)  # A conditional would copy it.

        def finish() -> Turn:
            end, solved = solve_on_active_set(model, system, last.at, held, finishes)
            solved &= system.is_convex
            if is_exact is not None:
                solved &= ~last.is_exact | is_stationary(model, end)
                return select(solved, _finished(last, end), _after_exact_failure(model, last, end))
            return select(solved, _finished(last, end), last._replace(finishing=no))

        def follow() -> Turn:
            step = barrier_step(model, system, last.at, smoothing, last.is_exact)
            once = _after_one_step(model, last, step, system.is_convex)
            if is_exact is None:
                return once
            ahead, fails = _after_exact_step(model, last, step, system.is_convex, smoothing)
            afresh = last._replace(at=start, shift=shift, is_exact=no, left=int32(_SHIFTS))
            afresh = afresh._replace(barrier=first.barrier)
            return select(last.is_exact, select(fails, afresh, ahead), once)

        after = follow() if smoothing is not None else lax.cond(last.finishing, finish, follow)
        return after._replace(system=system)

    solved, there = no, start
    if is_exact is not None and smoothing is None:
        held = guess.active | model.is_equality
        weights, zeros = jnp.where(held, guess.weights, 0), jnp.zeros_like(start.slacks)
        there = start._replace(level=zero, slacks=zeros, weights=weights)
        solved = exact & guess.is_clear & is_solved(model, there, held)
    system = jax.eval_shape(NewtonSystem.factorise, model, start.weights, guess.active, shift)
    nothing = jax.tree.map(jnp.zeros_like, start)
    first = Turn(
        at=select(solved, there, start),
        barrier=BarrierStep(nothing, zero, zero, zero, zero + 1, guess.active, no),
        system=jax.tree.map(unread, system),
        shift=jnp.where(exact, 0, shift),
        finishing=guess.is_clear,
        is_exact=exact,
        left=jnp.where(exact, int32(_EXACT_TURNS), _SHIFTS + int32(guess.is_clear)),
        exchanges=int32(0),
        done=solved | jnp.logical_not(needed),
    )

    def going(last: Turn) -> Flag:
        return ~last.done & (last.left > 0)

    if is_exact is None:
        return short_loop(going, turn, first, _SHIFTS + 1)
    return while_loop(going, turn, first, _BLOCK)


def _finished(last: Turn, end: PrimalDual) -> Turn:
    return last._replace(at=end, done=jnp.array(True))


def _after_exact_failure(model: Model, last: Turn, end: PrimalDual) -> Turn:
    """Where rounding keeps the barrier from telling more, exchange rows instead."""
    gap, eps = last.barrier.gap, epsilon(last.shift)
    again = last.is_exact & (gap < eps**0.75) & (last.exchanges < _EXCHANGES)
    active = exchanged(model, last.at, end, last.barrier.active)
    return last._replace(
        barrier=last.barrier._replace(active=jnp.where(again, active, last.barrier.active)),
        finishing=again,
        exchanges=last.exchanges + int32(again),
        done=~again & (gap <= eps),
    )


def _after_one_step(model: Model, last: Turn, step: BarrierStep, is_convex: Flag) -> Turn:
    """End the loop, or raise the shift by ever larger factors to one that is surely enough."""
    half_digits = epsilon(last.shift) ** 0.5
    # With no pivoting, a sparse factorisation may lose more digits.
    of_rounding = half_digits**0.5 if model.structure else half_digits
    enough = 2 * model.curvature + of_rounding * model.unit
    # A sparse problem's flattest directions can have a curvature far below the greatest.
    first = jnp.maximum(model.share, half_digits * enough) if model.structure else enough
    low = jnp.maximum(last.shift, half_digits * first)
    growth = (enough / low) ** (0.5 ** (last.left - 1).astype(low.dtype))
    return last._replace(
        barrier=select(is_convex, step, last.barrier),
        shift=jnp.where(is_convex, last.shift, low * jnp.maximum(growth, _SHIFT_GROWTH)),
        done=is_convex,
    )


def _after_exact_step(
    model: Model, last: Turn, step: BarrierStep, is_convex: Flag, smoothing: Scalar | None
) -> tuple[Turn, Flag]:
    """Take the step. Also: whether the model has no solution that this loop can find."""
    ahead, eps = step.taken(last.at), epsilon(step.gap)
    lengths = jnp.stack([step.primal_length, step.dual_length])
    if smoothing is None:
        finishing, arrived = step.is_clear | (step.gap <= eps), jnp.array(False)
    else:
        errors = jnp.where(model.has_slack, ahead.slacks * ahead.weights - smoothing, 0)
        finishing = jnp.array(False)
        arrived = (jnp.min(lengths) == 1) & (max_abs(errors) <= eps**0.5 * smoothing)
    is_sound = (model.length(ahead.step) < 1 / eps) & (jnp.max(lengths) > _JAMMED) & (last.left > 1)
    is_sound &= is_convex
    # Trouble at a small gap is rounding, and the last point is the best that can be had.
    gives_up = ~is_sound & (last.barrier.gap < eps**0.25)
    going = last._replace(at=ahead, barrier=step, finishing=finishing, done=arrived)
    return select(is_sound, going, last._replace(done=gives_up)), ~is_sound & ~gives_up
