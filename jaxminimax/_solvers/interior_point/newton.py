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

from jaxminimax._core.numerics import concatenate, epsilon
from jaxminimax._core.records import Flag, Record, Scalar
from jaxminimax._solvers.interior_point.condensed import Condensed
from jaxminimax._solvers.interior_point.model import Model
from jaxminimax._sparse.kkt import KKT
from jaxminimax._sparse.matrix import SparseMatrix, SparseRows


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
    factors: Condensed | KKT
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
        eps, scale, r = epsilon(shift), model.row_scale, len(model.jacobian)
        holding = jnp.maximum(model.unit, model.curvature + shift) / eps**0.5
        if model.structure:
            firmness = model.structure.firmness(model.jacobian, model.x_scale)
            holding *= jnp.pad(firmness, (0, scale.size - r), constant_values=1)
        # An equality must also stand against the rows that the barrier has all but pinned.
        pins = ~model.leading | (jnp.sum(model.leading, dtype=jnp.int32) > 1)
        holding = jnp.maximum(holding, jnp.max(ratios * scale * scale, where=pins, initial=0))
        ratios = jnp.where(held, holding / scale / scale, ratios)
        least = shift + eps**model.tuning.least_shift * model.share
        shifts = sum(model.by_side(ratios), model.per_square(least))
        hessian, jacobian, rows = model.hessian, model.jacobian, (ratios[:r], model.leading[:r])
        if model.structure is None:
            assert not isinstance(hessian, SparseMatrix)
            factors = Condensed.factorise(hessian, shifts, jacobian, *rows, model.x_scale > 0)
            return cls(factors, ratios, shift)
        assert isinstance(jacobian, SparseRows) and isinstance(hessian, SparseMatrix | None)
        units = model.x_scale, model.unit
        kkt = KKT.factorise(model.structure, hessian, shifts, jacobian, *rows, *units)
        return cls(kkt, ratios, shift)

    @property
    def is_convex(self) -> Flag:
        return self.factors.is_positive_definite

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
        leading, ratios, factors = model.leading, self.ratios, self.factors
        # The augmented form keeps the first `kept` rows, and gives their multipliers itself.
        kept = len(model.jacobian) if isinstance(factors, KKT) else 0
        pulled = weights - q + jnp.pad((ratios * residuals)[kept:], (kept, 0))
        surplus, gradient = jnp.sum(pulled, where=leading) - total, gradient + model.pull(pulled)
        if isinstance(factors, KKT):
            assert isinstance(model.jacobian, SparseRows)
            rows = model.jacobian, ratios[:kept], leading[:kept]
            dx, dt, changes = factors.solve(*rows, gradient, surplus, residuals[:kept])
        else:
            dx, changes = factors.solve(surplus * factors.mean - gradient), q[:0]
            dt = factors.mean @ dx + surplus / jnp.sum(ratios, where=leading)
        rises = model.push(dx)
        ds = jnp.where(leading, dt, 0) - rises - residuals
        changes = concatenate([changes, -(ratios * ds)[kept:]])
        return PrimalDual(dx, dt, rises, jnp.where(model.has_slack, ds, 0), changes - q)
