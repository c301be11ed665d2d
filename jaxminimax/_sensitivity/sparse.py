"""The linear system of a sparse solution's derivative, by the factorisation that the solver uses.

That factorises a nearby matrix `M`: its active rows are stiff springs, and every variable has a
little curvature. Iterative refinement, `d_k = M^-1 (b - K x)`, removes the difference. If `K` is
singular, the corrections tend to a constant in its null space. So the answer after `k` of them is

    sum d_i - k d_k,

in which directions without curvature, and dependent rows, take no part.
"""

from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxminimax._core.numerics import (
    concatenate,
    epsilon,
    finite_part,
    int32,
    max_abs,
    safe_divide,
    select,
)
from jaxminimax._core.records import Flag, Integer, Record, Scalar
from jaxminimax._problem.flat_problem import FlatProblem
from jaxminimax._problem.iterate import CompactIterate, KKTPoint
from jaxminimax._problem.sparse import compressed, sparse_hessian, sparse_point
from jaxminimax._sensitivity.soft_rows import SoftRows
from jaxminimax._sparse.kkt import KKT
from jaxminimax._sparse.matrix import SparseRows

# The added curvature, as a power of eps. Below its third digit, a true one counts as none.
_SHIFT = 2 / 3
_BELOW_BARRIER = 0.001  # It must not hide the barrier's curvature either.
_MOST_PASSES = 24  # Three are usual. Float32 may gain less than a digit in each.
_MOST_GROWTH = 2  # A correction that outgrows the first so far shows that the passes diverge.
_ACCURATE = 3 / 4  # The share of its digits at which an answer is left alone.


def finite_point(problem: FlatProblem, found: KKTPoint) -> CompactIterate:
    """The rows at `found`, as constants. A variable on a bound may have had an infinite slope."""
    problem, x = lax.stop_gradient((problem, found.x))
    point = sparse_point(problem, x, *compressed(problem, x))
    return point._replace(jacobian=finite_part(point.jacobian))


class NearbySystem(Record):
    """`M`, for unknowns that are `dx` and the multipliers of some `rows`."""

    kkt: KKT
    jacobian: SparseRows
    ratios: Float[Array, " r"]
    leading: Bool[Array, " r"]
    rows: Int[Array, " active"]  # With -1 for a multiplier that stays as it is.
    units: Float[Array, " unknowns"]

    @classmethod
    def at(
        cls,
        problem: FlatProblem,
        found: KKTPoint,
        point: CompactIterate,
        rows: Int[Array, " active"],
        held: Bool[Array, " r"],
        is_free: Bool[Array, " n"],
        soft: SoftRows,
    ) -> Self:
        """`point` is from `finite_point`."""
        problem, found, soft = lax.stop_gradient((problem, found, soft))
        assert problem.sparsity is not None and isinstance(point.jacobian, SparseRows)
        jacobian, leading, ratios = point.jacobian, point.is_objective, soft.ratios
        sizes = jnp.where(is_free, jnp.where(found.x_scale > 0, found.x_scale, 1), 0)
        hessian = None if problem.degree <= 1 else sparse_hessian(problem, point, found.multipliers)
        hessian = finite_part(hessian)

        slopes = point.row_maxima(sizes)
        unit = jnp.max(slopes, where=leading & (held | (ratios > 0)), initial=0)
        curvature = 0 * unit if hessian is None else max_abs(sizes * (abs(hessian) @ sizes))
        unit = jnp.where(unit + curvature > 0, jnp.maximum(unit, curvature), 1)
        scales = jnp.where(leading | (slopes == 0), unit, slopes)
        structure = problem.sparsity.structure
        holding = structure.firmness(jacobian, sizes) * (unit / epsilon(unit) ** 0.5)
        ratios = jnp.where(held, holding / scales / scales, ratios)
        least = epsilon(unit) ** _SHIFT * (curvature + unit / problem.n)
        least = jnp.where(soft.mu > 0, jnp.minimum(least, _BELOW_BARRIER * soft.mu), least)
        shifts = soft.shifts + safe_divide(safe_divide(least, sizes), sizes)
        kkt = KKT.factorise(structure, hessian, shifts, jacobian, ratios, leading, sizes, unit)
        units = concatenate([jnp.where(is_free, sizes, 1), unit / scales[rows]])
        return cls(kkt, jacobian, ratios, leading, rows, units)

    def solve(self, apply: Callable[[Array], Array], right: Array) -> tuple[Array, Scalar]:
        """The solution of `apply(x) = right`, and an estimate of its relative error."""

        def length(unknowns: Array) -> Scalar:
            return max_abs(unknowns / self.units)

        def refine(last: _Pass) -> _Pass:
            change, count = self._nearby(right - apply(last.total)), last.count + 1
            total = last.total + change
            answer = total - count.astype(total.dtype) * change
            size, moved, step = map(length, (answer, answer - last.answer, change))
            # A right side that lies wholly in the null space has the answer zero.
            size = jnp.maximum(size, eps**0.5 * step)
            error = jnp.where(count > 1, safe_divide(moved, size, size), jnp.inf)
            first = jnp.where(count > 1, last.first, step)
            converges = step <= _MOST_GROWTH * first
            is_better = converges & (error < last.error)
            best, error = select(is_better, (answer, error), (last.best, last.error))
            # Near rounding, a pass that gains nothing is the last.
            going = converges & (is_better | (error > eps ** (1 / 3))) & (error > eps**_ACCURATE)
            return _Pass(total, answer, best, error, first, count, going & (count < _MOST_PASSES))

        zeros, far, eps = jnp.zeros_like(right), jnp.array(jnp.inf, right.dtype), epsilon(right)
        start = _Pass(zeros, zeros, zeros, far, far, int32(0), jnp.array(True))
        end = lax.while_loop(lambda last: last.going, refine, start)
        return end.best, end.error

    def _nearby(self, right: Array) -> Array:
        n, is_used = self.jacobian.shape[1], self.rows >= 0
        residuals = jnp.zeros_like(self.ratios).at[self.rows].add(jnp.where(is_used, -right[n:], 0))
        parts = self.jacobian, self.ratios, self.leading
        dx, _, changes = self.kkt.solve(*parts, -right[:n], jnp.zeros((), right.dtype), residuals)
        return concatenate([dx, jnp.where(is_used, changes[self.rows], 0)])


class _Pass(Record):
    total: Float[Array, " unknowns"]
    answer: Float[Array, " unknowns"]
    best: Float[Array, " unknowns"]
    error: Scalar  # Of the best.
    first: Scalar  # The size of the first correction.
    count: Integer
    going: Flag
