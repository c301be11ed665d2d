"""What `multistart` returns."""

from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxminimax._api.solution import Solution
from jaxminimax._core.records import Record
from jaxminimax._core.static import unwrap_static, wrap_static
from jaxminimax._core.validation import require_between


class LocalMinimum(NamedTuple):
    """One of the distinct points to which starts converged."""

    x: Any
    value: float
    hits: int  # How many starts ended here.
    start: int  # The index of the best of them.


class MultistartResult(Record):
    """What `multistart` returns, as a pytree.

    Attributes:
        best: The lowest of the solutions that converged. If none did, its `success` is false, and
            it is the lowest feasible point or else the least violated one. It is differentiable.
        solutions: The solution from every start, along a leading axis. They carry no derivatives;
            for those, use `jax.vmap` over `minimax`.
    """

    best: Solution
    solutions: Solution

    def minima(self, tol: float = 1e-3) -> list[LocalMinimum]:
        """The distinct points among the converged solutions, lowest first. Not under `jit`.

        Args:
            tol: Two points are the same if no variable differs by more than this, relative to the
                variable's size.
        """
        require_between("tol", tol)
        solutions = jax.device_get(wrap_static(self.solutions))
        if np.ndim(solutions.status) != 1:
            raise ValueError("`minima` needs the result of one multistart, not a batch of them.")
        starts = np.flatnonzero(solutions.success)
        starts = starts[np.argsort(solutions.value[starts], kind="stable")]
        leaves = jax.tree.leaves(solutions.x)
        points = np.hstack([leaf.reshape(len(leaf), -1) for leaf in leaves])
        # Near zero a variable's own size is rounding error, so the size that it began with counts.
        floor = np.max(solutions._memory.floor, axis=0)
        minima = []
        while starts.size:
            first = starts[0]
            radius = tol * np.maximum(np.abs(points[first]), floor)
            same = np.all(np.abs(points[starts] - points[first]) <= radius, axis=1)
            x = unwrap_static(jax.tree.map(itemgetter(first), solutions.x))
            minima.append(
                LocalMinimum(x, float(solutions.value[first]), int(same.sum()), int(first))
            )
            starts = starts[~same]
        return minima

    def __str__(self) -> str:
        status = self.solutions.status
        if not isinstance(status, Array) or isinstance(status, jax.core.Tracer):
            return repr(self)
        converged = np.sum(self.solutions.success)
        return f"{converged} of {status.size} starts converged. The best:\n{self.best}"
