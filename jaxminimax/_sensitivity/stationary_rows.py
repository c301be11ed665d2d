"""The weights for a derivative where the highest rows are each at a minimum of their own.

In an exact fit written as squares, every row is level and has no gradient. Any weights are then
multipliers, and those found may lie on one row, whose curvature fixes `x` in one direction only.
Equal weights bring in the curvature of all, and no row need be held.
"""

from typing import Self

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool

from jaxminimax._core.numerics import epsilon, finite_part, safe_divide
from jaxminimax._core.records import Record
from jaxminimax._problem.flat_problem import FlatProblem
from jaxminimax._problem.iterate import Iterate, KKTPoint
from jaxminimax._problem.scaling import inward_step
from jaxminimax._sensitivity.active_rows import ActiveRows

# The relative error of `x` at such a minimum: so many epsilons, or a tenth of float64's tolerance.
_EPSILONS, _LEAST_ERROR = 32, 1e-9
_PROBE = 1 / 4  # Over a step of this power of eps, a curvature shows in half of a value's digits.


class StationaryRows(Record):
    rows: Bool[Array, " r"]  # Those that share the weight. None, unless all with weight are such.
    replaced: Bool[Array, " r"]  # Then every objective.

    @classmethod
    def at(cls, problem: FlatProblem, found: KKTPoint, point: Iterate) -> Self:
        """A row with slope `s` and curvature `b` lies `s^2 / (4 b)` above its own minimum."""
        has_moduli = problem.functions.program.outputs.fn.complex_spans  # Kinks, with no gradient.
        if problem.p == 1 or problem.degree <= 1 or has_moduli:
            return cls(*jnp.zeros((2, point.values.size), bool))
        problem, found, point = lax.stop_gradient((problem, found, point))
        x, sizes, eps, is_objective = found.x, found.x_scale, epsilon(found.x), point.is_objective
        place = problem.clip(x + eps**_PROBE * inward_step(problem, x, sizes))
        bends = problem.evaluate(place) - point.values - point.jacobian @ (place - x)
        bends = finite_part(bends) / eps ** (2 * _PROBE)

        def height(bend: Array) -> Array:
            """What the error of `x`, or rounding, may add to a row."""
            return bend * max(_EPSILONS * eps, _LEAST_ERROR) ** 2 + 2 * point.rounding

        # One step may miss a row's curvature by chance, so that of the highest rows is pooled.
        bend = jnp.max(bends, where=is_objective & (-point.offsets <= height(bends)), initial=0)
        rows = is_objective & (-point.offsets <= height(bend))
        rows &= point.row_maxima(sizes) < 2 * jnp.sqrt(bend) * jnp.sqrt(height(bend))
        applies = jnp.all(rows | ~is_objective | (found.multipliers == 0))
        rows &= applies & (bends >= 0)  # With `absolute`, each square has its negative too.
        return cls(rows, is_objective & jnp.any(rows))

    def shared(self, point: KKTPoint) -> KKTPoint:
        shares = self.rows.astype(point.x.dtype)
        shares = safe_divide(shares, jnp.sum(shares))
        return point._replace(multipliers=jnp.where(self.replaced, shares, point.multipliers))

    def released(self, active: ActiveRows) -> ActiveRows:
        return active._replace(used=active.used & ~self.replaced[active.rows])
