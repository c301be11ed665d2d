"""A metric under which the Jacobian has orthonormal columns, for ill-conditioned fits.

With `[A; mu D] = Q R`, for the column norms `D` of `A`, the metric is `R'R` and its factor `R^-1`.
The QP then sees the rows of `Q`, whose conditioning is that of the problem and not of its basis.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from jaxminimax._core.numerics import concatenate, epsilon, max_abs, safe_divide
from jaxminimax._core.records import Flag
from jaxminimax._problem.flat_problem import FlatProblem

# `mu = sqrt(eps)`. With less, the first steps would chase tiny gains along the weakest directions,
# and the large coefficients that result would raise the rounding errors above those gains.
_DAMPING_POWER = 0.5


def can_whiten(problem: FlatProblem) -> bool:
    """Whether there are enough rows for a Jacobian of full column rank, as in a fit."""
    return problem.functions.size - problem.equalities >= problem.n > 1


def whitened(
    rows: Float[Array, "k n"], needed: Flag
) -> tuple[Float[Array, "k n"], Float[Array, "n n"]]:
    """`rows @ T` and `T`: the multiple of `R^-1` that keeps the longest row's length, if `needed`.

    A loop takes the place of a branch, which `vmap` would turn into work at every step.
    """
    n = rows.shape[1]
    identity = jnp.eye(n, dtype=rows.dtype)

    def factorise(_: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        largest = max_abs(rows, axis=0)
        columns = safe_divide(rows, largest[None, :])
        norms = jnp.linalg.norm(columns, axis=0)
        damping = jnp.where(largest > 0, epsilon(rows) ** _DAMPING_POWER * norms, 1)
        triangle = jnp.linalg.qr(concatenate([columns, jnp.diag(damping)]), mode="r")
        inverse = solve_triangular(triangle, identity)
        basis = columns @ inverse
        before, after = (jnp.max(jnp.linalg.norm(table, axis=1)) for table in (rows, basis))
        stretch = safe_divide(before, after)
        factor = safe_divide(stretch, largest)[:, None] * inverse
        return jnp.array(False), stretch * basis, jnp.where(largest[:, None] > 0, factor, identity)

    return lax.while_loop(lambda state: state[0], factorise, (needed, rows, identity))[1:]
