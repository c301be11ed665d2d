"""A matrix whose pattern is known when it is traced."""

from dataclasses import dataclass
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float
from scipy.sparse import csr_array

from jaxminimax._core.records import Record, static
from jaxminimax._core.repeated_rows import RepeatedRows

PLACE = np.uint32  # Of tables of indices. Without a sign, only one end needs clipping.
_GATHER = lax.GatherDimensionNumbers((), (0,), (0,))
_SCATTER = lax.ScatterDimensionNumbers((), (0,), (0,))
_IN_BOUNDS = lax.GatherScatterMode.CLIP  # A scatter in any other mode tests each place.


def take(values: Array, places: Any) -> Array:
    """`values[places]`, with no test of the places."""
    return lax.gather(values, _as_indices(places), _GATHER, (1,), mode=_IN_BOUNDS)


def add_at(totals: Array, places: Any, values: Array) -> Array:
    """`totals.at[places].add(values)`, likewise."""
    return lax.scatter_add(
        totals, _as_indices(places).reshape(-1, 1), values.ravel(), _SCATTER, mode=_IN_BOUNDS
    )


def _as_indices(places: Any) -> Array:
    """Reshaped in NumPy, a table would be a new constant of the program at each use."""
    return lax.expand_dims(places, [places.ndim])


@dataclass(frozen=True, eq=False)
class Pattern:
    """The places of the entries, row by row."""

    shape: tuple[int, int]
    rows: np.ndarray
    columns: np.ndarray

    @classmethod
    def of(cls, matrix: csr_array) -> Self:
        entries = matrix.tocoo()
        return cls(matrix.shape, entries.row.astype(PLACE), entries.col.astype(PLACE))

    def __hash__(self) -> int:
        return hash((self.shape, self.rows.size))

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Pattern)
            and self.shape == other.shape
            and np.array_equal(self.rows, other.rows)
            and np.array_equal(self.columns, other.columns)
        )


class SparseMatrix(Record):
    entries: Float[Array, " entries"]
    pattern: Pattern = static()

    @property
    def dtype(self) -> Any:
        return self.entries.dtype

    def __abs__(self) -> Self:
        return self._replace(entries=abs(self.entries))

    def __matmul__(self, vector: Float[Array, " columns"]) -> Float[Array, " rows"]:
        terms = self.entries * take(vector, self.pattern.columns)
        return add_at(self._zeros(0), self.pattern.rows, terms)

    def __rmatmul__(self, vector: Float[Array, " rows"]) -> Float[Array, " columns"]:
        terms = self.entries * take(vector, self.pattern.rows)
        return add_at(self._zeros(1), self.pattern.columns, terms)

    def scaled(self, rows: Float[Array, " rows"], columns: Float[Array, " columns"]) -> Self:
        factors = take(rows, self.pattern.rows) * take(columns, self.pattern.columns)
        return self._replace(entries=factors * self.entries)

    def maxima(self, axis: int, factors: Float[Array, " along"]) -> Float[Array, " across"]:
        """The largest magnitudes along `axis`, after multiplying by `factors` along it."""
        places = self.pattern.rows, self.pattern.columns
        terms = abs(self.entries * take(factors, places[axis]))
        across = _as_indices(places[1 - axis])
        return lax.scatter_max(self._zeros(1 - axis), across, terms, _SCATTER, mode=_IN_BOUNDS)

    def _zeros(self, axis: int) -> Array:
        return jnp.zeros(self.pattern.shape[axis], self.dtype)


class SparseRows(RepeatedRows):
    """Repeated rows whose distinct ones are the rows of a sparse matrix."""

    distinct: SparseMatrix  # type: ignore[assignment]

    def __matmul__(self, vector: Float[Array, " n"]) -> Float[Array, " r"]:
        return self._spread(self._entries @ (self.scale * vector))

    def __rmatmul__(self, weights: Float[Array, " r"]) -> Float[Array, " n"]:
        return self.scale * (self.collect(self.factors * weights) @ self._entries)

    def row_maxima(self) -> Float[Array, " r"]:
        return abs(self._spread(self.distinct.maxima(1, self.scale)))

    def column_maxima(self) -> Float[Array, " n"]:
        return abs(self.scale) * self.distinct.maxima(0, self._largest_factors)
