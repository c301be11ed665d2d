"""The interior point from which the Newton steps at a new `x` begin."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxminimax._core.numerics import safe_divide
from jaxminimax._core.records import Flag, Record, Scalar
from jaxminimax._solvers.interior_point.merit import height_of_level
from jaxminimax._solvers.interior_point.model import Model
from jaxminimax._solvers.interior_point.newton import PrimalDual

# A first slack is at least this part of its row's scale. That of a bound is less, as in IPOPT,
# since `x` has to move by it.
_FIRST_SLACK, _FIRST_DISTANCE = 0.1, 0.01
# A multiplier stays within these factors of `mu / s`, so that no row is ever quite forgotten.
_BELOW_CENTRE, _ABOVE_CENTRE = 1e-6, 1e10


class Barrier(Record):
    """What a step leaves of its primal-dual point."""

    mu: Scalar  # Zero before the first step.
    slacks: Float[Array, " duals"]  # Before the first step, any limits on how far they are raised.
    weights: Float[Array, " duals"]
    is_interior: Flag  # False at a start, and after the exact finish.

    def start(self, model: Model) -> tuple[PrimalDual, Scalar]:
        """A point with positive slacks and multipliers, and its `mu`."""
        leading, has_slack, depths = model.leading, model.has_slack, -model.values
        is_first, given = self.mu == 0, jnp.where(has_slack, self.weights, 0)
        first_mu = 1 / jnp.sum(1 / (model.tuning.first_height * model.unit + depths), where=leading)
        mu = jnp.where(is_first, first_mu, self.mu)
        # Curvature has left the rows with weight uneven. The level rises to match.
        uneven = jnp.sum(given * depths, where=leading) / jnp.sum(leading, dtype=mu.dtype)
        height = height_of_level(depths, leading, jnp.maximum(mu, uneven))

        first = jnp.where(model.is_bound, _FIRST_DISTANCE, _FIRST_SLACK).astype(mu.dtype)
        later = jnp.minimum(jnp.sqrt(mu / model.unit), _FIRST_DISTANCE) * model.row_scale
        later = jnp.minimum(later, safe_divide(mu, given, jnp.inf))
        least = jnp.where(is_first, first * model.row_scale, later)
        least = jnp.where(is_first & (self.slacks > 0), jnp.minimum(least, self.slacks), least)
        slacks = jnp.where(self.is_interior, self.slacks, jnp.maximum(jnp.abs(depths), least))
        # `x` is pushed to give a bound its slack. After a long push the other one would push back.
        most = jnp.maximum(depths, _FIRST_DISTANCE * model.row_scale)
        slacks = jnp.where(model.is_bound, jnp.minimum(slacks, most), slacks)
        slacks = jnp.where(has_slack, jnp.where(leading, height + depths, slacks), 0)

        centre = safe_divide(mu, slacks)
        lowest = jnp.where(self.is_interior, _BELOW_CENTRE * centre, centre)
        weights = jnp.clip(given, lowest, _ABOVE_CENTRE * centre)
        weights = jnp.where(model.is_equality, self.weights, weights)
        return PrimalDual(jnp.zeros_like(model.x_scale), height, model.values, slacks, weights), mu


def push_inside(model: Model, start: PrimalDual) -> Float[Array, " n"]:
    """The move that gives each bound its slack, or zeros if `x` is far enough inside."""
    lacking = start.residuals(model)
    is_near = model.is_bound & (lacking > start.slacks / 2 + 4 * model.rounding)
    return -model.pull_bounds(jnp.where(is_near, lacking, 0))
