"""A sparse derivative from a few products with it.

Columns that share no row get one colour, and one product with their sum gives all their entries. A
dense row would leave no two columns alike. Such rows are coloured too, and come from the transpose.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float
from scipy.sparse import csr_array

from jaxminimax._core.numerics import concatenate
from jaxminimax._sparse.matrix import PLACE, Pattern, SparseMatrix, take

_MOST_AT_ONCE = 2**18  # Entries of the seeds. More would leave the cache, and go one at a time.
_TRANSPOSE_COST = 8  # In colours: the transposed map is one more copy of the functions to compile.


@dataclass(frozen=True, eq=False)
class Colouring:
    pattern: Pattern
    of_columns: np.ndarray
    of_rows: np.ndarray  # -1 for a row that is not dense.
    places: np.ndarray  # Of the entries, among the products with the matrix and with its transpose.

    @classmethod
    def of(cls, matrix: csr_array) -> Self:
        pattern, is_dense = Pattern.of(matrix), _dense_rows(matrix)
        of_columns = _greedy(matrix[~is_dense].T.tocsr())
        of_rows = np.full(is_dense.size, -1, np.int32)
        of_rows[is_dense] = _greedy(matrix[is_dense])
        (height, width), rows, columns = pattern.shape, pattern.rows, pattern.columns
        transposed = (of_columns.max() + 1) * height + of_rows[rows] * width + columns
        places = np.where(is_dense[rows], transposed, of_columns[columns] * height + rows)
        return cls(pattern, of_columns, of_rows, places.astype(PLACE))

    @property
    def column_colours(self) -> int:
        return int(self.of_columns.max()) + 1

    @property
    def row_colours(self) -> int:
        return int(self.of_rows.max()) + 1

    def pushed(self, push: Callable[[Array], Array], like: Array) -> Float[Array, "colours any"]:
        """`push` of the sum of the columns of each colour."""
        return _products(push, self.of_columns, like)

    def recovered(
        self, pushed: Float[Array, "colours rows"], pull: Callable[[Array], Array]
    ) -> SparseMatrix:
        """The matrix. `pull` is the product with its transpose, and is called only if needed."""
        products = [pushed.ravel()]
        if self.row_colours:
            products.append(_products(pull, self.of_rows, pushed).ravel())
        return SparseMatrix(take(concatenate(products), self.places), self.pattern)


def _products(linear: Callable[[Array], Array], colours: np.ndarray, like: Array) -> Array:
    numbers = jnp.arange(int(colours.max()) + 1, dtype=jnp.int32)
    hidden = lax.optimization_barrier(colours)  # XLA would spend seconds on folding constants.

    def product(colour: Array) -> Array:
        return linear((hidden == colour).astype(like.dtype))

    if numbers.size * colours.size <= _MOST_AT_ONCE:
        return jax.vmap(product)(numbers)
    return lax.map(product, numbers)


def _dense_rows(matrix: csr_array) -> np.ndarray:
    """Those above the length that promises the fewest colours in all."""
    lengths = np.diff(matrix.indptr)

    def colours(longest: int) -> int:
        is_dense = lengths > longest
        depth = np.bincount(matrix[is_dense].indices, minlength=1).max()
        return lengths[~is_dense].max(initial=0) + (depth + _TRANSPOSE_COST) * is_dense.any()

    return lengths > min((2**i for i in range(int(lengths.max()).bit_length() + 1)), key=colours)


def _greedy(matrix: csr_array) -> np.ndarray:
    """Give each row the first colour that no row has with which it shares a column."""
    used, colours, columns = [0] * matrix.shape[1], [], matrix.indices.tolist()
    for start, stop in pairwise(matrix.indptr.tolist()):
        taken = 0  # A bit for each colour.
        for column in columns[start:stop]:
            taken |= used[column]
        free = ~taken & (taken + 1)
        for column in columns[start:stop]:
            used[column] |= free
        colours.append(free.bit_length() - 1)
    return np.array(colours, np.int32)
