"""A Jacobian by differences of second order, with a step that suits each variable.

For a function of relative precision `eps`, the first step is `eps^(1/3) |x|`, which balances
rounding against truncation if the variable is its own measure. It is not if it passes near zero,
or lies far from it. So the step is lengthened for outputs whose change is lost in their noise,

    noise = eps (|f| + |J| max(|x|, typical x)),

and shortened for those that bend within it. Of two estimates, that of the longer step stands if
they agree to within the noise of the shorter (Lepski's rule).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from jaxminimax._black_box.noise import DOUBLE, SINGLE, measure_precision
from jaxminimax._black_box.stencil import Axis, Estimate

_AGREEMENT = 4  # `noise` counts one rounding, and a function makes several.
_CLEAR = 64  # A bend of this many times the noise is no noise.
_WORTHWHILE = 4  # A step that differs by a smaller factor is not worth two more runs.
_FARTHEST = 0.25  # The longest step that looks for any change at all, over the variable's size.
_SHORTER = 64  # So much shorter a step divides the truncation error by 4,096.
_MOST_RETRIES = 8  # Enough to shorten a step from one to `_ZERO`.
_ZERO = 4 * DOUBLE  # A start below this is taken for the rounding error of a zero.
_GROWTH = 16  # Once a variable has grown so many times, the precision is measured again.


@dataclass
class Scales:
    """What the points of a solve have shown so far."""

    x: np.ndarray  # The greatest magnitude of each variable.
    outputs: np.ndarray  # Likewise.
    precision: float | None = None


def differences(
    function: Callable[[np.ndarray], np.ndarray],
    x: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    scales: Scales,
) -> np.ndarray:
    """The Jacobian at `x`, where a fixed variable's column is zero. It updates `scales`.

    `function` should remember its results, as it is asked for some twice.
    """
    centre = function(x)
    if not (centre < np.inf).all():  # It failed or overflowed. Minus infinity is an absent row.
        return np.full((centre.size, x.size), np.nan)
    magnitudes = np.where(np.isinf(centre), 0, np.abs(centre))
    # An infinite argument, such as a limit that is switched off, stays as it is.
    given, is_finite = x, np.isfinite(x)
    x, lower, upper = (np.where(is_finite, array, 0) for array in (x, lower, upper))

    def at(point: np.ndarray) -> np.ndarray:
        return function(np.where(is_finite, point, given))

    def along(i: int, place: float) -> np.ndarray:
        return at(np.where(np.arange(x.size) == i, place, x))

    axes = {
        i: Axis(partial(along, i), float(x[i]), centre, float(lower[i]), float(upper[i]))
        for i in map(int, np.flatnonzero(lower < upper))
    }
    if (np.abs(x) > _GROWTH * scales.x).any():
        scales.precision = None
    scales.x = np.maximum(scales.x, np.abs(x))
    scales.outputs = np.maximum(scales.outputs, magnitudes)
    for i, axis in axes.items():
        if scales.x[i] < _ZERO:
            scales.x[i] = max(_size_at_zero(axis, magnitudes), _ZERO)
    # A far start must not make every later step long, hence the cap of one.
    typical = np.minimum(scales.x, np.minimum(upper - lower, 1))
    sizes = np.maximum(np.abs(x), typical)
    scales.precision = scales.precision or measure_precision(at, x, sizes, lower, upper)
    eps = scales.precision or SINGLE
    if eps >= SINGLE:
        axes = {i: replace(axis, grid=np.float32) for i, axis in axes.items()}

    steps = eps ** (1 / 3) * np.where(np.abs(x) > eps**0.5 * typical, np.abs(x), typical)
    firsts = {i: axis.finite_estimate(float(steps[i])) for i, axis in axes.items()}
    jacobian = np.zeros((centre.size, x.size))
    for i, first in firsts.items():
        jacobian[:, i] = first.slope
    if not np.isfinite(jacobian).all():
        return jacobian
    noise = eps * (magnitudes + np.abs(jacobian) @ sizes)
    for i, axis in axes.items():
        if _is_bent(firsts[i], noise, scales.outputs, eps).any():
            jacobian[:, i] = _shortened(axis, firsts[i], noise, scales.outputs, eps)
        else:
            jacobian[:, i] = _lengthened(axis, firsts[i], noise, float(typical[i]), eps)
    return jacobian


def _size_at_zero(axis: Axis, magnitudes: np.ndarray) -> float:
    """Zero says nothing of units. So this is one, or less if no parabola fits near that scale."""
    size, relative = min(axis.upper - axis.lower, 1), SINGLE ** (1 / 3)
    last = axis.finite_estimate(relative * size)
    for _ in range(_MOST_RETRIES):
        with np.errstate(invalid="ignore"):
            doubtful = _is_bent(last, 0 * magnitudes, magnitudes, SINGLE) | ~np.isfinite(
                last.change
            )
            if not doubtful.any():
                break
            shorter = axis.finite_estimate(relative * size / _SHORTER)
            error = np.abs(shorter.slope - last.slope) * shorter.step
            if (error < shorter.change / _SHORTER)[doubtful].all():
                break
        size, last = size / _SHORTER, shorter
    return size


def _is_bent(estimate: Estimate, noise: np.ndarray, sizes: np.ndarray, eps: float) -> np.ndarray:
    """Whether `(step / length)^2` exceeds `4 sqrt(eps)`, for both lengths over which an output
    may bend: `|f' / f''|` and `sqrt(size / |f''|)`."""
    ratio = 2 * eps**0.25
    straight = ratio * np.abs(estimate.slope) * estimate.step + ratio**2 * sizes
    return estimate.bend > straight + _CLEAR * noise


def _shortened(
    axis: Axis, last: Estimate, noise: np.ndarray, sizes: np.ndarray, eps: float
) -> np.ndarray:
    slope, doubtful = last.slope, _is_bent(last, noise, sizes, eps)
    for _ in range(_MOST_RETRIES):
        last = axis.estimate(last.step / _SHORTER)
        doubtful &= np.abs(last.slope - slope) > _AGREEMENT * noise * last.gain
        slope = np.where(doubtful, last.slope, slope)
        doubtful &= _is_bent(last, noise, sizes, eps)
        if not doubtful.any():
            break
    return slope


def _lengthened(
    axis: Axis, last: Estimate, noise: np.ndarray, typical: float, eps: float
) -> np.ndarray:
    slope, doubtful = last.slope, np.ones(noise.size, bool)
    for _ in range(_MOST_RETRIES):
        # Half the digits are enough, and a step that shows the curvature is long enough.
        doubtful &= (last.change * eps**0.5 <= noise) & (last.bend <= _CLEAR * noise)
        step = _longer_step(axis, last, noise, doubtful, typical, eps) if doubtful.any() else 0
        if step < _WORTHWHILE * last.step:
            break
        longer = axis.estimate(step)
        # An output that did not change has shown nothing of the terms that cancel in it.
        noise = np.fmax(noise, np.where(last.change == 0, eps * np.abs(longer.slope), 0))
        doubtful &= np.isfinite(longer.slope)
        doubtful &= np.abs(longer.slope - slope) <= _AGREEMENT * noise * last.gain
        slope, last = np.where(doubtful, longer.slope, slope), longer
    return slope


def _longer_step(
    axis: Axis, last: Estimate, noise: np.ndarray, doubtful: np.ndarray, typical: float, eps: float
) -> float:
    """A step that should resolve a `doubtful` output, as far as there is reason to go."""
    relative, width = eps ** (1 / 3), axis.upper - axis.lower
    faint = doubtful & (last.change > 0)
    if doubtful.all() and (relative * last.change <= noise).all():  # The units may be far above 1.
        longest = max(_FARTHEST * max(abs(axis.x), 1), relative * width if width < np.inf else 0)
    else:  # An output that did not change may just not depend on this variable.
        hiding = min(_FARTHEST * abs(axis.x), eps**0.5)  # Or its slope is lost in a tiny start.
        longest = relative if faint.any() else max(relative * typical, hiding)
    lacking = np.min(noise[faint] / last.change[faint], initial=np.inf) / eps**0.5
    step = last.step * min(_WORTHWHILE * lacking, 1 / relative)
    return min(max(step, relative * typical), longest, width / 2)
