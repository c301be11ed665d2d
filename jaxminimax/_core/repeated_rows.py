"""A matrix whose rows are multiples of fewer distinct ones, such as those of `f` and `-f`."""

from functools import reduce
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, Shaped

from jaxminimax._core.numerics import concatenate, max_abs
from jaxminimax._core.records import Record, static

Spans = tuple[tuple[int, int], ...]  # The ranges of distinct rows that stand one below another.
_MOST_COPIED = 2**18  # Entries of a copy that stays in a processor's cache.


def spread(distinct: Shaped[Array, " k"], spans: Spans) -> Shaped[Array, " r"]:
    return concatenate([distinct[start:stop] for start, stop in spans])


class RepeatedRows(Record):
    """`diag(factors) @ spread(distinct.T) @ diag(scale)`, with an array's products and `abs`."""

    distinct: Float[Array, "n k"]  # Transposed, since XLA forms a Gram matrix faster from that.
    factors: Float[Array, " r"]
    scale: Float[Array, " n"]
    spans: Spans = static()
    magnitudes: bool = static()  # Whether `distinct` stands for its magnitudes.

    @classmethod
    def of(cls, distinct: Float[Array, "n k"], factors: Float[Array, " r"], spans: Spans) -> Self:
        return cls(distinct, factors, jnp.ones(len(distinct), distinct.dtype), spans, False)

    @property
    def shape(self) -> tuple[int, int]:
        return self.factors.size, self.scale.size

    @property
    def dtype(self) -> Any:
        return self.distinct.dtype

    def __len__(self) -> int:
        return self.factors.size

    def __abs__(self) -> Self:
        return self._replace(factors=abs(self.factors), scale=abs(self.scale), magnitudes=True)

    def __matmul__(self, vector: Float[Array, " n"]) -> Float[Array, " r"]:
        vector = self.scale * vector
        if self._is_fused:
            return self._spread(jnp.sum(vector[:, None] * self._entries, axis=0))
        return self._spread(vector @ self._entries)

    def __rmatmul__(self, weights: Float[Array, " r"]) -> Float[Array, " n"]:
        weights = self.collect(self.factors * weights)
        if self._is_fused:
            return self.scale * jnp.sum(self._entries * weights[None, :], axis=1)
        return self.scale * (self._entries @ weights)

    def __getitem__(self, rows: Int[Array, "*count"]) -> Float[Array, "*count n"]:
        sources = np.concatenate([np.arange(*span, dtype=np.int32) for span in self.spans])
        found = (self.scale[:, None] * self._entries[:, jnp.asarray(sources)[rows.ravel()]]).T
        return (self.factors[rows.ravel(), None] * found).reshape(*rows.shape, -1)

    def formed(self) -> Float[Array, "r n"]:
        rows = concatenate([self._entries[:, start:stop].T for start, stop in self.spans])
        return self.factors[:, None] * rows * self.scale[None, :]

    def scaled(self, rows: Array | float = 1, columns: Array | float = 1) -> Self:
        return self._replace(factors=rows * self.factors, scale=columns * self.scale)

    def followed_by_rows_from(self, first: int) -> Self:
        """This matrix above its own last rows."""
        spans, left = list(self.spans), first
        for start, stop in self.spans:
            spans.append((min(start + left, stop), stop))
            left = max(left - (stop - start), 0)
        factors = concatenate([self.factors, self.factors[first:]])
        return self._replace(factors=factors, spans=tuple(spans))

    def row_maxima(self) -> Float[Array, " r"]:
        """The largest magnitude in each row."""
        return abs(self._spread(max_abs(self.scale[:, None] * self.distinct, axis=0)))

    def column_maxima(self) -> Float[Array, " n"]:
        return abs(self.scale) * max_abs(self.distinct * self._largest_factors[None, :], axis=1)

    def row_norms(self) -> Float[Array, " r"]:
        return abs(self._spread(jnp.linalg.norm(self.scale[:, None] * self.distinct, axis=0)))

    def collect(self, values: Float[Array, " r"]) -> Float[Array, " k"]:
        """For each distinct row, the sum of the `values` of its copies."""
        return reduce(jnp.add, self._aligned(values))

    def _aligned(self, values: Array) -> list[Array]:
        """The `values` of each span, at the places of its distinct rows."""
        ends = np.cumsum([stop - start for start, stop in self.spans])
        parts, count = jnp.split(values, ends[:-1]), max(stop for _, stop in self.spans)
        pairs = zip(parts, self.spans, strict=True)
        return [jnp.pad(part, (start, count - stop)) for part, (start, stop) in pairs]

    def _spread(self, distinct: Array) -> Array:
        return self.factors * spread(distinct, self.spans)

    @property
    def _largest_factors(self) -> Float[Array, " k"]:
        return reduce(jnp.maximum, self._aligned(abs(self.factors)))

    @property
    def _is_fused(self) -> bool:
        """Whether a product is written as a sum, so that no matrix of magnitudes is stored."""
        return self.magnitudes and self.distinct.size > _MOST_COPIED

    @property
    def _entries(self) -> Array:
        return abs(self.distinct) if self.magnitudes else self.distinct
