"""The lower-level problem: the maximiser of a function in each cell of a box.

The maximum over one cell is a smooth function of the design, if the cell holds one local maximum.
A continuum thus becomes a fixed number of rows, each of which keeps its identity as `x` moves.
On an interval, a cell that holds several peaks hands them on to neighbours that hold none.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxminimax._continuum.cells import between, cell_corners
from jaxminimax._continuum.moduli import with_moduli
from jaxminimax._continuum.pieces import Peak
from jaxminimax._continuum.projected_newton import NewtonIterate, eliminate, projected_newton
from jaxminimax._continuum.subdivision import Pieces, find_peaks
from jaxminimax._core.numerics import epsilon, int32, max_abs, safe_divide, select
from jaxminimax._core.records import Flag, Record, Scalar, static
from jaxminimax._problem.autodiff import gradient, jacobian
from jaxminimax._problem.tracing import Functions

_SAME_POINT = 0.05  # The part of an average cell within which two points stand for one peak.
FAR_FLANK = 8  # A kink's branches are read at `flank` from it, and at this many times as far.
_SAMPLES_IN_BOX = 3  # Along each axis of a cell, its walls included.
_ROUNDING = 16  # The error of a value that takes several operations, in units of eps.
_SHARP = 2  # At a kink, the slope turns in one gap by more than curvature explains in two pieces.


class LowerLevelProblem(Record):
    """The user's function of the flat `y`, for one design, with the box and its cells."""

    functions: Functions
    lower: Float[Array, " d"]
    upper: Float[Array, " d"]
    cells: tuple[int, ...] = static()

    @property
    def spacing(self) -> Array:
        """The widths of an average cell."""
        return (self.upper - self.lower) / jnp.asarray(self.cells, self.lower.dtype)

    def value(self, y: Array, output: Array) -> Array:
        values = with_moduli(self.functions.program.outputs.fn, self.functions(y))
        return jnp.sum(values, where=jnp.arange(values.size, dtype=output.dtype) == output)

    def value_and_slope(self, y: Scalar, output: Array) -> tuple[Scalar, Scalar]:
        """On an interval."""

        def value(y: Scalar) -> Scalar:
            return self.value(y[None], output)

        if self.functions.program.modes.reverse_only:
            return jax.value_and_grad(value)(y)
        return jax.jvp(value, (y,), (jnp.ones_like(y),))

    def gradient(self, y: Array, output: Array) -> Array:
        return gradient(lambda y: self.value(y, output), y, self.functions.program.modes)

    def gradient_and_hessian(self, y: Array, output: Array) -> tuple[Array, Array]:
        return jacobian(lambda y: self.gradient(y, output), y, self.functions.program.modes)


class LocalMaximiser(Record):
    """The highest point of one output in one cell, or a batch of them."""

    output: Int[Array, "*batch"]
    y: Float[Array, "*batch d"]
    regular: Float[Array, "*batch d"]  # `y`, or next to it if a derivative there is infinite.
    free: Bool[Array, "*batch d"]  # Where it is stationary, and so moves.
    side: Float[Array, "*batch d"]  # -1 or 1 on the lower or upper end of the domain, or else 0.
    converged: Bool[Array, "*batch"]  # False if Newton's method ran out of steps.
    unbounded: Bool[Array, "*batch"]  # Its magnitude is infinite, and not because it is absent.
    height: Float[Array, "*batch"]  # Its value, or for a magnitude the value's magnitude.
    radius: Float[Array, "*batch d"]  # Within this, another point stands for the same peak.
    flank: Float[Array, "*batch"]  # At a kink, a distance that is clear of it; or else zero.


class _Climb(Record):
    """Where Newton's method starts, and the box that it stays in."""

    low: Float[Array, " d"]
    high: Float[Array, " d"]
    start: Float[Array, " d"]
    sign: Scalar
    present: Flag  # Whether some sample is not minus infinity.
    radius: Float[Array, " d"]
    bend: Scalar  # As in `Peak`.


def find_maximisers(lower_level: LowerLevelProblem, absolute: Array) -> LocalMaximiser:
    """One maximiser for each cell and output, in that order. `absolute` marks the magnitudes."""
    lower_level = lax.stop_gradient(lower_level)
    starts = _starts_in_interval if len(lower_level.cells) == 1 else _starts_in_box

    def of_output(output: Array, absolute: Flag) -> LocalMaximiser:
        climbs = starts(lower_level, output, absolute)
        return jax.vmap(lambda climb: _climbed(lower_level, output, climb))(climbs)

    if absolute.size == 1:  # A batched loop takes longer to compile, even for a batch of one.
        return of_output(int32(0), absolute[0])
    found = jax.vmap(of_output, out_axes=1)(jnp.arange(absolute.size, dtype=jnp.int32), absolute)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), found)


def _starts_in_box(lower_level: LowerLevelProblem, output: Array, absolute: Flag) -> _Climb:
    """Each cell's best point of a small grid."""
    ticks = np.linspace(0, 1, _SAMPLES_IN_BOX)
    grid = np.array(list(itertools.product(ticks, repeat=len(lower_level.cells))))
    parts = jnp.asarray(grid, lower_level.lower.dtype)

    def in_cell(low: Array, high: Array) -> _Climb:
        values = lax.map(lambda part: lower_level.value(between(low, high, part), output), parts)
        best, sign, present = _best_sample(values, absolute)
        start, radius = between(low, high, parts[best]), _SAME_POINT * lower_level.spacing
        return _Climb(low, high, start, sign, present, radius, jnp.zeros_like(sign))

    return jax.vmap(in_cell)(*cell_corners(lower_level.lower, lower_level.upper, lower_level.cells))


