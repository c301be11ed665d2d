"""A constrained program restated as an unconstrained minimax problem."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxminimax._core.pytrees import flatten
from jaxminimax._problem.outputs import check_output


def bandler_charalambous(
    objective: Callable[..., Any], ineq: Callable[..., Any], weight: Any
) -> Callable[..., jax.Array]:
    """Turn ``min F(x)`` subject to ``g_i(x) <= 0`` into the functions of a minimax problem.

    The functions are ``(F, F + weight_1 g_1, ..., F + weight_m g_m)``, so their maximum is the
    exact penalty ``F + max(0, max_i weight_i g_i)``. A solution of the program that meets the
    second-order sufficient conditions, with multipliers ``lambda_i``, is a strict local
    minimiser of that maximum when ``sum_i lambda_i / weight_i < 1``. If the sum exceeds 1, the
    minimiser is infeasible instead: raise the weights. Far from the feasible set the maximum
    can be unbounded below whatever the weights.

    The transformation is from J. W. Bandler and C. Charalambous, "Nonlinear programming using
    minimax techniques", JOTA 13, 1974.

    Args:
        objective: ``F(x, *args)``, a single number.
        ineq: ``g(x, *args)``, a scalar, an array or a pytree of them.
        weight: One positive number, or one per constraint: flat, or shaped like ``g``.

    Returns:
        ``fn(x, *args)``, which gives the ``1 + m`` functions as a 1-D array.

    Examples:
        Minimise ``x**2`` subject to ``x >= 1``. The multiplier is 2, so a weight of 3 is enough.

        >>> fn = bandler_charalambous(lambda x: x**2, lambda x: 1 - x, 3.0)
        >>> fn(0.5).tolist()
        [0.25, 1.75]
    """
    for leaf in jax.tree.leaves(weight):
        if not isinstance(leaf, jax.core.Tracer) and not np.all(np.asarray(leaf) > 0):
            raise ValueError(f"weight must be positive, but it holds {leaf}.")

    def fn(x: Any, *args: Any) -> jax.Array:
        value = jnp.ravel(objective(x, *args))
        if value.size != 1:
            raise ValueError(f"objective must return one number, but it returned {value.size}.")
        constraints = ineq(x, *args)
        check_output("ineq", constraints, given=False)
        constraints = flatten(constraints)
        weights = flatten(weight, constraints.dtype)
        if weights.size not in (1, constraints.size):
            raise ValueError(
                f"weight has {weights.size} entries for {constraints.size} constraints. "
                "Give one number, or one per constraint."
            )
        return jnp.concatenate([value, value + weights * constraints])

    return fn
