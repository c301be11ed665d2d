"""The Lagrangian `L = weights . rows` near a point, for fixed weights."""

from typing import Self

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxminimax._core.numerics import epsilon, max_abs, safe_divide
from jaxminimax._core.records import Flag, Record, Scalar, static
from jaxminimax._driver.termination.tolerances import capped, extent_of
from jaxminimax._problem.iterate import Iterate, MatrixIterate

_VALUE_ACCURACY = 0.01  # A success promises the value to this share, whatever the rounding.
# The value of a close fit is mostly rounding. That may reach this share of the data, as it does in
# float32 for ten monomials, but no more: a needlessly large `x` would then pass for an exact fit.
_DATA_ACCURACY = 0.003
# A value near zero keeps its accuracy until `x` is this many times nearer than `tol` asks. In
# float32 that is the rounding of `x`.
_NEARER = 32
_LEAST_SHARE = 1 / 16  # Of its size, at which a variable near zero is taken to be rounded.


class Lagrangian(Record):
    x: Float[Array, " n"]
    sizes: Float[Array, " n"]
    weights: Float[Array, " r"]
    value: Scalar
    level: Scalar  # The maximum of the leading rows.
    gradient: Float[Array, " n"]
    terms: Float[Array, " n"]  # `|J|' w` over the leading rows: what cancels in `gradient`.
    all_terms: Float[Array, " n"]  # The same over all rows.
    rounding: Scalar
    data: Scalar  # The size of the constants `c - J x` in the linearised rows.
    has_matrices: bool = static()

    @classmethod
    def at(
        cls,
        point: Iterate,
        sizes: Float[Array, " n"],
        weights: Float[Array, " r"],
        leading: Bool[Array, " r"],
    ) -> Self:
        slopes = point.magnitudes
        constants = jnp.abs(point.values - point.jacobian @ point.x)
        return cls(
            x=point.x,
            sizes=sizes,
            weights=weights,
            value=weights @ point.values,
            level=jnp.max(point.values, where=leading, initial=-jnp.inf),
            gradient=weights @ point.jacobian,
            terms=jnp.where(leading, weights, 0) @ slopes,
            all_terms=weights @ slopes,
            rounding=weights @ point.rounding,
            data=max_abs(jnp.where(leading, 1, weights) * constants),
            has_matrices=isinstance(point, MatrixIterate),
        )

    @property
    def gradient_rounding(self) -> Float[Array, " n"]:
        return 2 * epsilon(self.x) * self.all_terms

    def change(self, sensitivity: Float[Array, " n"]) -> Scalar:
        """How much a gradient of this magnitude changes `L` as one variable changes by its size."""
        return max_abs(self.sizes * sensitivity)

    @property
    def extent(self) -> Scalar:
        return extent_of(self.sizes)

    def rise(self, curvature: Float[Array, " n"], error: Scalar | float) -> Scalar:
        """How far `L` is above a smooth minimum at which `x` has this relative `error`."""
        shares = jnp.maximum(safe_divide(jnp.abs(self.x), self.sizes), _LEAST_SHARE)
        return (error / self.extent) ** 2 * self.change(curvature * shares**2)

    def has_digits(self, tol: Scalar, reach: int = 1) -> Flag:
        """Whether the value is zero, or clear of what rounding can hide within `reach` sizes."""
        magnitude = jnp.abs(self.level)
        bearable = jnp.maximum(_VALUE_ACCURACY * magnitude, _DATA_ACCURACY * self.data)
        return (2 * reach * self.rounding <= bearable) | (magnitude <= tol)

    def bears(self, gap: Scalar, tol: Scalar) -> Flag:
        """Whether a duality `gap` is small beside the value, or beside its own change."""
        scale = jnp.maximum(jnp.abs(self.level), self.change(self.terms))
        return gap <= jnp.maximum(tol, _VALUE_ACCURACY) * scale + tol

    def allowed_gain(self, curvature: Float[Array, " n"], tol: Scalar) -> Scalar:
        """What is left to gain at a distance `tol` from a minimum, or is lost in rounding.

        With matrices, `x` is so often all but free to move that `tol` is a share of the value.
        """
        bowl = tol * self.change(curvature) / self.extent**2
        bowl += self.change(self.terms) if self.has_matrices else 0
        promised = _VALUE_ACCURACY / 2 * jnp.abs(self.level) + self.rise(curvature, tol / _NEARER)
        return 2 * self.rounding + jnp.minimum(tol * capped(bowl, self.level, tol), promised)
