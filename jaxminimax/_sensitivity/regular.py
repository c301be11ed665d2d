"""Solve a small KKT system by elimination, which is all that a well-conditioned one needs."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from jaxminimax._core.numerics import (
    asymmetric,
    concatenate,
    epsilon,
    first_true,
    max_abs,
    safe_divide,
)
from jaxminimax._core.records import Scalar
from jaxminimax._sensitivity.null_space import Product
from jaxminimax._sensitivity.units import Magnitudes, to_unit_curvature
from jaxminimax._xla_cpu import as_kernels, is_small

# Up to this size, inverting in one kernel is quicker than calls to LAPACK.
_MAX_INVERTED = 24


def solve_regular(
    columns: Float[Array, "size n"], right: Float[Array, " size"], x_scale: Float[Array, " n"]
) -> tuple[Float[Array, " size"], Scalar, Float[Array, " n"]]:
    """The solution for `columns = [W; A]`, its relative error, and the units of the variables."""
    n, is_tiny = x_scale.size, right.size <= _MAX_INVERTED and is_small(right.size**2)

    def prepared() -> tuple:
        scales, matrix = _scaled(columns, x_scale)
        return scales, matrix, _gauss_jordan(matrix) if is_tiny else None

    scales, matrix, inverse = as_kernels(prepared, cut=False)
    divide = partial(jnp.matmul, inverse) if is_tiny else _by_lu(matrix)
    # Two steps of the power method give the norm of the inverse, and keep any NaN.
    signs = np.sign(np.sin(np.arange(1.0, right.size + 1) ** 2))
    probe = divide(asymmetric(scales) * jnp.asarray(signs, scales.dtype))
    condition = jnp.linalg.norm(matrix, 1) * jnp.linalg.norm(divide(probe / jnp.linalg.norm(probe)))
    is_dx = np.arange(right.size) < n
    is_vertex = jnp.count_nonzero(scales[n:]) == jnp.count_nonzero(scales[:n])

    def solve(right: Array) -> Array:
        """At a vertex `dx` does not depend on `a`, and a tiny W would magnify the error there."""
        from_a, from_b = divide(jnp.where(is_dx, right, 0)), divide(jnp.where(is_dx, 0, right))
        return jnp.where(is_vertex & is_dx, 0, from_a) + from_b

    right = scales * right
    found = solve(right)
    if is_tiny:
        found += solve(right - matrix @ found)  # One refinement makes up for using an inverse.
    return scales * found, epsilon(right) * condition, scales[:n]


def _scaled(columns: Array, x_scale: Array) -> tuple[Array, Array]:
    """The diagonal of S, and the whole `S matrix S`."""
    hessian, normals = jnp.split(columns, [x_scale.size])
    units = Magnitudes.of_formed(hessian, normals, x_scale).balanced(x_scale)
    units = to_unit_curvature(hessian, units)
    scales = concatenate([units, safe_divide(1, max_abs(normals * units[None, :], axis=1))])
    matrix = jnp.hstack([columns, jnp.pad(normals.T, ((0, len(normals)), (0, 0)))])
    left_out = jnp.eye(scales.size, dtype=bool) & (scales == 0)[None, :]
    return scales, jnp.where(left_out, 1, scales[:, None] * matrix * scales[None, :])


def _by_lu(matrix: Array) -> Product:
    """The product with the inverse."""
    factors, pivots, order = lax.linalg.lu(matrix)

    def swap(k: Array, order: Array) -> Array:
        here, there = order[k], order[pivots[k]]
        order = lax.dynamic_update_index_in_dim(order, there, k, 0)
        return lax.dynamic_update_index_in_dim(order, here, pivots[k], 0)

    if is_small(pivots.size):  # JAX's own loop for this takes as long as the factorisation.
        places = jnp.arange(pivots.size, dtype=pivots.dtype)
        order = as_kernels(lambda: lax.fori_loop(0, pivots.size, swap, places), cut=False)

    def divide(right: Array) -> Array:
        half = solve_triangular(factors, right[order], lower=True, unit_diagonal=True)
        return solve_triangular(factors, half)

    return divide


def _gauss_jordan(matrix: Array) -> Array:
    """The inverse, by reducing `[matrix, I]` to `[I, inverse]` with partial pivoting."""
    size = len(matrix)
    numbers = jnp.arange(size, dtype=jnp.int32)

    def eliminate(k: Array, rows: Array) -> Array:
        candidates = jnp.where(numbers >= k, jnp.abs(rows[:, k]), -1)
        best = first_true(candidates == jnp.max(candidates))
        pivot_row = rows[best] / rows[best, k]
        rows = jnp.where((numbers == best)[:, None], rows[k][None, :], rows)
        rows -= jnp.outer(rows[:, k], pivot_row)
        return jnp.where((numbers == k)[:, None], pivot_row[None, :], rows)

    rows = jnp.hstack([matrix, jnp.eye(size, dtype=matrix.dtype)])
    return lax.fori_loop(jnp.int32(0), jnp.int32(size), eliminate, rows)[:, size:]
