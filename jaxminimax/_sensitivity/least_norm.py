"""Solve a KKT system that may be singular or ill-conditioned, by factors that reveal its rank."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxminimax._core.numerics import concatenate, epsilon, max_abs
from jaxminimax._core.records import Flag, Record, Scalar
from jaxminimax._sensitivity.null_space import Product, RowSpace
from jaxminimax._sensitivity.rank import Rank, in_best_units, real_curvatures
from jaxminimax._sensitivity.units import Magnitudes, to_unit_curvature

# Refinement goes on while each correction is at most this part of the last, for so many turns.
_CONTRACTION, _MAX_TURNS = 0.5, 12


class Factors(Record):
    """The scaled system, where `P (P W P)+ P = axes diag(reciprocals) axes'`."""

    rows: RowSpace
    hessian: Float[Array, "n n"]
    axes: Float[Array, "n n"]
    reciprocals: Float[Array, " n"]

    def solve(self, right: Array) -> Array:
        a, b = jnp.split(right, [len(self.hessian)])
        dx = self.rows.range_step(b)
        dx += self.axes @ (self.reciprocals * ((a - self.hessian @ dx) @ self.axes))
        return concatenate([dx, self.rows.shift(a - self.hessian @ dx)])


def solve_least_norm(
    apply: Product,
    matrix: Float[Array, "size n"],
    right: Float[Array, " size"],
    x_scale: Float[Array, " n"],
    units: Float[Array, " n"],
) -> tuple[Float[Array, " size"], Scalar]:
    """The solution and an estimate of its relative error. It tries `units` first."""
    factors, is_sound = _best_factors(matrix, x_scale, units)
    return _refined(apply, factors, is_sound, right)


@jax.jit
def _best_factors(matrix: Array, x_scale: Array, units: Array) -> tuple[Factors, Flag]:
    n, is_finite = x_scale.size, jnp.all(jnp.isfinite(matrix))
    hessian, normals = jnp.split(jnp.where(is_finite, matrix, 0), [n])
    magnitudes = Magnitudes.of_formed(hessian, normals, x_scale)
    factors, rank = in_best_units(
        partial(_factorise, hessian, normals),
        units,
        magnitudes.start_from_curvature(),
        magnitudes,
    )
    return factors, is_finite & rank.is_clear


def _factorise(hessian: Array, normals: Array, units: Array) -> tuple[Factors, Rank]:
    units = to_unit_curvature(hessian, units)
    hessian = units[:, None] * hessian * units[None, :]
    rows, row_rank = RowSpace.of(normals, units)

    # The directions that are not free get the eigenvalue one, to part them from small curvatures.
    identity = jnp.eye(units.size, dtype=units.dtype)
    may_move = (units > 0) & (row_rank.count < jnp.count_nonzero(units).astype(jnp.int32))
    projector = jnp.where(may_move[:, None], identity - rows.basis.T @ rows.basis, 0)
    reduced = projector @ hessian @ projector + (identity - projector)
    axes = jnp.linalg.eigh(reduced)[1]
    # A Rayleigh quotient has only the square of the eigensolver's error.
    curvatures = jnp.sum(axes * (reduced @ axes), axis=0)
    kept, rank = real_curvatures(curvatures)
    factors = Factors(rows, hessian, projector @ axes, jnp.where(kept, 1 / curvatures, 0))
    return factors, rank.joined(row_rank)


def _refined(
    apply: Product, factors: Factors, is_sound: Flag, right: Array
) -> tuple[Array, Scalar]:
    """Solve again for the residual until that changes little. The last change is the error.

    The factors ignore the part of a residual that no solution could remove. Reverse mode has such
    a part whenever the system is singular.
    """
    scales = factors.rows.scales
    right = scales * right

    def improving(carry: tuple) -> Flag:
        turns, _, _, error, previous = carry
        gaining = (error > epsilon(right) ** 0.5) & (error <= _CONTRACTION * previous)
        return (turns < 2) | (gaining & (turns < _MAX_TURNS))

    def refine(carry: tuple) -> tuple:
        turns, found, residual, previous, _ = carry
        change = factors.solve(residual)
        found += change
        size = jnp.maximum(max_abs(found), max_abs(right))
        error = jnp.where(size == 0, 0, max_abs(change) / size)
        previous = jnp.where(turns > 0, previous, jnp.inf)
        return turns + 1, found, right - scales * apply(scales * found), error, previous

    one = jnp.ones((), right.dtype)
    start = 0, jnp.zeros_like(right), right, one, one
    _, found, _, error, _ = lax.while_loop(improving, refine, start)
    return scales * found, jnp.where(is_sound, error, jnp.inf)
