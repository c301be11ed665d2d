"""A convolution, as the product of its weights with a copy of every window of its input."""

import math
from collections.abc import Sequence
from typing import Any

import jax
from jax import lax

from jaxminimax._kernels.arrays import take, transpose
from jaxminimax._kernels.graph import Index, Node
from jaxminimax._kernels.rules.products import dot_general
from jaxminimax._kernels.rules.shapes import pad

_MOST_COPIED = 2**18  # Entries of all windows. So many still fit in a cache.


def is_plain(equation: Any) -> bool:
    """Whether it has no groups, and windows that are few enough to copy."""
    params, weights, result = equation.params, equation.invars[1].aval, equation.outvars[0].aval
    features = max(weights.shape[params["dimension_numbers"].rhs_spec[0]], 1)
    copied = math.prod(x.size // features for x in (weights, result))
    is_whole = params["feature_group_count"] == params["batch_group_count"] == 1
    return is_whole and copied <= _MOST_COPIED


def convolution(
    x: Any,
    weights: Any,
    *,
    window_strides: Sequence[int],
    padding: Sequence[tuple[int, int]],
    lhs_dilation: Sequence[int],
    rhs_dilation: Sequence[int],
    dimension_numbers: lax.ConvDimensionNumbers,
    feature_group_count: int,
    batch_group_count: int,
    preferred_element_type: Any,
    results: Any,
) -> Any:
    of_input, of_weights, of_result = dimension_numbers
    batch, _, *places = (results[0].shape[axis] for axis in of_result)
    shape = (batch, *places, *(weights.shape[axis] for axis in of_weights[1:]))
    channel = 1 + len(places)  # The axis of the windows from which on they are summed.

    def windows(x: Node) -> Node:
        widths = [(*ends, step - 1) for ends, step in zip(padding, lhs_dilation, strict=True)]
        zero = x.graph.constant(0, x.dtype)
        x = pad(transpose(x, of_input), zero, padding_config=[(0, 0, 0), (0, 0, 0), *widths])
        corners = (Index(axis, 0, int(step)) for axis, step in enumerate(window_strides, 1))
        offsets = {
            axis: x.graph.iota(shape, channel + axis - 1) * step
            for axis, step in enumerate(rhs_dilation, 2)
        }
        return take(x, shape, [Index(0), Index(channel), *corners], offsets)

    found = dot_general(
        weights,
        jax.tree.map(windows, x),
        dimension_numbers=((of_weights[1:], range(channel, len(shape))), ((), ())),
        preferred_element_type=preferred_element_type,
        results=results,
    )
    axes = [of_result[1], of_result[0], *of_result[2:]]
    return jax.tree.map(lambda x: transpose(x, list(map(axes.index, range(x.ndim)))), found)
