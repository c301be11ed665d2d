"""The weights for a derivative where the highest rows are each at a minimum of their own.

In an exact fit written as squares, every row is level and has no gradient. Any weights are then
multipliers, and those found may lie on one row, whose curvature fixes `x` in one direction only. So
the other rows get weight too. The active rows keep theirs and stay level, which is right both for
such a fit and for a kink whose slopes only seem small beside a stiff variable.
"""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxminimax._core.numerics import epsilon, finite_part, probe_length
from jaxminimax._problem.flat_problem import FlatProblem
from jaxminimax._problem.iterate import Iterate, KKTPoint
from jaxminimax._problem.scaling import inward_step

# The relative error of `x` at such a minimum: so many epsilons, or a tenth of float64's tolerance.
_EPSILONS, _LEAST_ERROR = 32, 1e-9
_ROUNDINGS = 8  # As for a weakly active row: four times its own and the level's.


def added_weights(
    problem: FlatProblem, found: KKTPoint, point: Iterate, held: Bool[Array, " r"]
) -> Float[Array, " r"]:
    """For the stationary rows that are not `held`. Zeros, unless all held objectives are such.

    A row with slope `s` and curvature `b` lies `s^2 / (4 b)` above its own minimum.
    """
    has_moduli = problem.functions.program.outputs.fn.complex_spans  # Kinks, with no gradient.
    if problem.p == 1 or problem.degree <= 1 or has_moduli:
        return jnp.zeros_like(found.multipliers)
    problem, found, point = lax.stop_gradient((problem, found, point))
    x, sizes, eps, is_objective = found.x, found.x_scale, epsilon(found.x), point.is_objective
    place = problem.clip(x + probe_length(x) * inward_step(problem, x, sizes))
    bends = problem.evaluate(place) - point.values - point.jacobian @ (place - x)
    bends = finite_part(bends) / probe_length(x) ** 2

    def height(bend: Array) -> Array:
        """What the error of `x`, or rounding, may add to a row."""
        return bend * max(_EPSILONS * eps, _LEAST_ERROR) ** 2 + _ROUNDINGS * point.rounding

    # One step may miss a row's curvature by chance, so that of the highest rows is pooled.
    bend = jnp.max(bends, where=is_objective & (-point.offsets <= height(bends)), initial=0)
    rows = is_objective & (-point.offsets <= height(bend))
    rows &= point.row_maxima(sizes) < 2 * jnp.sqrt(bend) * jnp.sqrt(height(bend))
    applies = jnp.all(rows | ~is_objective | ~held)
    # With `absolute`, each square has its negative too.
    return jnp.where(
        applies & rows & ~held & (bends >= 0), jnp.max(found.multipliers[: problem.p]), 0
    )