def _starts_in_interval(lower_level: LowerLevelProblem, output: Array, absolute: Flag) -> _Climb:
    """The peaks that subdivision finds and, in a cell that is left over, the best sample."""

    def in_cell(
        low: Array, high: Array, piece: Pieces, peak: Peak, y: Array, values: Array
    ) -> _Climb:
        best, sign, present = _best_sample(values, absolute)
        radius = _SAME_POINT * lower_level.spacing
        own = _Climb(low, high, y[best, None], sign, present, radius, jnp.zeros_like(sign))
        low, high, start = piece.low[None], piece.high[None], peak.start[None]
        radius = jnp.minimum(radius, _SAME_POINT * (high - low))
        given = _Climb(low, high, start, peak.sign, jnp.array(True), radius, peak.bend)
        return select(peak.height > -jnp.inf, given, own)

    low, high = cell_corners(lower_level.lower, lower_level.upper, lower_level.cells)
    pieces, peaks, y, values = find_peaks(
        lambda y: lower_level.value_and_slope(y, output), low[:, 0], high[:, 0], absolute
    )
    climbs = jax.vmap(in_cell)(low, high, pieces, peaks, y, values)
    return _spread_if_level(lower_level, climbs, values)


def _spread_if_level(lower_level: LowerLevelProblem, climbs: _Climb, values: Array) -> _Climb:
    """Where all sampled `values` are one to rounding, take points from end to end of the interval.

    All points are then active, and those that rounding picks may not balance. That is so at the
    solution of many a problem that is linear in `y`.
    """
    is_level = jnp.ptp(values) < _ROUNDING * epsilon(values) * max_abs(values)
    parts = jnp.asarray(np.linspace(0, 1, len(values))[:, None], values.dtype)
    y = between(lower_level.lower[None], lower_level.upper[None], parts)

    def in_cell(climb: _Climb, y: Array) -> _Climb:
        return select(is_level, climb._replace(low=y, high=y, start=y, bend=0 * climb.bend), climb)

    return jax.vmap(in_cell)(climbs, y)


def _best_sample(values: Array, absolute: Flag) -> tuple[Array, Scalar, Flag]:
    """The index of the highest, where a NaN counts as highest; its sign; and `present`."""
    best = jnp.argmax(jnp.where(absolute, jnp.abs(values), values))
    sign = jnp.where(absolute & (values[best] < 0), -1, jnp.ones((), values.dtype))
    return best, sign, jnp.any(values != -jnp.inf)


def _climbed(lower_level: LowerLevelProblem, output: Array, climb: _Climb) -> LocalMaximiser:
    low, high, sign, width = climb.low, climb.high, climb.sign, climb.high - climb.low

    def evaluate(y: Array) -> NewtonIterate:
        gradient, hessian = lower_level.gradient_and_hessian(y, output)
        curvature = -sign * hessian * jnp.outer(width, width)
        return NewtonIterate.of(
            y, sign * lower_level.value(y, output), sign * gradient * width, curvature
        )

    top, converged = projected_newton(climb.start, evaluate, low, high)
    at_lower, at_upper = top.y == lower_level.lower, top.y == lower_level.upper
    side = jnp.where(at_lower & at_upper, jnp.sign(top.gradient), 0)
    side = jnp.where(at_lower == at_upper, side, jnp.where(at_upper, 1, -jnp.ones_like(side)))

    # At a kink, or on a wall far from a stationary point, Newton's step is long, and y stays put.
    near = jnp.abs(top.gradient) * width < _SAME_POINT * lower_level.spacing * jnp.diag(
        top.curvature
    )
    flank = _flank(lower_level, climb, top)
    free = near & ~at_lower & ~at_upper & ~top.singular & (flank == 0)
    # Nor does it move along a ridge or a plateau, where the curvature is rounding error.
    eps, share = epsilon(width), safe_divide(width, lower_level.upper - lower_level.lower)
    least = eps**0.5 * jnp.abs(jnp.diag(top.curvature))
    least += _ROUNDING * eps * jnp.abs(top.value) * share**2
    curvature = jnp.where(free[:, None] & free[None, :], top.curvature, 0)
    _, pivots = eliminate(
        curvature, width, lambda k, pivot, _: jnp.where(pivot > least[k], 1 / pivot, 0)
    )

    nudge = jnp.maximum(eps * jnp.abs(top.y), eps**2 * lower_level.spacing)
    inside = top.y + jnp.where(top.y + nudge > lower_level.upper, -nudge, nudge)
    inside = jnp.maximum(inside, lower_level.lower)
    regular = jnp.where(top.singular, inside, top.y)
    free, unbounded = free & (pivots > least), climb.present & (top.value == jnp.inf)
    return LocalMaximiser(
        output, top.y, regular, free, side, converged, unbounded, top.value, climb.radius, flank
    )


def _flank(lower_level: LowerLevelProblem, climb: _Climb, top: NewtonIterate) -> Scalar:
    """How far from a kink to read its branches, or zero if `top` is no kink inside the domain."""
    y, width, eps = top.y[0], (climb.high - climb.low)[0], epsilon(top.y)
    lower, upper = lower_level.lower[0], lower_level.upper[0]
    # Any nearer, a cusp's slopes would be so steep that their rounding error hid the rest.
    flank = jnp.maximum(eps ** (2 / 3) * lower_level.spacing[0], 2 * width + 4 * eps * jnp.abs(y))
    is_sharp = (climb.bend > 0) & (climb.bend * width > _SHARP * top.curvature[0, 0])
    is_inside = FAR_FLANK * flank < jnp.minimum(y - lower, upper - y)
    return jnp.where(is_sharp & is_inside & (width < eps**0.5 * (upper - lower)), flank, 0)
