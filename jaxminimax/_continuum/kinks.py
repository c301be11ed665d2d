"""How a maximum at a kink or a cusp of an interval changes, when the place itself may move.

Two branches meet there, with slopes `s- > 0 > s+`. If a parameter changes them by `d-` and `d+`,

    the place moves by    (d+ - d-) / (s- - s+),
    the value changes by  (s- d+ - s+ d-) / (s- - s+).

This holds at a cusp too, since the infinite terms cancel. Each branch is extrapolated to the place
from two points on its flank, by the rule that is exact for `a + b |y - place|^p` whatever `p` is.
"""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxminimax._continuum.lower_level import FAR_FLANK, LocalMaximiser, LowerLevelProblem
from jaxminimax._core.numerics import first_true
from jaxminimax._core.records import Record

_MOST_KINKS = 16  # That are followed. Each costs the work of four rows, even if there is none.
_MOST_EXTRAPOLATION = 8  # Enough for p = 1/16.


class Kinks(Record):
    """The highest maximisers that are kinks, filled up with others."""

    rows: Int[Array, " k"]
    is_kink: Bool[Array, " k"]
    points: Float[Array, "flanks 1"]  # Four for each: near and far on the left, then on the right.
    outputs: Int[Array, " flanks"]
    of_value: Float[Array, "k 4"]  # The weights of the changes at those points.
    of_place: Float[Array, "k 4"]

    @classmethod
    def of(cls, lower_level: LowerLevelProblem, found: LocalMaximiser, y: Array) -> Self:
        """`y` is `found.regular`, moving as the maximisers do."""
        rows = _highest(jnp.where(found.flank > 0, found.height, -jnp.inf))
        flank, place, regular = found.flank[rows, None], found.y[rows], found.regular[rows]
        steps = jnp.array([[-1, -FAR_FLANK, 1, FAR_FLANK]], y.dtype)
        fixed = jnp.where(flank > 0, place + flank * steps, regular)
        points, outputs = (fixed + (y[rows] - regular)).reshape(-1, 1), found.output[rows].repeat(4)

        slopes = jax.vmap(lower_level.gradient)(points, outputs).reshape(-1, 4)
        slopes = jnp.where((flank > 0) & jnp.isfinite(slopes), slopes, 0).reshape(-1, 2, 2)
        # The drop from the place to a point is its slope times its distance, over p.
        drops = lax.stop_gradient(slopes) * (fixed - place).reshape(-1, 2, 2)
        beyond = jnp.nan_to_num(drops[..., 0] / (drops[..., 1] - drops[..., 0]))
        beyond = jnp.clip(beyond, 0, _MOST_EXTRAPOLATION)
        branches = jnp.stack([1 + beyond, -beyond], axis=2)

        left, right = jnp.sum(branches * slopes, axis=2).T
        is_kink = jnp.sign(left) * jnp.sign(right) < 0
        jump = jnp.where(is_kink, left - right, 1)

        def weights(of_left: Array, of_right: Array) -> Array:
            return (jnp.stack([of_left, of_right], axis=1)[..., None] * branches).reshape(-1, 4)

        of_value, of_place = weights(-right / jump, left / jump), weights(-1 / jump, 1 / jump)
        return cls(rows, is_kink, points, outputs, of_value, of_place)

    def mended(self, tangent: Array, weights: Array, changes: Float[Array, " flanks"]) -> Array:
        """The `tangent` of all rows, with the weighted `changes` at `points` for the kinks."""
        own = jnp.sum(weights * changes.reshape(-1, 4), axis=1)
        numbers = jnp.arange(tangent.size, dtype=jnp.int32)
        is_own = self.is_kink[None, :] & (self.rows[None, :] == numbers[:, None])
        placed = jnp.sum(jnp.where(is_own, own[None, :], 0), axis=1)
        return jnp.where(jnp.any(is_own, axis=1), placed, tangent)


def _highest(heights: Float[Array, " rows"]) -> Int[Array, " k"]:
    """Distinct rows, the highest first."""
    numbers = jnp.arange(heights.size, dtype=jnp.int32)

    def take(left: Array, _: None) -> tuple[Array, Array]:
        row = first_true(left & (heights == jnp.max(heights, where=left, initial=-jnp.inf)))
        return left & (numbers != row), row

    return lax.scan(take, numbers >= 0, length=min(heights.size, _MOST_KINKS))[1]
