"""The sparse structure of a problem, and its derivatives by colouring."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float
from scipy.sparse import csr_array

from jaxminimax._core.numerics import DENSE_LIMIT
from jaxminimax._problem.autodiff import Modes, gradient, linearized
from jaxminimax._sparse.colouring import Colouring
from jaxminimax._sparse.detection.dependence import NotSparse
from jaxminimax._sparse.detection.interpreter import find_pattern
from jaxminimax._sparse.kkt import Structure
from jaxminimax._sparse.matrix import SparseMatrix

Rows = Callable[[Array], Array]

# A pattern counts as sparse up to this share of the dense matrix. An entry takes several times
# the memory of a dense one while it is analysed, so the same share of the dense limit holds too.
_MOST_FILLED = 4
_DENSE_COST = 0.05  # Of a term in a dense factorisation, in the units of the analysis.


@dataclass(frozen=True, eq=False)
class Sparsity:
    jacobian: Colouring  # Of the distinct rows.
    hessian: Colouring
    structure: Structure

    @classmethod
    def of(cls, rows: Rows, like: Array, modes: Modes, equalities: int, is_linear: bool) -> Self:
        """For the distinct `rows`, of which the last are the equalities.

        Raises:
            NotSparse: With a clause that gives the reason.
        """
        (count,), n = jax.eval_shape(lambda x: rows(x), like).shape, like.size
        limit = min(n * max(n, count), DENSE_LIMIT) // _MOST_FILLED

        def slopes(x: Array, v: Array) -> Array:
            return linearized(rows, modes, x)(v)

        def bends(x: Array, v: Array) -> Array:  # With weights that are not known.
            return _hessian_product(rows, modes, x, rows(x) * x[0])(v)

        subject = "the Jacobian"
        try:
            pattern = find_pattern(slopes, like, limit)
            jacobian, subject = _coloured(pattern, limit), "the Hessian"
            second = csr_array((n, n)) if is_linear else find_pattern(bends, like, limit)
            hessian, subject = _coloured(second + second.T, limit), "the factorisation"
            structure = Structure.of(pattern, hessian.pattern, equalities, _MOST_FILLED * limit)
        except NotSparse as error:
            raise NotSparse(f"{subject} {error}.") from None
        if structure.analysis.cost > _DENSE_COST * n * n * (n + count):
            raise NotSparse("the factorisation would be slower than a dense one.")
        return cls(jacobian, hessian, structure)

    def hessian_at(
        self, rows: Rows, modes: Modes, x: Float[Array, " n"], weights: Float[Array, " k"]
    ) -> SparseMatrix:
        """That of `weights @ rows`."""
        product = _hessian_product(rows, modes, x, weights)
        return self.hessian.recovered(self.hessian.pushed(product, x), product)


def _hessian_product(rows: Rows, modes: Modes, x: Array, weights: Array) -> Rows:
    return linearized(lambda x: gradient(lambda x: jnp.sum(weights * rows(x)), x, modes), modes, x)


def _coloured(pattern: csr_array, limit: int) -> Colouring:
    colouring = Colouring.of(pattern)
    if colouring.entries > _MOST_FILLED * limit:
        raise NotSparse(f"would need {colouring.column_colours + colouring.row_colours:,} passes")
    return colouring
