"""The exact finish: Newton's step with the active rows held at their level, and no others."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool

from jaxminimax._core.loops import short_loop
from jaxminimax._core.numerics import epsilon, first_true, int32, max_abs
from jaxminimax._core.records import Flag, Integer, Record, Scalar
from jaxminimax._solvers.interior_point.model import Model
from jaxminimax._solvers.interior_point.newton import NewtonSystem, PrimalDual

# A pass of the method of multipliers gains up to half of the digits, less the square of the rows'
# condition number. So two or three are usual, and more are for float32.
_MOST_PASSES = 8
_ROUNDING_MARGIN = 4
_GRADIENT_ROUNDING = 64  # Epsilons, for a sum over the active rows.


class _Pass(Record):
    at: PrimalDual
    moved: Scalar  # By the last pass.
    count: Integer


def solve_on_active_set(
    model: Model, system: NewtonSystem, start: PrimalDual, held: Bool[Array, " duals"], needed: Flag
) -> tuple[PrimalDual, Flag]:
    """The model's minimiser on the `held` rows, and whether it is that of the whole model."""
    zeros, eps = jnp.zeros_like(start.slacks), epsilon(start.level)

    def error(at: PrimalDual) -> Scalar:
        """That which is allowed in the step: half of the digits of its last part, or rounding."""
        rounding = _ROUNDING_MARGIN * eps * model.length(at.step)
        if model.structure:  # Rounding errors add up along a chain of rows.
            rounding += eps**0.75
        return eps**0.5 * model.length(at.step - start.step) + rounding

    def going(last: _Pass) -> Flag:
        is_rough = (last.count < 2) | (last.moved > error(last.at))
        return needed & is_rough & (last.count < _MOST_PASSES)

    def refine(last: _Pass) -> _Pass:
        change = system.step(model, last.at, zeros)._replace(slacks=zeros)
        return _Pass(last.at.moved(change), model.length(change.step), last.count + 1)

    first = start._replace(slacks=zeros, weights=jnp.where(held, start.weights, 0))
    end = short_loop(going, refine, _Pass(first, zeros[0], int32(0)), _MOST_PASSES).at
    has_sign = (end.weights * model.row_scale >= -(eps**0.5) * model.unit) | model.is_equality
    solved = jnp.all(has_sign) & _is_feasible(model, end, held, error(end), _ROUNDING_MARGIN)
    return end, solved


def exchanged(
    model: Model, start: PrimalDual, end: PrimalDual, active: Bool[Array, " duals"]
) -> Bool[Array, " duals"]:
    """After a finish that failed, let go the row of most negative weight, or add the first met."""
    weights = jnp.where(active, end.weights * model.row_scale, 0)
    rises = end.residuals(model) - start.residuals(model) + start.slacks
    nearness = jnp.where(model.has_slack & ~active, rises / start.slacks, 0)
    drops = jnp.min(weights) < -(epsilon(weights) ** 0.5) * model.unit
    scores = jnp.where(drops, -weights, nearness)
    row = jnp.arange(scores.size, dtype=jnp.int32) == first_true(scores == jnp.max(scores))
    return active ^ (row & (scores > 0))


def is_stationary(model: Model, at: PrimalDual) -> Flag:
    """To rounding. A finish on too few rows falls short of it, along their flat direction."""
    gradient = model.pull(at.weights) + model.bend(at.step, jnp.zeros_like(at.level))
    terms = model.unit + model.curvature * (1 + model.length(at.step))
    terms += jnp.abs(at.weights) @ jnp.where(model.leading, 0, model.row_scale)
    return max_abs(model.x_scale * gradient) <= _GRADIENT_ROUNDING * epsilon(terms) * terms


def is_solved(model: Model, at: PrimalDual, held: Bool[Array, " duals"]) -> Flag:
    """Whether a finish from the model's own point could only chase rounding errors."""
    return is_stationary(model, at) & _is_feasible(model, at, held, 0 * at.level, margin=1)


def _is_feasible(model: Model, at: PrimalDual, held: Array, error: Scalar, margin: int) -> Flag:
    of_level = jnp.max(model.rounding, where=held & model.leading, initial=0)
    rounding = model.rounding + jnp.where(model.leading, of_level, 0)
    excess = jnp.where(held, jnp.abs(at.residuals(model)), at.residuals(model))
    allowed = margin * rounding + error * model.row_scale
    return jnp.all((excess <= allowed) | ~(held | model.has_slack))
