"""The step that minimises a linearised problem plus a quadratic term, within the bounds."""

from typing import Self

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxminimax._core.numerics import concatenate, safe_divide
from jaxminimax._core.records import Flag, Record, Scalar
from jaxminimax._problem.flat_problem import FlatProblem
from jaxminimax._problem.iterate import Iterate
from jaxminimax._qp.elastic import cancel_equality_pairs, elastic, with_slack_row
from jaxminimax._qp.subproblem import DualMethod, DualSolution, Subproblem


class QPModel(Record):
    """With `linearised = offsets + gradients @ d` and `d = factor @ z`:

        minimise    |z|^2 / 2 + max(linearised[:p]) + max(0, linearised[p:])
        subject to  lower <= x + d <= upper.

    Scaling the last rows sets their penalty. The first term is `d @ B @ d / 2` for the metric `B`
    with `B^-1 = factor @ factor.T`, and `z` is called the whitened step.
    """

    x: Float[Array, " n"]
    offsets: Float[Array, " r"]
    gradients: Float[Array, "r n"]
    rounding: Float[Array, " r"]
    factor: Float[Array, "n n"] | Float[Array, " n"]  # A matrix, or the diagonal of one.
    needed: Flag | bool  # As for `Iterate`.

    @classmethod
    def at(cls, point: Iterate, factor: Float[Array, "n n"] | Float[Array, " n"]) -> Self:
        """The model at `point`, with the rows as they are."""
        exact = jnp.zeros_like(point.values)
        return cls(point.x, point.offsets, point.jacobian, exact, factor, point.needed)

    @classmethod
    def scaled(
        cls,
        point: Iterate,
        row_factors: Float[Array, " r"],
        factor: Float[Array, "n n"] | Float[Array, " n"],
    ) -> Self:
        """The model at `point`, with each row multiplied by its factor."""
        # Redundant constraints disagree by rounding errors, which must not make them inconsistent.
        rounding = jnp.where(point.is_objective, 0, row_factors * point.rounding)
        offsets, gradients = row_factors * point.offsets, row_factors[:, None] * point.jacobian
        return cls(point.x, offsets, gradients, rounding, factor, point.needed)

    def whiten(self, gradients: Float[Array, "r n"]) -> Float[Array, "r n"]:
        if self.factor.ndim == 2:
            return gradients @ self.factor
        return gradients * self.factor[None, :]

    def unwhiten(self, z: Float[Array, " n"]) -> Float[Array, " n"]:
        return self.factor @ z if self.factor.ndim == 2 else self.factor * z

    def subproblem(self, p: int) -> Subproblem:
        """The model in `z`, without the bounds. All rows after the first `p` are hard."""
        rows = self.whiten(self.gradients)
        return Subproblem(rows, self.offsets, self.rounding, (p,), self.needed)


class QPSolution(Record):
    model: QPModel
    step: Float[Array, " n"]
    end: Float[Array, " n"]  # x + step, exactly on the bounds that it meets.
    weights: Float[Array, " r"]  # The multiplier of each row of the model.
    dual: DualSolution  # Its `weights` are the next call's guess.

    @property
    def theta(self) -> Scalar:
        """Polak's optimality function: the change of the model, if its rows are all objectives.

        It is negative, or zero at a stationary point.
        """
        offsets = self.model.offsets
        change = jnp.max(offsets + self.model.gradients @ self.step) - jnp.max(offsets)
        return jnp.minimum(change + jnp.sum(self.dual.z**2) / 2, 0)

    def correction(self, changes: Float[Array, " r"]) -> Float[Array, " n"]:
        """The change in `dual.z` that makes up for `changes` in the model's offsets."""
        return self.dual.correction(jnp.pad(changes, (0, self.dual.weights.size - changes.size)))


def initial_dual(
    problem: FlatProblem, weights: Float[Array, " r"], p: int, hard: bool = False
) -> Float[Array, " duals"]:
    """A guess for `solve_qp`, from `weights` for the model's rows. Zeros will do."""
    bounds = problem.n * (problem.has_lower + problem.has_upper)
    return jnp.pad(weights if hard else with_slack_row(weights, p), (0, bounds))


def solve_qp(
    problem: FlatProblem,
    model: QPModel,
    p: int,
    method: DualMethod,
    guess: Float[Array, " duals"],
    hard: bool = False,
) -> QPSolution:
    """Minimise `model`, whose first `p` rows are objectives.

    With `hard`, the other rows must be at most zero instead of being penalised.
    """
    subproblem = model.subproblem(p) if hard else elastic(model.subproblem(p))
    sides = [(-1, problem.lower)] * problem.has_lower + [(1, problem.upper)] * problem.has_upper
    dual = method._solve(_with_bounds(subproblem, model, sides) if sides else subproblem, guess)
    if not hard:
        dual = dual._replace(weights=cancel_equality_pairs(problem, dual.weights))

    step = model.unwhiten(dual.z)
    end = model.x + step
    if sides:
        bound_multipliers = dual.weights[-len(sides) * problem.n :].reshape(len(sides), -1)
        for (_, bound), multipliers in zip(sides, bound_multipliers, strict=True):
            step = jnp.where(multipliers > 0, bound - model.x, step)
            end = jnp.where(multipliers > 0, bound, end)
    return QPSolution(model, step, problem.clip(end), dual.weights[: model.offsets.size], dual)


def _with_bounds(
    subproblem: Subproblem, model: QPModel, sides: list[tuple[int, Array]]
) -> Subproblem:
    """Append `sign * (x + d - bound) <= 0` as hard rows, for each of the `sides`."""
    normals = model.factor if model.factor.ndim == 2 else jnp.diag(model.factor)
    # The dual takes the highest row first, so a bound's is made as long as the longest other.
    longest = jnp.max(jnp.linalg.norm(subproblem.rows, axis=1))
    scale = safe_divide(jnp.where(longest > 0, longest, 1), jnp.linalg.norm(normals, axis=1), 1)
    rows = [sign * scale[:, None] * normals for sign, _ in sides]
    offsets = [sign * scale * (model.x - bound) for sign, bound in sides]
    return subproblem._replace(
        rows=concatenate([subproblem.rows, *rows]),
        offsets=concatenate([subproblem.offsets, *offsets]),
        rounding=jnp.pad(subproblem.rounding, (0, len(sides) * scale.size)),
    )
