"""What the stopping test counts as small. `eps` is the precision of the working dtype."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxminimax._core.numerics import epsilon, max_abs, probe_length, safe_divide
from jaxminimax._core.records import Scalar
from jaxminimax._problem.flat_problem import FlatProblem
from jaxminimax._problem.iterate import Iterate
from jaxminimax._problem.scaling import estimate_row_scale

X_ROUNDING = 4  # The error of a variable that a step has computed, in units of eps.
# `Iterate.rounding` counts one operation, and a constraint is often a long sum.
_CONSTRAINT_ROUNDING = 2
# Where constraints are nearly dependent, a violation stands for a greater error of `x`.
_DEPENDENCE_MARGIN = 8
# Over a kink the gradient jumps within one probe, which makes a relative residual of about
# `probe_length`. A smooth minimum must do this much better.
_KINK_MARGIN = 16
# `grown_sizes` leaves a variable an influence of `h` times the greatest, unless its limit of one
# prevents that. So many times less shows that it did.
_WEAK = 16


def default_tolerance(dtype: jnp.dtype) -> float:
    return 1e-8 if dtype.itemsize == 8 else 1e-5


def stationarity_tolerance(tol: Scalar) -> Scalar:
    return jnp.maximum(tol, probe_length(tol) / _KINK_MARGIN)


def gap_tolerance(tol: Scalar) -> Scalar:
    """Half the digits are enough, since rounding inside the functions cannot all be seen."""
    return jnp.maximum(tol, epsilon(tol) ** 0.5)


def capped(change: Scalar, value: Scalar, tol: Scalar) -> Scalar:
    """A scale for changes of `value`: `min(change, max(|value|, tol))`.

    In a fit the value is far below the terms that cancel in it, and is the stricter measure.
    """
    return jnp.minimum(change, jnp.maximum(jnp.abs(value), tol))


def extent_of(sizes: Float[Array, " n"]) -> Scalar:
    """The greatest size, up to one. As all of `x` tends to zero, errors count as absolute."""
    return jnp.clip(max_abs(sizes), jnp.finfo(sizes.dtype).tiny ** 0.25, 1)


def allowed_gap(
    change: Scalar, x: Float[Array, " n"], sizes: Float[Array, " n"], value: Scalar, tol: Scalar
) -> Scalar:
    """For complementarity, where a variable's `sizes` make this `change` of the `value`."""
    h, extent = probe_length(tol), extent_of(sizes)
    scale = jnp.maximum(jnp.minimum(change, jnp.abs(value)), tol * jnp.minimum(change / extent, 1))
    # At `x = 0`, `Iterate.rounding` misses the constants that cancel in a value near zero. There
    # the gap may be that of a distance `h^2`, up to `h^3`.
    hidden = h**2 * jnp.minimum(change / extent, h)
    return gap_tolerance(tol) * scale + jnp.where(max_abs(x) < h * extent, hidden, 0)


def constraint_rounding(point: Iterate) -> Float[Array, " r"]:
    return _CONSTRAINT_ROUNDING * point.rounding


def allowed_violation(point: Iterate, sizes: Float[Array, " n"], tol: Scalar) -> Float[Array, " r"]:
    """`tol` both relative to each row's scale and in the user's units, plus rounding.

    The floor under the scale is for a constraint whose gradient vanishes where it holds.
    """
    scales = estimate_row_scale(point, sizes) / _DEPENDENCE_MARGIN
    return tol * jnp.clip(scales, tol, 1) + constraint_rounding(point)


def matched_sizes(
    problem: FlatProblem, sizes: Float[Array, " n"], sensitivity: Float[Array, " n"]
) -> Float[Array, " n"]:
    """Sizes that give the greatest influence also to the variables that have next to none.

    Such a variable may be in units far above one, with a long way still to go.
    """
    influence = sizes * sensitivity
    growth = jnp.minimum(safe_divide(max_abs(influence), influence, 1), 1 / epsilon(sizes))
    is_weak = growth > _WEAK / probe_length(sizes)
    return jnp.where(is_weak, jnp.minimum(growth * sizes, problem.widths), sizes)


def grown_sizes(
    problem: FlatProblem, sizes: Float[Array, " n"], sensitivity: Float[Array, " n"], value: Scalar
) -> Float[Array, " n"]:
    """`max(size, min(max(h S, h^2 |value|) / sensitivity, 1, width))`, for the greatest influence
    `S = size * sensitivity`.

    A small variable that has next to no influence is near zero rather than in small units.
    """
    h = probe_length(sizes)
    influence = h * jnp.maximum(max_abs(sizes * sensitivity), h * jnp.abs(value))
    least = safe_divide(influence, sensitivity, jnp.inf)
    return jnp.maximum(sizes, jnp.minimum(least, jnp.minimum(problem.widths, 1)))
