"""The matrix of Newton's equations and of a solution's derivative, in its augmented form.

    [W + diag(shifts)   A'        0     ] [dx]
    [A                  -1 / T    -share] [v ]        `A` has each distinct row once, and `T`
    [0                  -share'   rest  ] [dt]        is the sum of the ratios `D` of its copies.

Eliminating `v` and the level's `dt` would give the matrix of `condensed.py`, but would square the
condition number of `A`, and a dense row would fill it. That matrix is positive definite if this one
has exactly one negative eigenvalue for each row.
"""

from dataclasses import dataclass
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float
from scipy.sparse import csr_array

from jaxminimax._core.numerics import concatenate, epsilon, safe_divide
from jaxminimax._core.records import Flag, Record, Scalar, static
from jaxminimax._core.repeated_rows import RepeatedRows, spread
from jaxminimax._sparse.ldl.analysis import Analysis
from jaxminimax._sparse.ldl.factor import Factor
from jaxminimax._sparse.ldl.pairing import paired_variables
from jaxminimax._sparse.matrix import PLACE, Pattern, SparseMatrix, SparseRows, take


@dataclass(frozen=True, eq=False)
class Structure:
    """The nodes are the variables, the distinct rows and the level."""

    analysis: Analysis
    triangle: np.ndarray  # The entries of the Hessian that are on or above its diagonal.
    partners: np.ndarray  # The variable that each distinct equality is paired with, or else `n`.

    @classmethod
    def of(cls, jacobian: csr_array, hessian: Pattern, equalities: int, limit: int) -> Self:
        (k, n), entries = jacobian.shape, Pattern.of(jacobian)
        is_equality = np.arange(k) >= k - equalities
        variables = paired_variables(jacobian, is_equality)
        partners, (paired,) = np.arange(n + 1 + k), np.nonzero(variables >= 0)
        partners[n + paired], partners[variables[paired]] = variables[paired], n + paired
        triangle = np.flatnonzero(hessian.rows <= hessian.columns).astype(PLACE)
        rows = np.concatenate([hessian.rows[triangle], n + entries.rows, n + np.arange(k)])
        columns = np.concatenate([hessian.columns[triangle], entries.columns, np.full(k, n + k)])
        of_equalities = np.where(is_equality & (variables >= 0), variables, n).astype(PLACE)
        return cls(Analysis.of(rows, columns, partners, limit), triangle, of_equalities)

    def firmness(self, jacobian: RepeatedRows, x_scale: Float[Array, " n"]) -> Float[Array, " r"]:
        """A factor on the ratio `D` that holds a row at its level, and costs half of the digits.

        An equality whose partner can move is never divided by its diagonal, and has no second copy
        to cancel with. It costs no digits, and can be held to all.
        """
        moves = take(jnp.pad(x_scale, (0, 1)), self.partners) > 0
        ones = jnp.ones_like(jacobian.factors)
        return jnp.where(spread(moves, jacobian.spans), epsilon(ones) ** -0.5, ones)


class KKT(Record):
    """The factors, in units in which the rows' diagonal is -1, and so can have a `T` of zero."""

    factor: Factor
    units: Float[Array, " nodes"]
    parts: Float[Array, " r"]  # Each copy's share of `T`, with its sign.
    tilts: Float[Array, " r"]  # `D (sign * share - o)`: how a copy's multiplier moves with `dt`.
    rows: int = static()

    @classmethod
    def factorise(
        cls,
        structure: Structure,
        hessian: SparseMatrix | None,
        shifts: Float[Array, " n"],
        jacobian: SparseRows,
        ratios: Float[Array, " r"],
        leading: Bool[Array, " r"],
        x_scale: Float[Array, " n"],
        unit: Scalar,
    ) -> Self:
        """A variable whose `x_scale` is zero stays where it is. `unit` is that of the level."""
        signs, total = jacobian.factors, jacobian.collect(ratios)
        parts = signs * safe_divide(ratios, spread(total, jacobian.spans))
        share = jacobian.collect(jnp.where(leading, parts, 0))
        tilts = ratios * (signs * spread(share, jacobian.spans) - leading.astype(ratios.dtype))
        rest, roots = -jnp.sum(tilts, where=leading), jnp.sqrt(total)
        of_x, of_level = x_scale / jnp.sqrt(unit), jnp.sqrt(unit)
        diagonal = [
            jnp.where(of_x > 0, of_x * shifts * of_x, 1),
            -jnp.ones_like(roots),
            (unit * rest)[None],
        ]
        entries = [jacobian.distinct.scaled(roots, of_x).entries, -roots * share * of_level]
        if hessian is not None:
            entries.insert(0, take(hessian.scaled(of_x, of_x).entries, structure.triangle))
        factor = Factor.of(structure.analysis, concatenate(diagonal), concatenate(entries))
        return cls(factor, concatenate([of_x, roots, of_level[None]]), parts, tilts, total.size)

    @property
    def is_positive_definite(self) -> Flag:
        """Whether the condensed matrix is."""
        return self.factor.negatives == self.rows

    def solve(
        self,
        jacobian: SparseRows,
        ratios: Float[Array, " r"],
        leading: Bool[Array, " r"],
        gradient: Float[Array, " n"],
        surplus: Scalar,
        residuals: Float[Array, " r"],
    ) -> tuple[Float[Array, " n"], Scalar, Float[Array, " r"]]:
        """`dx`, `dt` and `e = D (A dx - o dt + residuals)`, for which

        (W + diag(shifts)) dx + A' e = -gradient,        o . e = -surplus.
        """
        n, signs = gradient.size, jacobian.factors
        mean = jacobian.collect(self.parts * residuals)
        own = ratios * (residuals - signs * spread(mean, jacobian.spans))
        right = concatenate([-gradient, -mean, (surplus + jnp.sum(own, where=leading))[None]])
        found = self.units * self.factor.solve(self.units * right)
        dx, v, dt = found[:n], found[n:-1], found[-1]
        return dx, dt, self.parts * spread(v, jacobian.spans) + self.tilts * dt + own
