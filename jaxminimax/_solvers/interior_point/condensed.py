"""All the linear algebra of the method: one Cholesky factorisation of order `n`.

    M = W + diag(shifts) + sum_j D_j (a_j - o_j m) (a_j - o_j m)',      m = J' (o D) / (o . D)

Here `a_j` is a gradient, and `o_j` is one for a leading row and else zero. Subtracting the mean `m`
eliminates the level, with no cancellation.
"""

from typing import Self

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Bool, Float

from jaxminimax._core.numerics import epsilon, safe_divide
from jaxminimax._core.records import Flag, Record
from jaxminimax._core.repeated_rows import RepeatedRows

# So many rounding errors are added to the diagonal, so that a singular matrix has a factor too.
_ROUNDING_SHIFT = 8
# A Gram matrix is formed in blocks, on one side of its diagonal. Smaller ones run no faster.
_LEAST_BLOCK, _MOST_BLOCKS = 64, 4


class Condensed(Record):
    factor: Float[Array, "n n"]  # The upper one: XLA stores by rows, and LAPACK by columns.
    mean: Float[Array, " n"]
    is_free: Bool[Array, " n"]  # The other variables stay where they are.

    @classmethod
    def factorise(
        cls,
        hessian: Float[Array, "n n"] | None,
        shifts: Float[Array, " n"],
        jacobian: RepeatedRows,
        ratios: Float[Array, " r"],
        leading: Bool[Array, " r"],
        is_free: Bool[Array, " n"],
    ) -> Self:
        """For `D = ratios`. The copies of a distinct row share one term of the sum."""
        on_top, signs = jnp.where(leading, ratios, 0), jacobian.factors
        mean = on_top @ jacobian / jnp.sum(on_top)
        total, signed = jacobian.collect(ratios), jacobian.collect(signs * on_top)
        share = safe_divide(signed, total)
        root = jnp.sqrt(total)[None, :] * (jacobian.distinct - jnp.outer(mean, share))
        rest = jnp.sum(jnp.maximum(jacobian.collect(on_top) - share * signed, 0))
        matrix = _upper_gram(root) + rest * jnp.outer(mean, mean)
        matrix = matrix if hessian is None else matrix + hessian
        shifted = matrix + _ROUNDING_SHIFT * epsilon(matrix) * jnp.abs(matrix) + shifts[:, None]
        numbers = jnp.arange(mean.size, dtype=jnp.int32)
        on_diagonal = numbers[:, None] == numbers[None, :]
        matrix = jnp.where(on_diagonal, shifted, matrix)
        matrix = jnp.where(jnp.outer(is_free, is_free), matrix, on_diagonal.astype(matrix.dtype))
        return cls(lax.linalg.cholesky(matrix.T, symmetrize_input=False).T, mean, is_free)

    @property
    def is_positive_definite(self) -> Flag:
        return jnp.isfinite(self.factor[-1, -1])

    def solve(self, right: Float[Array, " n"]) -> Float[Array, " n"]:
        return cho_solve((self.factor.T, True), jnp.where(self.is_free, right, 0))


def _upper_gram(root: Array) -> Array:
    """The upper triangle of `root @ root.T`, and anything below it."""
    n = len(root)
    count = min(max(n // _LEAST_BLOCK, 1), _MOST_BLOCKS)
    blocks = jnp.array_split(root, count)
    strips = [jnp.hstack([a @ b.T for b in blocks[i:]]) for i, a in enumerate(blocks)]
    return jnp.vstack([jnp.pad(strip, ((0, 0), (n - strip.shape[1], 0))) for strip in strips])
