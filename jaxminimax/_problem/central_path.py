"""What `smoothing = mu` asks of a point: each multiplier times its slack equals `mu`."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxminimax._problem.flat_problem import FlatProblem


def has_slack(problem: FlatProblem) -> Bool[Array, " r"]:
    """Every row but those of the equalities."""
    return jnp.arange(problem.p + problem.m) < problem.p + problem.inequalities


def bound_pressures(
    problem: FlatProblem, x: Float[Array, " n"]
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """`mu / (x - lower)` and `mu / (upper - x)`. Zero for an infinite bound or a fixed variable."""

    mu = problem.smoothing
    assert mu is not None

    def pressure(distance: Array) -> Array:
        counts = (distance > 0) & (distance < jnp.inf)
        return jnp.where(counts, mu / jnp.where(counts, distance, 1), 0)

    return pressure(x - problem.lower), pressure(problem.upper - x)
