"""On which inputs each entry of an array may depend."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array

# Magnitudes stay within this factor of one, so that no product of two underflows to "no entry".
_RANGE = 1e9


class NotSparse(Exception):
    """The problem must be treated as dense. The message gives the reason."""


@dataclass(frozen=True)
class Dependence:
    """A row for each entry of the array, and a column for each input.

    An entry guesses the size of that derivative. Only the order of pivots rests on these guesses.
    """

    matrix: csr_array
    limit: int  # The most entries that any pattern may have.

    def mapped(self, local: csr_array) -> Self:
        """That of `local @ array`."""
        counts = np.diff(self.matrix.indptr)[local.indices]
        before = np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])
        self.require(np.minimum(np.diff(before[local.indptr]), self.matrix.shape[1]).sum())
        return self._with(_bounded(local.astype(np.float32)) @ self.matrix)

    def taken(self, sources: np.ndarray, factors: Any = 1.0) -> Self:
        """That of `factors * array.ravel()[sources]`, where a negative source stands for zero."""
        factors = np.abs(np.broadcast_to(factors, sources.shape)).ravel()
        is_entry = (sources.ravel() >= 0) & (factors != 0)
        starts = np.concatenate([[0], np.cumsum(is_entry)])
        shape = sources.size, self.matrix.shape[0]
        return self.mapped(csr_array((factors[is_entry], sources.ravel()[is_entry], starts), shape))

    def added(self, targets: np.ndarray, size: int) -> Self:
        """That of the sums into `size` entries, to which a negative target adds nothing."""
        (sources,) = np.nonzero(targets.ravel() >= 0)
        places = targets.ravel()[sources], sources
        return self.mapped(csr_array((np.ones(sources.size), places), (size, targets.size)))

    def mixed(self, shape: tuple, result: tuple, kept: dict[int, int], factor: float = 1.0) -> Self:
        """That of a `result` that reads the whole array, but for the axes that it has `kept`.

        Those map each axis of `shape` to one of `result`.
        """
        count = math.prod(shape[axis] for axis in kept)
        sums = self.added(_groups(shape, list(kept)), count)
        return sums.taken(_groups(result, list(kept.values())), factor)

    def __add__(self, other: Self) -> Self:
        return self._with(self.matrix + other.matrix)

    def require(self, entries: int) -> None:
        if entries > self.limit:
            raise NotSparse(f"would have up to {entries:,} entries")

    def _with(self, matrix: csr_array) -> Self:
        return type(self)(_bounded(matrix), self.limit)


def numbers(shape: tuple) -> np.ndarray:
    return np.arange(math.prod(shape)).reshape(shape)


def _groups(shape: tuple, axes: list[int]) -> np.ndarray:
    """For each entry, the number of its place along these `axes`."""
    place = np.zeros((), int)
    for axis in axes:
        along = np.arange(shape[axis]).reshape([-1] + [1] * (len(shape) - axis - 1))
        place = place * shape[axis] + along
    return np.broadcast_to(place, shape)


def _bounded(matrix: csr_array) -> csr_array:
    matrix.data = np.fmin(np.fmax(matrix.data, 1 / _RANGE), _RANGE)
    return matrix
