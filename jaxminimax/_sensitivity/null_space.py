"""The null-space method, for the KKT system in scaled variables and rows.

With the projector `P = I - A+ A`, and pseudo-inverses throughout,

    t = A+ b,        dx = t + P (P W P)+ P (a - W t),        shift = A+' (a - W dx).
"""

from collections.abc import Callable
from typing import Self, TypeAlias

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxminimax._core.numerics import concatenate, max_abs, safe_divide
from jaxminimax._core.records import Record
from jaxminimax._sensitivity.rank import Rank, real_singular_values

Product: TypeAlias = Callable[[Array], Array]  # A matrix, known by what it does to a vector.


class RowSpace(Record):
    """The scaled A, by its singular value decomposition: `A+ = basis' inverse'`."""

    units: Float[Array, " n"]
    row_factors: Float[Array, " active"]
    basis: Float[Array, "k n"]  # Orthonormal rows, and rows of zeros.
    inverse: Float[Array, "active k"]

    @classmethod
    def of(cls, normals: Float[Array, "active n"], units: Float[Array, " n"]) -> tuple[Self, Rank]:
        normals = normals * units[None, :]
        row_factors = safe_divide(1, max_abs(normals, axis=1))
        normals = row_factors[:, None] * normals
        if len(normals) > 1:
            left, values, basis = lax.platform_dependent(normals, cpu=_svd, default=_svd_by_eigh)
        else:
            left, values = (
                jnp.eye(len(normals), dtype=units.dtype),
                jnp.linalg.norm(normals, axis=1),
            )
            basis = safe_divide(normals, values[:, None])
        most = jnp.minimum(jnp.count_nonzero(row_factors), jnp.count_nonzero(units))
        kept, rank = real_singular_values(values, most.astype(jnp.int32))
        inverse = jnp.where(kept[None, :], left / values[None, :], 0)
        return cls(units, row_factors, jnp.where(kept[:, None], basis, 0), inverse), rank

    @property
    def scales(self) -> Array:
        """The diagonal of S, where the scaled system is `(S K S) (unknown / S) = S right`."""
        return concatenate([self.units, self.row_factors])

    def project(self, v: Float[Array, " n"]) -> Float[Array, " n"]:
        return v - (self.basis @ v) @ self.basis

    def range_step(self, b: Float[Array, " active"]) -> Float[Array, " n"]:
        return (b @ self.inverse) @ self.basis

    def shift(self, unbalanced: Float[Array, " n"]) -> Float[Array, " active"]:
        return self.inverse @ (self.basis @ unbalanced)


def _svd(matrix: Array) -> tuple[Array, ...]:
    return tuple(jnp.linalg.svd(matrix, full_matrices=False))


def _svd_by_eigh(matrix: Array) -> tuple[Array, ...]:
    """For accelerators, which take a batch of SVDs one at a time.

    The eigenvalues of `[[0, A], [A', 0]]` are the singular values with both signs.
    """
    rows, columns = matrix.shape
    corner = jnp.pad(matrix, ((0, columns), (rows, 0)))
    values, vectors = jnp.linalg.eigh(corner + corner.T)
    count = min(rows, columns)
    parts = jnp.split(vectors[:, ::-1][:, :count], [rows])
    left, right = (safe_divide(part, jnp.linalg.norm(part, axis=0)[None, :]) for part in parts)
    return left, jnp.abs(values[::-1][:count]), right.T
