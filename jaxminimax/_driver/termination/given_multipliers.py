"""The multipliers of a problem with matrices, which are the solver's.

They are semidefinite by construction. Those of least residual on the reduced problem need not be.
"""

from typing import Self, TypeAlias

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxminimax._core.numerics import first_true
from jaxminimax._core.records import Flag, Integer, Record
from jaxminimax._driver.termination.multipliers import Multipliers
from jaxminimax._problem.flat_problem import FlatProblem
from jaxminimax._problem.iterate import Iterate
from jaxminimax._sensitivity.null_space import RowSpace


class GivenMultipliers(Record):
    """With the null space of the rows that have one and of the equalities, as in `Multipliers`."""

    weights: Float[Array, " r"]
    scale: Float[Array, " n"]
    is_held: Bool[Array, " r"]
    leading: Bool[Array, " r"]
    reference: Integer  # The leading row against which the others count.
    space: RowSpace

    @classmethod
    def of(
        cls,
        problem: FlatProblem,
        point: Iterate,
        leading: Bool[Array, " r"],
        scale: Float[Array, " n"],
        guess: Float[Array, " r"],
    ) -> Self:
        """If no leading row has weight, all are NaN, and no point passes."""
        numbers = jnp.arange(guess.size, dtype=jnp.int32)
        weights = jnp.where(leading | ~point.is_objective, guess, 0)
        weights /= jnp.sum(weights, where=leading)
        is_equality = numbers >= problem.p + problem.inequalities
        is_equality &= (numbers < guess.size - problem.equalities) & (
            leading[0] | (point.values == 0)
        )
        reference = first_true(leading & (weights > 0))
        leading &= weights > 0
        is_held = (weights > 0) | is_equality
        rows = point.jacobian - jnp.where(leading[:, None], point.jacobian[reference][None, :], 0)
        rows = jnp.where(is_held[:, None] & jnp.isfinite(rows), rows, 0)
        return cls(weights, scale, is_held, leading, reference, RowSpace.of(rows, scale)[0])

    @property
    def is_ill_conditioned(self) -> Flag:
        return jnp.array(False)

    is_singular = is_ill_conditioned  # `RowSpace` has dropped the dependent rows.

    @property
    def null_dimension(self) -> Integer:
        rank = jnp.sum(jnp.any(self.space.basis != 0, axis=1), dtype=jnp.int32)
        return jnp.sum(self.scale > 0, dtype=jnp.int32) - rank

    def project(self, vector: Float[Array, " n"]) -> Float[Array, " n"]:
        return self.space.project(jnp.where(self.scale > 0, vector, 0))

    def correction(self, changes: Float[Array, " r"]) -> Float[Array, " n"]:
        changes -= jnp.where(self.leading, changes[self.reference], 0)
        changes = jnp.where(self.is_held, self.space.row_factors * changes, 0)
        return -self.scale * self.space.range_step(changes)


AnyMultipliers: TypeAlias = Multipliers | GivenMultipliers
