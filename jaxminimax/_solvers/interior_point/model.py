"""The quadratic model at a point, in the form that Newton's equations take.

    minimise  t + d.W.d / 2    subject to    c + A d - o t + s = 0,    s >= 0

Its rows are the problem's and then the bounds. `o` marks the leading rows: the objectives or, in
restoration, the constraints. An equality is one row with no slack.
"""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxminimax._core.numerics import concatenate, epsilon, finite_part, max_abs, safe_divide
from jaxminimax._core.records import Flag, Record, Scalar, static
from jaxminimax._core.repeated_rows import RepeatedRows
from jaxminimax._problem.flat_problem import FlatProblem
from jaxminimax._problem.iterate import CompactIterate
from jaxminimax._solvers.interior_point.tuning import DENSE, SPARSE, Tuning
from jaxminimax._sparse.kkt import Structure
from jaxminimax._sparse.matrix import SparseMatrix


class Model(Record):
    values: Float[Array, " duals"]  # The `c`, with the leading rows measured from their maximum.
    rounding: Float[Array, " duals"]
    row_scale: Float[Array, " duals"]  # How much a row changes as a variable does by its scale.
    leading: Bool[Array, " duals"]
    has_slack: Bool[Array, " duals"]
    is_equality: Bool[Array, " duals"]  # A row with neither takes no part.
    jacobian: RepeatedRows
    hessian: Float[Array, "n n"] | SparseMatrix | None  # None for affine rows.
    x_scale: Float[Array, " n"]  # Zero for a variable that its bounds fix.
    unit: Scalar  # The scale that the leading rows share.
    curvature: Scalar  # A bound on the eigenvalues of `W`, in units of `x_scale`.
    has_equalities: bool = static()
    sides: tuple[int, ...] = static()  # -1 for the lower bounds, 1 for the upper ones.
    structure: Structure | None = static()  # None for dense algebra.

    @classmethod
    def linear(
        cls,
        problem: FlatProblem,
        point: CompactIterate,
        x_scale: Float[Array, " n"],
        in_restoration: Flag,
    ) -> Self:
        r, count, x = point.values.size, problem.equalities, point.x
        numbers, counts = np.arange(r), point.counts
        slopes = point.row_maxima(x_scale)
        # The parts of a complex value are needed for an exact fit, but would move the central path.
        if problem.smoothing is None and problem.functions.program.outputs.fn.complex_spans:
            counts |= slopes > 0
        counts |= (numbers == 0) & ~jnp.any(counts & point.is_objective)
        leading = counts & (point.is_objective != in_restoration)
        is_equality = ~in_restoration & (r - 2 * count <= numbers) & (numbers < r - count)
        has_slack = leading | (~in_restoration & counts & (numbers < r - 2 * count))
        top = jnp.max(point.values, where=leading, initial=-jnp.inf)
        values = jnp.where(leading, point.values - top, point.values)

        unit = jnp.max(slopes, where=leading, initial=0)
        unit = jnp.where(unit > 0, unit, 1)
        slopes = jnp.where(slopes > 0, slopes, jnp.where(values != 0, jnp.abs(values), 1))

        sides, beyond = bound_sides(problem), bound_values(problem, x)
        is_bound = jnp.isfinite(beyond) & jnp.tile(problem.is_movable, len(sides))
        bound_scale = jnp.where(is_bound, jnp.tile(x_scale, len(sides)), 1)
        return cls(
            values=concatenate([values, jnp.where(is_bound, beyond, -1)]),
            rounding=concatenate([point.rounding, jnp.tile(epsilon(x) * jnp.abs(x), len(sides))]),
            row_scale=concatenate([jnp.where(leading, unit, slopes), bound_scale]),
            leading=jnp.pad(leading, (0, beyond.size)),
            has_slack=concatenate([has_slack, is_bound]),
            is_equality=jnp.pad(is_equality, (0, beyond.size)),
            jacobian=point.jacobian,
            hessian=None,
            x_scale=x_scale,
            unit=unit,
            curvature=jnp.zeros_like(unit),
            has_equalities=count > 0,
            sides=sides,
            structure=problem.sparsity.structure if problem.sparsity else None,
        )

    def with_hessian(self, hessian: Float[Array, "n n"] | SparseMatrix) -> Self:
        hessian = finite_part(hessian)
        curvature = max_abs(self.x_scale * (jax.tree.map(abs, hessian) @ self.x_scale))
        return self._replace(hessian=hessian, curvature=curvature)

    @property
    def tuning(self) -> Tuning:
        return SPARSE if self.structure else DENSE

    @property
    def share(self) -> Scalar:
        """One variable's share of the leading rows' scale. In a sparse problem it is small."""
        return self.unit / self.x_scale.size if self.structure else self.unit

    @property
    def is_bound(self) -> Bool[Array, " duals"]:
        return self.has_slack & (np.arange(self.values.size) >= len(self.jacobian))

    @property
    def is_constraint(self) -> Bool[Array, " duals"]:
        return (self.has_slack | self.is_equality) & ~self.leading

    def normalised(self, weights: Float[Array, " duals"]) -> Float[Array, " duals"]:
        """With a sum of one on the leading rows. If they have none, the highest rows share it."""
        is_usable = (jnp.sum(weights, where=self.leading) > 0) & jnp.all(jnp.isfinite(weights))
        highest = (self.leading & (self.values == 0)).astype(weights.dtype)
        weights = jnp.where(is_usable, weights, highest)
        return jnp.where(self.leading, weights / jnp.sum(weights, where=self.leading), weights)

    def gain(
        self, step: Float[Array, " n"], weights: Float[Array, " duals"], shift: Scalar
    ) -> Scalar:
        """The duality gap for these `weights`, and what the `step` gains, beyond rounding."""
        weights = jnp.abs(self.normalised(weights))
        of_level = jnp.max(self.rounding, where=self.leading & (self.values == 0), initial=0)
        rounding = 2 * self.rounding + jnp.where(self.leading, of_level, 0)
        gap = weights @ jnp.maximum(jnp.abs(self.values) - rounding, 0)
        return gap + jnp.maximum(jnp.abs(step @ self.bend(step, shift)) - weights @ rounding, 0)

    @property
    def is_violated(self) -> Flag:
        """Whether a constraint is missed in the first half of its digits."""
        excess = jnp.where(self.is_equality, jnp.abs(self.values), self.values) - 4 * self.rounding
        return jnp.any(self.is_constraint & (excess > epsilon(excess) ** 0.5 * self.row_scale))

    def length(self, step: Float[Array, " n"]) -> Scalar:
        """The largest move of a variable, over its scale."""
        return max_abs(safe_divide(step, self.x_scale))

    def per_square(self, amount: Scalar) -> Float[Array, " n"]:
        """`amount / x_scale^2`."""
        return safe_divide(safe_divide(amount, self.x_scale), self.x_scale)

    def push(self, step: Float[Array, " n"]) -> Float[Array, " duals"]:
        """`A step`."""
        return concatenate([self.jacobian @ step, *(side * step for side in self.sides)])

    def pull(self, weights: Float[Array, " duals"]) -> Float[Array, " n"]:
        """`A' weights`."""
        return weights[: len(self.jacobian)] @ self.jacobian + self.pull_bounds(weights)

    def pull_bounds(self, weights: Float[Array, " duals"]) -> Float[Array, " n"]:
        """The bounds' part of `pull`."""
        pairs = zip(self.sides, self.by_side(weights), strict=True)
        return sum((side * part for side, part in pairs), jnp.zeros_like(self.x_scale))

    def bend(self, step: Float[Array, " n"], shift: Scalar) -> Float[Array, " n"]:
        """`(W + shift / x_scale^2) step`."""
        shifted = self.per_square(shift) * step
        return shifted if self.hessian is None else shifted + self.hessian @ step

    def by_side(self, vector: Array) -> list[Array]:
        """The entries for the bounds of each side."""
        r, n = self.jacobian.shape
        return [vector[start : start + n] for start in range(r, vector.size, n)]


def bound_sides(problem: FlatProblem) -> tuple[int, ...]:
    return (-1,) * problem.has_lower + (1,) * problem.has_upper


def bound_values(problem: FlatProblem, x: Float[Array, " n"]) -> Float[Array, " bounds"]:
    """The bounds as rows to keep below zero."""
    rows = [problem.lower - x if side < 0 else x - problem.upper for side in bound_sides(problem)]
    return concatenate([x[:0], *rows])
