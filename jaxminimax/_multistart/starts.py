"""Starts that cover a box."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxminimax._core.memory import require_room
from jaxminimax._core.numerics import DENSE_LIMIT
from jaxminimax._core.pytrees import Layout, lists_as_arrays, working_dtype
from jaxminimax._core.validation import require_count


def spread_starts(key: Array, count: int, lower: Any, upper: Any) -> Any:
    """Draw `count` starts in a box, as a Latin hypercube.

    Each variable's range is cut into `count` equal parts, and each part gets one start.

    Args:
        key: A JAX random key.
        count: The number of starts.
        lower: The lower corner, shaped like `x0`. It may be a scalar if `upper` gives the shape.
        upper: The upper corner, likewise. Both must be finite.

    Returns:
        Starts for `multistart`: shaped like `x0`, with a leading axis of length `count`.

    Examples:
        >>> import jax
        >>> import jaxminimax as jmm
        >>> jmm.spread_starts(jax.random.key(0), 100, [0, 0, 0], 1).shape
        (100, 3)
    """
    require_count("count", count, 1)
    corners = lists_as_arrays("lower", lower), lists_as_arrays("upper", upper)
    if lower is None or upper is None:
        raise ValueError("`lower` and `upper` must both be given: starts need a finite box.")
    dtype = working_dtype(corners)
    layout = max(map(Layout.of, corners), key=lambda layout: (layout.size, layout.shapes != ((),)))
    request = f"`count` asks for {count:,} starts of {layout.size:,} variables"
    remedy = "Draw fewer at a time, each time with a new key."
    require_room(request, int(count) * layout.size, remedy, DENSE_LIMIT)
    low = layout.broadcast_flat("lower", "`upper`", corners[0], dtype)
    high = layout.broadcast_flat("upper", "`lower`", corners[1], dtype)
    width = high - low
    if not isinstance(width, jax.core.Tracer) and not jnp.all(jnp.isfinite(width) & (width >= 0)):
        raise ValueError("`lower` and `upper` must be finite, with `lower <= upper`.")

    order_key, offset_key = jax.random.split(key)
    parts = jnp.broadcast_to(jnp.arange(count, dtype=dtype)[:, None], (count, layout.size))
    parts = jax.random.permutation(order_key, parts, axis=0, independent=True)
    unit = (parts + jax.random.uniform(offset_key, parts.shape, dtype)) / count
    return layout.unflatten(jnp.minimum(low[None, :] + unit * width[None, :], high[None, :]))
