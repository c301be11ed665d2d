"""The derivative of a gradient along each variable, by differences that stay inside the bounds.

The parabola through the gradients at `x`, `x + a e_i` and `x + b e_i` has the slope

    D(h) = (b (g_a - g_0) / a - a (g_b - g_0) / b) / (b - a),

where `(a, b)` is `(h, -h)`, or else `(h, 2 h)` away from a near bound. Its error is of order `h^2`.
The step is quartered until two slopes agree, and Richardson's `(16 D(h / 4) - D(h)) / 15` follows.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxminimax._core.numerics import epsilon, int32, max_abs, safe_divide
from jaxminimax._core.records import Flag, Integer, Record, Scalar, static

# The first step is a variable's size times epsilon to this power, which balances rounding against
# an error of order `h^4`. So long a step also bears a gradient that is itself a difference.
_STEP_POWER = 1 / 5
_RATIO = 4
# The last is a thousandth of the first. In float32, a shorter one would hardly move `x`.
_MAX_STEPS = 6
# As for the linear solve in float32, an answer that is further off is not worth having.
AGREEMENT = 0.02
# The further bound is at least half of the width away, and two steps must fit.
_WIDTH_SHARE = 1 / 4


class _Estimate(Record):
    count: Integer
    slope: Float[Array, " z"]
    extrapolated: Float[Array, " z"]
    is_settled: Flag


class GradientDifferences(Record):
    """A gradient around `x`. Its first `n` entries are those with respect to `x`."""

    gradient: Callable[[Array], Array] = static()
    x: Float[Array, " n"]
    lower: Float[Array, " n"]
    upper: Float[Array, " n"]
    sizes: Float[Array, " z"]  # Of the variables that the gradient is taken with respect to.
    centre: Float[Array, " z"]  # The gradient at `x`.
    magnitudes: Float[Array, " z"]  # Of the terms that cancel in it, which set its noise.

    def derivatives(self) -> tuple[Float[Array, "n z"], Bool[Array, " n"]]:
        """The derivative along each variable, and whether it settled. If not, it is zero."""
        return lax.map(self._along, jnp.arange(self.x.size, dtype=jnp.int32))

    def _along(self, i: Integer) -> tuple[Float[Array, " z"], Flag]:
        """A small variable may only be near zero, where steps of its size drown in rounding.

        So it gets a second try at the distance over which its gradient changes, up to one.
        """

        def attempt(carry: tuple) -> tuple:
            count, size, _, kept, was_settled = carry
            found = self._refined(i, size)
            kept = jnp.where(found.is_settled, found.extrapolated, kept)
            reach = safe_divide(self.magnitudes[i], jnp.abs(kept[i]), jnp.inf)
            reach = jnp.minimum(reach, jnp.minimum(self.upper[i] - self.lower[i], 1))
            again = (count == 0) & (reach > _RATIO * size)
            return count + 1, reach, again, kept, was_settled | found.is_settled

        is_movable, no = self.lower[i] < self.upper[i], jnp.array(False)
        start = int32(0), self.sizes[i], is_movable, jnp.zeros_like(self.centre), no
        return lax.while_loop(lambda carry: carry[2], attempt, start)[3:]

    def _refined(self, i: Integer, size: Scalar) -> _Estimate:
        n, below, above = self.x.size, self.x[i] - self.lower[i], self.upper[i] - self.x[i]
        first = jnp.minimum(epsilon(size) ** _STEP_POWER * size, _WIDTH_SHARE * (below + above))
        one_sided = jnp.where(above > below, first, -first) * jnp.array([1, 2], size.dtype)
        steps = jnp.where(jnp.minimum(below, above) >= first, jnp.stack([first, -first]), one_sided)
        sizes = self.sizes.at[i].set(size)

        def shorten(last: _Estimate) -> _Estimate:
            slope = self._slope(i, steps / _RATIO ** last.count.astype(size.dtype))
            change = slope - last.slope
            largest = max_abs(slope[:n] * sizes[:n])
            own = jnp.maximum(jnp.abs(slope), self.magnitudes / size)
            differ = jnp.abs(change) > AGREEMENT * jnp.maximum(own, largest / sizes)
            # Slopes that vanish only for short steps show the gradient's rounding.
            is_real = jnp.all(jnp.isfinite(change[:n])) & ((last.count == 1) | (largest > 0))
            extrapolated = slope + change / (_RATIO**2 - 1)
            return _Estimate(last.count + 1, slope, extrapolated, ~jnp.any(differ) & is_real)

        def unsettled(last: _Estimate) -> Flag:
            return ~last.is_settled & (last.count < _MAX_STEPS)

        unknown = jnp.full_like(self.centre, jnp.inf)
        start = _Estimate(int32(0), unknown, unknown, jnp.array(False))
        return lax.while_loop(unsettled, shorten, start)

    def _slope(self, i: Integer, steps: Float[Array, " 2"]) -> Float[Array, " z"]:
        nodes = jnp.clip(self.x[i] + steps, self.lower[i], self.upper[i])
        at_a, at_b = lax.map(lambda node: self.gradient(self.x.at[i].set(node)), nodes)
        a, b = nodes - self.x[i]  # The steps as they were rounded.
        return (b / a * (at_a - self.centre) - a / b * (at_b - self.centre)) / (b - a)
