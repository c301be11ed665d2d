"""How many digits a function has. Its dtype cannot tell, as it may round anywhere inside.

Over a very short line a smooth function is a parabola, so what a fit leaves over is its noise.
"""

from collections.abc import Callable

import numpy as np

SINGLE, DOUBLE = float(np.finfo(np.float32).eps), float(np.finfo(np.float64).eps)
# A measurement is rough, so it is rounded up to one of these. Equal solves then take equal steps.
_PRECISIONS = (DOUBLE, 1e-13, 1e-10, SINGLE, 1e-5)
_FEW_ROUNDINGS = 16  # Noise up to this many times `DOUBLE` is that of any code in float64.
_LENGTH = 1e-5  # Of the line, relative to each variable: some eighty spacings of float32.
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
    """The greatest `noise / (|f| + |f'| sizes)` of the outputs, from four or eight more runs.

    It is None if no output changes.
    """
    room = np.where(upper - x >= x - lower, upper - x, lower - x)
    # Unequal parts, so that the changes of two variables do not cancel.
    reach = _LENGTH * sizes / np.sqrt(1 + np.arange(x.size) % 3)

    def noise_and_spread(line: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = np.stack([function(np.clip(x + t * line, lower, upper)) for t in _PLACES])
        values = np.where(np.isfinite(values).all(axis=0), values, 0)
        changes, basis = values - values[0], np.linalg.qr(np.vander(_PLACES, 3)).Q
        return np.abs(changes - basis @ (basis.T @ changes)).max(axis=0), np.ptp(changes, axis=0)

    line = np.clip(room, -reach, reach)
    noise, spread = noise_and_spread(line)
    if not spread.any():
        return None
    terms = np.abs(function(x)) + spread / _LENGTH
    # An output that is nothing but rounding, such as a sum that cancels, says nothing of the rest.
    is_noisy = (noise > _FEW_ROUNDINGS * DOUBLE * terms) & (
        (noise < spread / _FEW_ROUNDINGS) | (np.abs(function(x)) > spread / _LENGTH)
    )
    if is_noisy.any():
        cubic = _SHORTER**3 * noise_and_spread(line / _SHORTER)[0]
        is_noisy &= (cubic < noise / _SHORTER) | (cubic > noise * _SHORTER)
    worst = np.max(noise[is_noisy] / terms[is_noisy], initial=0)
    return next((level for level in _PRECISIONS if worst <= level), _PRECISIONS[-1])
