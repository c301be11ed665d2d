"""What is left of the barrier at a sparse solution whose active set was not found exactly.

Among thousands of rows some are all but active. If one is let go, `x` may be left with a direction
of next to no curvature, and its derivative with a large error along it. So every inactive row and
bound keeps the barrier's curvature `mu / slack^2`, where `mu` is the largest product of a
multiplier and its slack. After the exact finish that is zero.
"""

from typing import Self

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxminimax._core.numerics import epsilon, safe_divide
from jaxminimax._core.records import Record, Scalar
from jaxminimax._problem.central_path import has_slack
from jaxminimax._problem.flat_problem import FlatProblem
from jaxminimax._problem.iterate import CompactIterate, KKTPoint

_ROUNDING = 4  # Estimated rounding errors in a slack that is zero.


class SoftRows(Record):
    ratios: Float[Array, " r"]
    shifts: Float[Array, " n"]  # Those of the bounds.
    mu: Scalar

    @classmethod
    def at(
        cls, problem: FlatProblem, found: KKTPoint, point: CompactIterate, held: Bool[Array, " r"]
    ) -> Self:
        x, pressures, counts = found.x, found.bound_multipliers, has_slack(problem) & point.counts
        below, above, slacks = x - problem.lower, problem.upper - x, -point.offsets
        of_level = jnp.max(point.rounding, where=held & point.is_objective, initial=0)
        noise = _ROUNDING * (point.rounding + jnp.where(point.is_objective, of_level, 0))
        distances = jnp.where(pressures > 0, above, below) - _ROUNDING * epsilon(x) * jnp.abs(x)
        mu = jnp.maximum(
            jnp.max(found.multipliers * (slacks - noise), where=counts, initial=0),
            jnp.max(jnp.abs(pressures) * distances, where=pressures != 0, initial=0),
        )
        # Below half of a variable's share of the digits, a multiplier is no better than a guess.
        influences = found.multipliers * point.row_maxima(found.x_scale)
        unit = jnp.sum(influences, where=point.is_objective)
        mu = jnp.where(mu > 0, jnp.maximum(mu, epsilon(x) ** 0.5 * unit / x.size), 0)
        ratios = jnp.where(counts & ~held, safe_divide(mu, jnp.maximum(slacks, noise) ** 2), 0)
        return cls(ratios, safe_divide(mu, below**2) + safe_divide(mu, above**2), mu)

    def energy(self, rises: Float[Array, " r"], step: Float[Array, " n"]) -> Scalar:
        """The term that this adds to the Lagrangian, for rows that rise so against their level."""
        return (jnp.sum(self.ratios * rises**2) + jnp.sum(self.shifts * step**2)) / 2
