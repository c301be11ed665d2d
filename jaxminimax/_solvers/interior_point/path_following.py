"""One predictor-corrector step towards the central path (Mehrotra, 1992)."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxminimax._core.loops import short_loop
from jaxminimax._core.numerics import epsilon, int32, safe_divide, unread
from jaxminimax._core.records import Flag, Record, Scalar
from jaxminimax._solvers.interior_point.model import Model
from jaxminimax._solvers.interior_point.newton import NewtonSystem, PrimalDual

_TO_BOUNDARY = 0.995  # The part of the way to zero that a slack or a multiplier may go.
# Unless the model is exact, the gap keeps this share of itself, and of what the step's curvature
# gains. A barrier that vanishes far from the solution would leave only short steps.
_LEAST_SIGMA, _SHARE_OF_GAIN = 0.01, 0.05
# In a sparse problem it also keeps this multiple of the priced residuals that a blocked predictor
# leaves. Thousands of slacks would otherwise reach zero long before the constraints are met.
_PER_RESIDUAL = 3
_CLEAR = 0.4  # A row is in doubt if its indicator is no closer than this to zero or to one.
# A weakly active row stays in doubt, so the finish is also tried at a gap below `eps` to this
# power, and below this limit.
_SMALL_GAP_POWER, _SMALL_GAP = 0.4, 1e-4


class BarrierStep(Record):
    change: PrimalDual  # Newton's whole step.
    primal_length: Scalar
    dual_length: Scalar
    target: Scalar  # The `mu` that it aims at.
    gap: Scalar  # `s . y` after it, over the model's scale.
    active: Bool[Array, " duals"]  # The rows whose slack falls faster than their multiplier.
    is_clear: Flag  # Whether those are worth trying as the active set.

    def taken(self, start: PrimalDual) -> PrimalDual:
        return start.moved(self.change, self.primal_length, self.dual_length)


def barrier_step(
    model: Model, system: NewtonSystem, at: PrimalDual, smoothing: Scalar | None, is_exact: Flag
) -> BarrierStep:
    s, y, has_slack, eps = at.slacks, at.weights, model.has_slack, epsilon(at.level)

    def aim(affine: PrimalDual) -> tuple[Scalar, Array]:
        return _aim(model, at, affine, system.shift, smoothing, is_exact)

    def solve(state: tuple) -> tuple:
        turn, _, affine, target, q = state
        change = system.step(model, at, q)
        aimed = lax.cond(turn == 0, lambda: (change, *aim(change)), lambda: (affine, target, q))
        return turn + 1, change, *aimed

    def going(state: tuple) -> Flag:
        return system.is_convex & (state[0] < 2)  # Otherwise the step is not used.

    to_zero = jnp.where(has_slack, y, 0)
    if model.structure:  # As a loop, since each sparse solve takes seconds to compile.
        first: tuple = int32(0), *jax.tree.map(unread, (at, at, at.level)), to_zero
        _, change, affine, target, _ = short_loop(going, solve, first, 2)
    else:
        affine = system.step(model, at, to_zero)
        target, q = aim(affine)
        change = system.step(model, at, q)
        if model.has_equalities:  # A second pass of the method of multipliers.
            change = system.step(model, at, jnp.where(has_slack, q, -change.weights))
    primal, dual = _lengths(model, at, change, _TO_BOUNDARY)
    shorter = jnp.minimum(primal, dual)
    if model.hessian is not None:
        primal, dual = jnp.where(is_exact, shorter, primal), jnp.where(is_exact, shorter, dual)
    gap = _gap(model, at.moved(change, primal, dual)) / (model.unit + model.curvature)

    # Tapia's indicator tends to one for an active row, and to zero for an inactive one.
    indicator = safe_divide(-affine.slacks, s)
    doubts = jnp.minimum(jnp.abs(indicator), jnp.abs(1 - indicator))
    doubt = jnp.max(doubts, where=has_slack, initial=0)
    is_clear = (doubt < _CLEAR) | (
        (shorter > 1 / 2) & (gap < min(eps**_SMALL_GAP_POWER, _SMALL_GAP))
    )
    active = has_slack & (safe_divide(change.slacks, s) < safe_divide(change.weights, y))
    return BarrierStep(change, primal, dual, target, gap, active, is_clear & (smoothing is None))


def _aim(
    model: Model,
    at: PrimalDual,
    affine: PrimalDual,
    shift: Scalar,
    smoothing: Scalar | None,
    is_exact: Flag,
) -> tuple[Scalar, Float[Array, " duals"]]:
    """The target `mu = sigma s.y / count`, but not below `smoothing`, and Newton's `q` for it."""
    s, y, has_slack, eps = at.slacks, at.weights, model.has_slack, epsilon(at.level)
    reach = _lengths(model, at, affine, 1)
    reached, gap = at.moved(affine, *reach), _gap(model, at)
    wanted = gap * jnp.clip(_gap(model, reached) / gap, 0, 1) ** 3
    floor = _SHARE_OF_GAIN * jnp.abs(affine.step @ model.bend(affine.step, shift))
    if model.structure:
        priced = jnp.sum(jnp.abs(y * at.residuals(model)), where=model.is_constraint)
        floor += _PER_RESIDUAL * (1 - reach[0]) * priced
    floor = jnp.clip(floor, _LEAST_SIGMA * gap, gap)
    # The errors of a sparse problem's many equalities mostly cancel. And a row whose slack must be
    # below its rounding adds only its own gap, or `mu` and its multiplier would raise each other.
    errors = jnp.minimum(model.rounding, s) if model.structure else model.rounding
    floor = jnp.maximum(floor, jnp.abs(y) @ errors if smoothing is None else 0)
    wanted = jnp.where(is_exact, wanted, jnp.maximum(wanted, floor))
    least = eps**2 * model.unit if smoothing is None else smoothing
    target = jnp.maximum(wanted / jnp.sum(has_slack, dtype=gap.dtype), least)

    # The corrector may spoil descent, so in full it is only for a step that needs no search. A
    # sparse problem needs it against its many blocking rows, as far as the predictor gets.
    share = jnp.minimum(*reach) if model.structure else is_exact.astype(gap.dtype)
    corrects = (share > 0) & ((target > least) | (smoothing is None))
    corrector = jnp.where(corrects, share * affine.slacks * affine.weights, 0)
    return target, jnp.where(has_slack, y + safe_divide(corrector - target, s), 0)


def _gap(model: Model, at: PrimalDual) -> Scalar:
    return jnp.sum(at.slacks * at.weights, where=model.has_slack)


def _lengths(model: Model, at: PrimalDual, change: PrimalDual, part: float) -> tuple[Array, Array]:
    def longest(here: Float[Array, " duals"], by: Float[Array, " duals"]) -> Array:
        return part / jnp.max(-by / here, where=model.has_slack, initial=part)

    return longest(at.slacks, change.slacks), longest(at.weights, change.weights)
