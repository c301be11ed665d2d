"""Solve a small KKT system by elimination, which is all that a well-conditioned one needs."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from jaxminimax._core.numerics import (
    asymmetric,
    concatenate,
    epsilon,
    max_abs,
    safe_divide,
)
from jaxminimax._core.records import Scalar
from jaxminimax._sensitivity.null_space import Product
from jaxminimax._sensitivity.units import Magnitudes, to_unit_curvature


def solve_regular(
    columns: Float[Array, "size n"], right: Float[Array, " size"], x_scale: Float[Array, " n"]
) -> tuple[Float[Array, " size"], Scalar, Float[Array, " n"]]:
    """The solution for `columns = [W; A]`, its relative error, and the units of the variables."""
    n, (scales, matrix) = x_scale.size, _scaled(columns, x_scale)
    divide = _by_lu(matrix)
    # Two steps of the power method give the norm of the inverse, and keep any NaN.
    signs = np.sign(np.sin(np.arange(1.0, right.size + 1) ** 2))
    probe = divide(asymmetric(scales) * jnp.asarray(signs, scales.dtype))
    condition = jnp.linalg.norm(matrix, 1) * jnp.linalg.norm(divide(probe / jnp.linalg.norm(probe)))
    is_dx = np.arange(right.size) < n
    is_vertex = jnp.count_nonzero(scales[n:]) == jnp.count_nonzero(scales[:n])
    # At a vertex `dx` does not depend on `a`, and a tiny W would magnify the error there.
    from_a, from_b = (divide(jnp.where(part, scales * right, 0)) for part in (is_dx, ~is_dx))
    found = jnp.where(is_vertex & is_dx, 0, from_a) + from_b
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
    factors, _, order = lax.linalg.lu(matrix)

    def divide(right: Array) -> Array:
        half = solve_triangular(factors, right[order], lower=True, unit_diagonal=True)
        return solve_triangular(factors, half)

    return divide
