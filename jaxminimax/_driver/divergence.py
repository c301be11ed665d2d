"""When a run counts as unbounded."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxminimax._core.loops import and_then
from jaxminimax._core.numerics import max_abs, probe_length
from jaxminimax._core.records import Flag, Scalar
from jaxminimax._problem.flat_problem import FlatProblem
from jaxminimax._problem.iterate import Iterate

_GROWTH = 1e15  # Of `x` over its start: the start is then lost in rounding, even in float64.
_NEAR_OVERFLOW = 0.8  # The power of the largest float that leaves no room for further steps.


def divergence_bound(x0: Float[Array, " n"]) -> Scalar:
    return _GROWTH * jnp.maximum(max_abs(x0), 1)


def has_diverged(problem: FlatProblem, last: Iterate, point: Iterate, bound: Scalar) -> Flag:
    """Whether the value still falls, far out and nearly feasible, with nothing in the way."""
    x, fall = point.x, last.value - point.value
    outwards = jnp.abs(x) > (1 + probe_length(x)) * jnp.abs(last.x)
    unlimited = outwards & jnp.isinf(jnp.where(x > 0, problem.upper, problem.lower))
    bottomless = point.value < -(float(jnp.finfo(x.dtype).max) ** _NEAR_OVERFLOW)
    far = jnp.any(unlimited & (bottomless | (jnp.abs(x) > bound)))

    def is_free() -> Flag:
        margin = probe_length(x) * (abs(point.jacobian) @ jnp.abs(x))
        # A row that is rising towards its level will stop the run, however far off it is.
        rises = point.jacobian @ (x - last.x) + jnp.where(point.is_objective, fall, 0)
        blocks = (last.offsets < -margin) & (rises > margin)
        return ~jnp.any(blocks | (point.offsets > margin))

    return and_then(far & (fall > 0), is_free)
