"""The KKT conditions to first order, however their derivatives were found."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxminimax._core.numerics import full_precision
from jaxminimax._sensitivity.kkt_system import solve_kkt
from jaxminimax._sensitivity.sparse import NearbySystem


class Linearisation(NamedTuple):
    """How the Lagrangian's gradient, the active rows' residuals and the outputs change."""

    direct: tuple[Array, Array, Any]  # With the inputs.
    response: Callable[[Array, Array], tuple[Array, Array, Any]]  # With `x` and the multipliers.
    nearby: NearbySystem | None = None  # For a sparse problem.

    def solve(
        self,
        at_bound: Bool[Array, " n"] | None,
        stationarity: Float[Array, " n"],
        residuals: Float[Array, " active"],
        x_scale: Float[Array, " n"],
    ) -> tuple[Float[Array, " n"], Float[Array, " active"]]:
        """The change of the free variables and of the multipliers that has this response."""

        def free(vector: Array) -> Array:
            return vector if at_bound is None else jnp.where(at_bound, 0, vector)

        def product(dx: Array, shift: Array) -> tuple[Array, Array]:
            stationarity, residuals, _ = self.response(free(dx), shift)
            return free(stationarity), residuals

        with full_precision():
            return solve_kkt(product, free(stationarity), residuals, x_scale, self.nearby)
