"""How many digits a function has. Its dtype cannot tell, as it may round anywhere inside.

Over a very short line a smooth function is a parabola, so what a fit leaves over is its noise.
"""

from collections.abc import Callable

import numpy as np

SINGLE, DOUBLE = float(np.finfo(np.float32).eps), float(np.finfo(np.float64).eps)
# A measurement is rough, so it is rounded up to one of these. Equal solves then take equal steps.
_PRECISIONS = (DOUBLE, 1e-13, 1e-11, 1e-9, SINGLE, 1e-5, 1e-4)
_FEW_ROUNDINGS = 16  # Noise up to this many times `DOUBLE` is that of any code in float64.
# Of the line, relative to each variable. The first is some eighty spacings of float32, and the
# second is for a function too coarse to show a slope along it.
_LENGTHS = (1e-5, 1e-3)
_SHORTER = 16  # A second line, this many times shorter, tells a cubic term from noise.
# Uneven, or a linear function's rounding errors could lie on a line too.
_PLACES = np.sqrt([0.0, 0.03, 0.19, 0.53, 1.0])


def measure_precision(
    function: Callable[[np.ndarray], np.ndarray],
    x: np.ndarray,
    sizes: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
) -> float | None:
    """The greatest `noise / (|f| + |f'| sizes)` of the outputs. A line takes four runs.

    It is None if no output changes.
    """
    room = np.where(upper - x >= x - lower, upper - x, lower - x)
    # Unequal parts, so that the changes of two variables do not cancel.
    reach = sizes / np.sqrt(1 + np.arange(x.size) % 3)

    def noise_and_spread(line: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = np.stack([function(np.clip(x + t * line, lower, upper)) for t in _PLACES])
        values = np.where(np.isfinite(values).all(axis=0), values, 0)
        changes, basis = values - values[0], np.linalg.qr(np.vander(_PLACES, 3)).Q
        return np.abs(changes - basis @ (basis.T @ changes)).max(axis=0), np.ptp(changes, axis=0)

    magnitudes, worst = np.abs(function(x)), 0.0
    for length in _LENGTHS:
        line = np.clip(room, -length * reach, length * reach)
        noise, spread = noise_and_spread(line)
        terms = magnitudes + spread / length
        # An output that is nothing but rounding, such as a sum that cancels, tells nothing.
        tells = (noise <= spread / _FEW_ROUNDINGS) | (magnitudes > spread / length)
        is_noisy = tells & (noise > _FEW_ROUNDINGS * DOUBLE * terms)
        if is_noisy.any():
            cubic = _SHORTER**3 * noise_and_spread(line / _SHORTER)[0]
            is_noisy &= (cubic < noise / _SHORTER) | (cubic > noise * _SHORTER)
        worst = np.max(noise[is_noisy] / terms[is_noisy], initial=worst)
        if spread.any() and tells.all():
            break
    if not spread.any():
        return None
    return next((level for level in _PRECISIONS if worst <= level), _PRECISIONS[-1])
