"""The barrier function with an exact penalty, by which a step is judged.

    merit = t - mu sum log s + sum price |c + s|

The last sum runs over the rows that do not lead. At a trial point, the level is the one that
minimises the merit, and each slack is the better of its predicted and its true value.
"""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxminimax._core.numerics import safe_divide
from jaxminimax._core.records import Record, Scalar
from jaxminimax._solvers.interior_point.model import Model
from jaxminimax._solvers.interior_point.newton import PrimalDual

_LEVEL_ITERATIONS = 4  # The equation for the level is nearly linear.


class Merit(Record):
    mu: Scalar  # Zero for the exact finish.
    prices: Float[Array, " duals"]  # Zero for a row that leads or takes no part.

    def change(self, model: Model, start: PrimalDual, end: PrimalDual) -> Scalar:
        logs = jnp.log(safe_divide(end.slacks, start.slacks, 1))
        barrier = jnp.where(self.mu > 0, self.mu * jnp.sum(logs), 0)
        violations = jnp.abs(end.residuals(model)) - jnp.abs(start.residuals(model))
        return end.level - start.level - barrier + self.prices @ violations

    def settled(self, model: Model, trial: PrimalDual) -> PrimalDual:
        """`trial`, with the level and the slacks that suit its `values`."""
        room, predicted = -trial.values, trial.slacks
        cost = self.mu * jnp.log(jnp.where(model.has_slack & (room > 0), predicted / room, 1))
        is_better = (room > 0) & (cost <= self.prices * jnp.abs(predicted - room))
        slacks = jnp.where(self.mu > 0, jnp.where(is_better, room, predicted), jnp.maximum(room, 0))
        top = jnp.max(trial.values, where=model.leading, initial=-jnp.inf)
        height = height_of_level(top - trial.values, model.leading, self.mu)
        slacks = jnp.where(model.leading, top - trial.values + height, slacks)
        return trial._replace(level=top + height, slacks=jnp.where(model.has_slack, slacks, 0))


def without_barrier(model: Model, trial: PrimalDual) -> PrimalDual:
    """`Merit.settled` for a `mu` of zero, which needs no logarithm and no iteration."""
    top = jnp.max(trial.values, where=model.leading, initial=-jnp.inf)
    slacks = jnp.maximum(jnp.where(model.leading, top, 0) - trial.values, 0)
    return trial._replace(level=top, slacks=jnp.where(model.has_slack, slacks, 0))


def height_of_level(depths: Float[Array, " k"], leading: Bool[Array, " k"], mu: Scalar) -> Scalar:
    """The `u` with `sum mu / (u + depths) = 1`. Newton's method on the reciprocal rises to it."""
    height = mu
    for _ in range(_LEVEL_ITERATIONS):
        weights = jnp.where(leading, safe_divide(mu, height + depths), 0)
        total = jnp.sum(weights)
        height += safe_divide(mu * total * (total - 1), weights @ weights)
    return height
