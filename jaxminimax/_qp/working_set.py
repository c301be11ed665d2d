"""The working set: a few independent rows and their pseudo-inverse, in arrays of fixed shape.

Row `i` of `inverse` is the gradient of member `i`'s barycentric coordinate, as a function of the
point `rows.T @ y`. These gradients sum to zero over each simplex. The level that a simplex's
members share therefore drops out of every product with `inverse`, no member has to serve as a
reference, and adding or dropping one is a rank-one update. No Gram matrix is formed, which would
square the condition number.
"""

from typing import Self

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxminimax._core.numerics import epsilon, first_true, safe_divide
from jaxminimax._core.records import Flag, Integer, Record, Scalar
from jaxminimax._core.repeated_rows import RepeatedRows
from jaxminimax._qp.subproblem import Subproblem


class RowProjection(Record):
    """A row as `coordinates @ working rows + residual`, the residual normal to their hull."""

    coordinates: Float[Array, " slots"]
    residual: Float[Array, " k"]
    rounding: Scalar  # A residual shorter than this is rounding error.


class WorkingSet(Record):
    indices: Int[Array, " slots"]  # Row numbers; -1 in an empty slot.
    weights: Float[Array, " slots"]
    inverse: Float[Array, "slots k"]

    @property
    def slots(self) -> Int[Array, " slots"]:
        return jnp.arange(self.indices.size, dtype=jnp.int32)

    def gather(self, table: Float[Array, "duals ..."] | RepeatedRows) -> Float[Array, "slots ..."]:
        """The members' entries of `table`, and zeros in the empty slots."""
        if isinstance(table, RepeatedRows):
            return jnp.where(self.indices[:, None] >= 0, table[self.indices], 0)
        return table.at[self.indices].get(mode="fill", fill_value=0, wrap_negative_indices=False)

    def rows_of(self, subproblem: Subproblem) -> Float[Array, "slots k"]:
        """The members' rows. An empty slot repeats one, to which `inverse` gives no weight."""
        members = jnp.where(self.indices >= 0, self.indices, jnp.max(self.indices))
        if isinstance(subproblem.rows, RepeatedRows):
            return subproblem.rows[members]
        return subproblem.rows.at[members].get(mode="clip", wrap_negative_indices=False)

    def scatter_weights(self, rows: int) -> Float[Array, " {rows}"]:
        """The weight of each of the `rows`."""
        places = jnp.zeros(rows, self.weights.dtype).at[self.indices]
        return places.add(self.weights, mode="drop", wrap_negative_indices=False)

    def normalised(self, subproblem: Subproblem) -> Self:
        """Make the weights sum to one on each simplex."""
        weights = self.weights
        for inside in subproblem.membership(self.indices):
            weights = jnp.where(inside, weights / jnp.sum(self.weights, where=inside), weights)
        return self._replace(weights=weights)

    def same_simplex(self, subproblem: Subproblem, row: Integer) -> Bool[Array, " slots"]:
        """Which slots hold a member of the simplex that `row` belongs to."""
        pairs = zip(subproblem.membership(self.indices), subproblem.membership(row), strict=True)
        return jnp.any(jnp.stack([members & inside for members, inside in pairs]), axis=0)

    def newton_step(
        self, excess: Float[Array, " slots"]
    ) -> tuple["WorkingSet", Float[Array, " k"], Flag, Integer]:
        """Move the weights to the dual's optimum on this set, or until one of them reaches zero.

        `excess` is how far each member lies above its level. Also returns the change of `z` over
        the full step, whether a weight blocked it, and the slot of that weight.
        """
        shift = excess @ self.inverse
        change = self.inverse @ shift
        lengths = safe_divide(self.weights, -change, jnp.inf)
        shortest = jnp.min(lengths)
        length = jnp.minimum(shortest, 1)
        moved = self._replace(weights=jnp.maximum(self.weights + length * change, 0))
        return moved, -shift, length < 1, first_true(lengths == shortest)

    def project(
        self, subproblem: Subproblem, norms: Float[Array, " duals"], row: Integer
    ) -> RowProjection:
        rows = self.rows_of(subproblem)
        origin = jnp.where(self.same_simplex(subproblem, row), self.weights, 0)
        origin = safe_divide(origin, jnp.sum(origin))
        shift = self.inverse @ (subproblem.rows[row] - origin @ rows)
        coordinates = origin + shift
        residual = subproblem.rows[row] - coordinates @ rows
        # Projecting again, from the other side, keeps `inverse` accurate on ill-conditioned sets.
        residual -= (rows @ residual) @ self.inverse
        size = norms[row] + jnp.sum((origin + jnp.abs(coordinates)) * self.gather(norms))
        return RowProjection(coordinates, residual, 8 * epsilon(rows) * size)

    def add(self, row: Integer, weight: Scalar, projection: RowProjection, wanted: Flag) -> Self:
        """Put `row` in the first empty slot, if `wanted`. A zero residual changes no other row."""
        here, residual = wanted & (self.slots == first_true(self.indices < 0)), projection.residual
        normal = jnp.where(wanted, safe_divide(residual, jnp.sum(residual**2)), 0)
        return self._replace(
            indices=jnp.where(here, row, self.indices),
            weights=jnp.where(here, weight, self.weights),
            inverse=self.inverse + jnp.outer(jnp.where(here, 1, -projection.coordinates), normal),
        )

    def drop(
        self, slot: Integer, projection: RowProjection, wanted: Flag
    ) -> tuple["WorkingSet", RowProjection]:
        """Empty `slot`, if `wanted`, and carry `projection` over to the smaller set."""
        here = wanted & (self.slots == slot)
        leaving = self.inverse[slot]
        normal = jnp.where(wanted, safe_divide(leaving, jnp.sum(leaving**2)), 0)
        overlap = self.inverse @ normal
        smaller = self._replace(
            indices=jnp.where(here, -1, self.indices),
            weights=jnp.where(here, 0, self.weights),
            inverse=jnp.where(here[:, None], 0, self.inverse - jnp.outer(overlap, leaving)),
        )
        share = projection.coordinates[slot]
        return smaller, projection._replace(
            coordinates=jnp.where(here, 0, projection.coordinates - share * overlap),
            residual=projection.residual + share * normal,
        )
