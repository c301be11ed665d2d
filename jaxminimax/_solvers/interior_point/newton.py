"""Newton's equations for the model, condensed to the step in `x`.

    W dx + A' dy        = -(W d + A' y)
    o . dy              = 1 - o . y
    A dx - o dt + ds    = -(c + A d - o t + s)
    dy + D ds           = -q

For a slack, `D = y / s` and `q = y - target / s`. A row that is held at its level has a large `D`
and no `q`, as in the method of multipliers. One that is let go has `D = 0` and `q = y`.
"""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxminimax._core.numerics import epsilon
from jaxminimax._core.records import Record, Scalar
from jaxminimax._solvers.interior_point.condensed import Condensed
from jaxminimax._solvers.interior_point.model import Model


class PrimalDual(Record):
    """A point of the model, or a step from one."""

    step: Float[Array, " n"]  # The `d`.
    level: Scalar
    values: Float[Array, " duals"]  # `c + A d`
    slacks: Float[Array, " duals"]  # Zero for a row that has none.
    weights: Float[Array, " duals"]  # The `y`.

    def moved(self, change: Self, primal: Scalar | float = 1, dual: Array | float = 1) -> Self:
        ahead = jax.tree.map(lambda here, by: here + primal * by, self, change)
        return ahead._replace(weights=self.weights + dual * change.weights)

    def residuals(self, model: Model) -> Float[Array, " duals"]:
        """`c + A d - o t + s`."""
        return self.values - jnp.where(model.leading, self.level, 0) + self.slacks


class NewtonSystem(Record):
    condensed: Condensed
    ratios: Float[Array, " duals"]  # The `D`.
    shift: Scalar  # `W` stands for the Hessian plus `shift / x_scale^2`.

    @classmethod
    def factorise(
        cls,
        model: Model,
        ratios: Float[Array, " duals"],
        held: Bool[Array, " duals"],
        shift: Scalar,
    ) -> Self:
        # Half of the digits go to holding a row, and half are left for the curvature along it.
        eps, scale = epsilon(shift), model.row_scale
        stiffness = jnp.maximum(model.unit, model.curvature + shift) / eps**0.5
        # An equality must also stand against the rows that the barrier has all but pinned.
        pins = ~model.leading | (jnp.sum(model.leading, dtype=jnp.int32) > 1)
        pinned = jnp.max(ratios * scale * scale, where=pins, initial=0)
        stiffness = jnp.maximum(stiffness, pinned)
        ratios = jnp.where(held, stiffness / scale / scale, ratios)
        least = shift + eps * model.unit  # For a variable that no row depends on.
        shifts, r = sum(model.by_side(ratios), model.per_square(least)), len(model.jacobian)
        condensed = Condensed.factorise(
            model.hessian, shifts, model.jacobian, ratios[:r], model.leading[:r], model.x_scale > 0
        )
        return cls(condensed, ratios, shift)

    def step(self, model: Model, at: PrimalDual, q: Float[Array, " duals"]) -> PrimalDual:
        gradient = model.bend(at.step, self.shift)
        return self._solve(model, at.residuals(model), at.weights, q, gradient, total=1)

    def response(self, model: Model, errors: Float[Array, " duals"]) -> PrimalDual:
        """How a step changes if the rows are higher by `errors`."""
        zeros = jnp.zeros_like(errors)
        return self._solve(model, errors, zeros, zeros, jnp.zeros_like(model.x_scale), total=0)

    def _solve(
        self, model: Model, residuals: Array, weights: Array, q: Array, gradient: Array, total: int
    ) -> PrimalDual:
        leading, mean, ratios = model.leading, self.condensed.mean, self.ratios
        pulled = weights - q + ratios * residuals
        surplus = jnp.sum(pulled, where=leading) - total
        dx = self.condensed.solve(surplus * mean - gradient - model.pull(pulled))
        dt = mean @ dx + surplus / jnp.sum(ratios, where=leading)
        rises = model.push(dx)
        ds = jnp.where(leading, dt, 0) - rises - residuals
        return PrimalDual(dx, dt, rises, jnp.where(model.has_slack, ds, 0), -ratios * ds - q)
