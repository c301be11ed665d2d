"""The commonest operations that only move entries, in NumPy. XLA would compile each shape anew.

A rule takes the operands and the parameters that it needs. It returns None for a rare form.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np


def _broadcast(x: np.ndarray, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> Any:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    if list(sizes) != sorted(sizes):
        return None
    return np.broadcast_to(x.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _convert(x: np.ndarray, *, new_dtype: Any, **_: Any) -> Any:
    return x.astype(new_dtype) if np.can_cast(x.dtype, new_dtype) else None


def _dynamic_slice(x: np.ndarray, *starts: np.ndarray, slice_sizes: Sequence[int]) -> Any:
    rooms = np.subtract(x.shape, slice_sizes)
    firsts = [min(max(int(start), 0), room) for start, room in zip(starts, rooms, strict=True)]
    return x[tuple(map(slice, firsts, np.add(firsts, slice_sizes)))]


def _pad(x: np.ndarray, filler: np.ndarray, *, padding_config: Any) -> Any:
    if not x.ndim or any(low < 0 or high < 0 or gap for low, high, gap in padding_config):
        return None
    return np.pad(x, [widths[:2] for widths in padding_config], constant_values=filler)


def _reshape(x: np.ndarray, *, new_sizes: Any, dimensions: Any, **_: Any) -> Any:
    return (x if dimensions is None else x.transpose(dimensions)).reshape(new_sizes)


def _slice(x: np.ndarray, *, start_indices: Any, limit_indices: Any, strides: Any) -> Any:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "convert_element_type": _convert,
    "dynamic_slice": _dynamic_slice,
    "pad": _pad,
    "reshape": _reshape,
    "rev": lambda x, *, dimensions: np.flip(x, tuple(dimensions)),
    "slice": _slice,
    "split": lambda x, *, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, *, dimensions: x.squeeze(tuple(dimensions)),
    "transpose": lambda x, *, permutation: x.transpose(permutation),
}
