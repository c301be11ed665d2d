"""The QP in least-distance form, its solution, and what a method for it must offer."""

import abc
from itertools import accumulate, pairwise
from typing import Any, TypeAlias

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxminimax._core.records import Flag, Record, static
from jaxminimax._core.repeated_rows import RepeatedRows
from jaxminimax._core.validation import require_instance

DualWeights: TypeAlias = Float[Array, " duals"]  # The `y` of a `Subproblem`.


class Subproblem(Record):
    """With `linearised = offsets + rows @ z`:

        minimise    |z|^2 / 2 + sum over the simplices of max(linearised in that simplex)
        subject to  linearised <= 0 on the remaining, hard rows.

    The dual maximises `offsets @ y - |rows.T @ y|^2 / 2` over `y >= 0` that sums to one on each
    simplex, and `z = -rows.T @ y`. A metric and a penalty are folded into the rows. A row whose
    offset is minus infinity takes no part. A simplex's maximum is called its level.
    """

    rows: Float[Array, "duals k"] | Any  # `ActiveSet` also takes `RepeatedRows`.
    offsets: Float[Array, " duals"]
    rounding: Float[Array, " duals"]  # Of each offset: a smaller excess is not acted on.
    simplices: tuple[int, ...] = static()  # The number of rows in each, from the top.
    needed: Flag | bool = True  # As for `Iterate`.

    @property
    def norms(self) -> Float[Array, " duals"]:
        if isinstance(self.rows, RepeatedRows):
            return self.rows.row_norms()
        return jnp.linalg.norm(self.rows, axis=1)

    @property
    def spans(self) -> list[slice]:
        """The rows of each simplex."""
        return [slice(*ends) for ends in pairwise(accumulate(self.simplices, initial=0))]

    def membership(self, index: Array) -> list[Array]:
        """For each simplex, which of the rows numbered `index` belong to it."""
        return [(span.start <= index) & (index < span.stop) for span in self.spans]


class DualSolution(Record):
    """The optimal `z` and `y`, and the final working set."""

    z: Float[Array, " k"]
    weights: Float[Array, " duals"]
    solved: Flag  # False if the hard rows are inconsistent, or on numerical trouble.
    indices: Int[Array, " slots"]  # The rows of the working set; -1 in an empty slot.
    inverse: Float[Array, "slots _k"]  # Their pseudo-inverse, as `WorkingSet` defines it.

    def correction(self, changes: Float[Array, " duals"]) -> Float[Array, " k"]:
        """The shortest change of `z` that keeps the working rows active as their offsets change."""
        return -jnp.where(self.indices >= 0, changes[self.indices], 0) @ self.inverse


class DualMethod(abc.ABC):
    """A method for `Subproblem`."""

    @abc.abstractmethod
    def _solve(self, subproblem: Subproblem, guess: Float[Array, " duals"]) -> DualSolution:
        """Solve from `guess`: any weights that are not negative, or zeros for a cold start."""


def require_dual(method: object) -> None:
    require_instance("dual", method, DualMethod, "`jmm.ActiveSet()` or `jmm.ProjectedGradient()`")
