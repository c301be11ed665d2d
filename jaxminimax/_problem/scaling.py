"""Estimates of the units that the user's variables and constraints are in."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxminimax._core.numerics import asymmetric, max_abs, safe_divide
from jaxminimax._problem.flat_problem import FlatProblem
from jaxminimax._problem.iterate import Iterate

# A variable at zero is given at least this part of the largest variable's size.
_LEAST_RELATIVE_SCALE = 1e-4
# This margin leaves a problem alone whose sensitivities differ only as they do by chance.
_SENSITIVITY_MARGIN = 4


def estimate_x_scale(problem: FlatProblem, point: Iterate) -> Float[Array, " n"]:
    """For each variable, a change that would count as large. Zero for a fixed variable.

    A large variable is its own measure. A small one may be in small units or merely pass near
    zero, so it counts as small only as far as some row is correspondingly sensitive to it.
    """
    magnitude = jnp.abs(point.x)
    reference = jnp.where(max_abs(magnitude) > 0, magnitude, 1)
    influence = point.row_maxima(reference)
    # A row's influence may vanish by chance. The objectives share a unit, so theirs is pooled, and
    # a constraint's distance from zero is a measure of it too.
    pooled = jnp.max(influence[: point.p])
    influence = jnp.where(point.is_objective, pooled, jnp.maximum(influence, jnp.abs(point.values)))
    # The change in each variable that moves some row as much as the row's main variable does.
    matching = safe_divide(1, point.column_maxima(safe_divide(1, influence)), jnp.inf)
    least = _LEAST_RELATIVE_SCALE * max_abs(reference)
    matching = jnp.where(magnitude == 0, jnp.maximum(matching, least), matching)
    x_scale = jnp.maximum(magnitude, jnp.minimum(_SENSITIVITY_MARGIN * matching, 1))
    if problem.sparsity:  # There, sizes too small to change the value would cost many steps.
        growth = safe_divide(jnp.abs(point.value), jnp.max(point.row_maxima(x_scale)[: point.p]))
        x_scale = jnp.maximum(x_scale, jnp.minimum(growth * x_scale, 1))
    return jnp.minimum(x_scale, problem.widths)


def inward_step(
    problem: FlatProblem, x: Float[Array, " n"], sizes: Float[Array, " n"]
) -> Float[Array, " n"]:
    """A step of about these `sizes` that has no symmetry, towards the farther bounds."""
    upwards = problem.upper - x >= x - problem.lower
    return jnp.where(upwards, sizes, -sizes) * asymmetric(x)


def estimate_row_scale(point: Iterate, x_scale: Float[Array, " n"]) -> Float[Array, " r"]:
    """How much each row changes when one variable changes by its scale."""
    return point.row_maxima(x_scale)
