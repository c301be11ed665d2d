"""The multipliers of the certificate: those that leave the least residual on the active rows.

    minimise |sizes * J' w|  over w >= 0, summing to one on the leading rows, zero on inactive ones

The leading rows are the objectives or, at an infeasible point, the constraints. Variables that a
bound holds are left out of the norm. A solver's multipliers serve only as the first guess.
"""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxminimax._core.numerics import concatenate, epsilon, max_abs, safe_divide
from jaxminimax._core.records import Flag, Integer, Record
from jaxminimax._core.repeated_rows import RepeatedRows
from jaxminimax._problem.flat_problem import FlatProblem
from jaxminimax._problem.iterate import CompactIterate, Iterate
from jaxminimax._qp.active_set import ActiveSet
from jaxminimax._qp.crash_start import extended
from jaxminimax._qp.subproblem import Subproblem
from jaxminimax._qp.whitening import can_whiten, whitened
from jaxminimax._qp.working_set import WorkingSet


class Multipliers(Record):
    """The multipliers, and the null space of the rows that have one and of the equalities.

    The QP has every row once in its simplex, and the constraints again as hard rows. Its
    variables are in units of `scale`.
    """

    weights: Float[Array, " r"]
    scale: Float[Array, " n"]  # The sizes, with zero for a variable that is held.
    factors: Float[Array, " duals"]  # On the rows of the QP.
    rows: Float[Array, "duals n"] | RepeatedRows
    working: WorkingSet

    @classmethod
    def least_residual(
        cls,
        problem: FlatProblem,
        point: Iterate,
        leading: Bool[Array, " r"],
        active: Bool[Array, " r"],
        scale: Float[Array, " n"],
        guess: Float[Array, " r"],
        whiten: Flag,
    ) -> Self:
        p, r, on_top = point.p, point.values.size, leading & active
        # With entries of at most one no norm overflows, and no row enters first for its units.
        lengths = point.row_maxima(scale)
        unit = jnp.max(lengths, where=on_top, initial=0)
        unit = jnp.where(unit > 0, unit, 1)
        hard_factors = safe_divide(unit, lengths[p:])
        factors = jnp.pad(hard_factors, (r, 0), constant_values=1) / unit
        eligible = concatenate([on_top, (active & ~leading)[p:]])
        rows = _rows_of_qp(point, jnp.where(eligible, factors, 0), scale)
        zeros = jnp.zeros(len(rows), rows.dtype)
        posed, factor = whitened(rows, whiten) if may_whiten(problem, point) else (rows, None)
        subproblem = Subproblem(posed, jnp.where(eligible, zeros, -jnp.inf), zeros, (r,))
        dual = ActiveSet()._solve(
            subproblem, concatenate([guess, safe_divide(guess[p:], hard_factors)])
        )

        working = WorkingSet(dual.indices, jnp.zeros_like(dual.inverse[:, 0]), dual.inverse)
        if problem.equalities:
            first, count = len(rows) - 2 * problem.equalities, problem.equalities
            unused = jnp.all(dual.weights[first:].reshape(2, count) == 0, axis=0)
            working = extended(subproblem, working, jnp.pad(unused, (first, count)) & eligible)
        if factor is not None:
            working = working._replace(inverse=working.inverse @ factor.T)
        weights = dual.weights[:r] + jnp.pad(hard_factors * dual.weights[r:], (p, 0))
        return cls(weights, scale, factors, rows, working)

    @property
    def is_ill_conditioned(self) -> Flag:
        """Whether the QP's pivots, which square the condition number, may have gone astray."""
        return max_abs(self.working.inverse) > epsilon(self.scale) ** -(1 / 3)

    @property
    def is_singular(self) -> Flag:
        """Whether rounding could make the working rows dependent, and so free a direction."""
        return max_abs(self.working.inverse) > 1 / epsilon(self.scale)

    @property
    def null_dimension(self) -> Integer:
        free = jnp.sum(self.scale > 0, dtype=jnp.int32)
        return free + 1 - jnp.sum(self.working.indices >= 0, dtype=jnp.int32)

    def project(self, vector: Float[Array, " n"]) -> Float[Array, " n"]:
        """The part of a scaled `vector` that lies in the null space."""
        vector = jnp.where(self.scale > 0, vector, 0)
        return vector - (self.working.gather(self.rows) @ vector) @ self.working.inverse

    def correction(self, changes: Float[Array, " r"]) -> Float[Array, " n"]:
        """The shortest step that makes up for `changes` in the working rows, but for a level."""
        repeated = changes[2 * changes.size - self.factors.size :]
        changes = self.working.gather(self.factors * concatenate([changes, repeated]))
        return -self.scale * (changes @ self.working.inverse)


def may_whiten(problem: FlatProblem, point: Iterate) -> bool:
    """That needs the rows formed."""
    return can_whiten(problem) and not isinstance(point, CompactIterate)


def _rows_of_qp(point: Iterate, factors: Array, scale: Array) -> Any:
    if isinstance(point, CompactIterate):
        return point.jacobian.followed_by_rows_from(point.p).scaled(factors, scale)
    rows = point.jacobian * scale[None, :]
    return factors[:, None] * concatenate([rows, rows[point.p :]])
