"""`tol`, `max_steps` and `smoothing`, brought within the range of the solve's own number types."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxminimax._core.numerics import int32
from jaxminimax._core.validation import require_between, require_count

MOST_STEPS = int(np.iinfo(np.int32).max)  # Counters are int32. No solve lasts that long.


def checked_tol(tol: Any) -> Any:
    """None, a tracer, or a float that stays valid when `jit` takes it."""
    tol = _scalar("tol", tol)
    if tol is None or isinstance(tol, jax.core.Tracer):
        return tol
    require_between("tol", tol, 0, 1)
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
    least, most = _tol_range(np.float64 if x64 else np.float32)
    return min(max(float(tol), least), most)


def checked_max_steps(max_steps: Any) -> Any:
    """None, a tracer, or a Python integer of any size."""
    max_steps = _scalar("max_steps", max_steps)
    if max_steps is None or isinstance(max_steps, jax.core.Tracer):
        return max_steps
    require_count("max_steps", max_steps)
    return int(max_steps)


def checked_smoothing(smoothing: Any) -> Any:
    """None, a tracer, or a positive float. No point passes for a tracer that is not positive."""
    smoothing = _scalar("smoothing", smoothing)
    if smoothing is None or isinstance(smoothing, jax.core.Tracer):
        return smoothing
    is_number = isinstance(smoothing, numbers.Real) and not isinstance(smoothing, bool)
    if not (is_number and 0 < smoothing < np.inf):
        raise ValueError(
            f"`smoothing` must be a positive number, or None for none, but got {smoothing!r}."
        )
    return float(smoothing)


def working_tol(tol: Any, dtype: Any) -> Array:
    """`tol` in `dtype`. One that is not between 0 and 1 becomes NaN, which no point passes."""
    tol = jax.lax.stop_gradient(jnp.asarray(tol))
    rounded = jnp.clip(tol.astype(dtype), *_tol_range(dtype))
    return jnp.where((tol > 0) & (tol < 1), rounded, jnp.nan)


def working_max_steps(max_steps: Any) -> Array:
    """`max_steps` as a counter, saturated where a cast would wrap around."""
    max_steps = jnp.asarray(max_steps)
    if jnp.issubdtype(max_steps.dtype, jnp.integer):
        max_steps = jnp.clip(max_steps, 0, min(MOST_STEPS, jnp.iinfo(max_steps.dtype).max))
    return int32(max_steps)


def _tol_range(dtype: Any) -> tuple[float, float]:
    """The least normal number, since XLA flushes smaller ones to zero, and the last below 1."""
    limits = jnp.finfo(dtype)
    return float(limits.tiny), 1 - float(limits.epsneg)


def _scalar(name: str, value: Any) -> Any:
    """A concrete array of rank 0 as a Python number."""
    if not isinstance(value, (Array, np.ndarray)):
        return value
    if value.ndim:
        raise ValueError(f"`{name}` must be a scalar, but has shape {value.shape}.")
    return value if isinstance(value, jax.core.Tracer) else value.item()
