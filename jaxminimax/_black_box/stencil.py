"""The slope along one variable, from the parabola through three points inside its limits."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class Estimate(NamedTuple):
    step: float
    slope: np.ndarray  # Of each output.
    bend: np.ndarray  # `|f''| step^2`.
    gain: float  # An error in the values is this many times as large in the slope.

    @property
    def change(self) -> np.ndarray:
        """Of each output, over the step."""
        return np.abs(self.slope) * self.step + self.bend


@dataclass(frozen=True)
class Axis:
    """A function of one variable near `x`, where its outputs are `centre`."""

    function: Callable[[float], np.ndarray]
    x: float
    centre: np.ndarray
    lower: float
    upper: float
    # The points are numbers of this type, which the function can resolve.
    grid: type[np.floating] = np.float64

    def estimate(self, step: float) -> Estimate:
        """From the best stencil."""
        return self._parabola(*next(self._stencils(step)))

    def finite_estimate(self, step: float) -> Estimate:
        """The same, but from one side if the function's domain ends on the other."""
        for stencil in self._stencils(step):
            estimate = self._parabola(*stencil)
            if np.isfinite(estimate.slope).all():
                break
        return estimate

    def _stencils(self, step: float) -> Iterator[tuple[float, float]]:
        """Pairs of offsets, the best first. Many functions end at zero, so it is crossed last."""
        step = max(step, float(np.spacing(self.grid(abs(self.x)))))
        rooms = {1: self.upper - self.x, -1: self.x - self.lower}
        if step <= min(*rooms.values(), abs(self.x) / 2):
            yield -step, step
        outwards = 1 if self.x >= 0 else -1
        steps = {side: min(step, rooms[side] / 2) for side in (outwards, -outwards)}
        for side in sorted(steps, key=lambda side: -steps[side]):
            if rooms[side] > 0:
                yield side * steps[side], 2 * side * steps[side]

    def _parabola(self, *offsets: float) -> Estimate:
        """With `s(t) = (f(x + t) - f(x)) / t`, the slope is `(b s(a) - a s(b)) / (b - a)`."""
        near, far = (
            min(max(float(self.grid(self.x + offset)), self.lower), self.upper)
            for offset in offsets
        )
        if far == self.x:  # The limits are closer than the grid's numbers.
            near = far = self.x + offsets[1]
        a, b = near - self.x, far - self.x
        if a in (0, b):  # They leave room for only one more point.
            slope = self._secant(far)
            return Estimate(abs(b), slope, np.zeros_like(slope), 2 / abs(b))
        first, second = self._secant(near), self._secant(far)
        with np.errstate(all="ignore"):
            curvature = (second - first) / (b - a)
            slope, bend = first - a * curvature, np.abs(2 * curvature * a * a)
        weights = b / (b - a) / a, a / (a - b) / b
        return Estimate(abs(a), slope, bend, sum(map(abs, (*weights, sum(weights)))))

    def _secant(self, place: float) -> np.ndarray:
        values = self.function(place)
        with np.errstate(all="ignore"):  # An output that is masked with an infinity has no slope.
            return np.where(np.isinf(self.centre), 0, (values - self.centre) / (place - self.x))
