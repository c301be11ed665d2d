"""How an array lies in its buffer, so that loops can work on it a vector at a time."""

import math

import numpy as np

from jaxminimax._kernels.codegen.statements import Access, Buffer, row_major
from jaxminimax._kernels.graph import BOOL, INDEX, Shape

NATIVE_WIDTH = 4  # Lanes of float64 in one of the processor's vectors. LLVM splits longer ones.
BYTE = np.dtype(np.uint8)
_LARGEST_PADDED = 2048  # A larger array has no gaps, since BLAS may want it.
_LONG_ROW = 8  # Rows of this many entries fill their vectors well enough.
_LONGEST_WHOLE = 12  # An axis up to this length is one vector.
_WIDTH = 8  # Of a longer one's vectors. Two of the processor's hide the delay of a sum.


def vector_width(length: int) -> int:
    """How many of `length` entries are worked on at once. A short axis needs no loop."""
    if length <= 2:
        return length
    return -(-length // NATIVE_WIDTH) * NATIVE_WIDTH if length <= _LONGEST_WHOLE else _WIDTH


def padded(length: int) -> int:
    width = vector_width(length)
    return -(-length // width) * width


def operand(number: int, shape: Shape, dtype: np.dtype) -> Access:
    """An input or output of the call, as XLA lays it out."""
    buffer = Buffer(BYTE if dtype == BOOL else dtype, math.prod(shape), number)
    return Access(buffer, dtype, 0, row_major(shape))


def new_array(shape: Shape, dtype: np.dtype, is_dense: bool = False) -> Access:
    """A buffer for an array. A small one is contiguous along a long axis, and padded along that.

    With `is_dense`, it is in row-major order, with no gaps, and has an address.
    """
    size = math.prod(shape)
    is_scalar = size == 1 and not is_dense
    # Flags take a whole lane each, unless they are too many for that to be quicker.
    kept = dtype if dtype != BOOL or is_scalar else INDEX if size <= _LARGEST_PADDED else BYTE
    if is_dense or size > _LARGEST_PADDED or size in shape or size == 1:
        buffer = Buffer(kept, padded(size), is_scalar=is_scalar)
        return Access(buffer, dtype, 0, row_major(shape))
    axes = [axis for axis in range(len(shape)) if shape[axis] > 1]
    inner = max(axes, key=lambda axis: (min(shape[axis], _LONG_ROW), axis))
    strides, capacity = {inner: 1}, padded(shape[inner])
    for axis in reversed(axes):
        if axis != inner:
            strides[axis], capacity = capacity, capacity * shape[axis]
    return Access(
        Buffer(kept, capacity), dtype, 0, tuple(strides.get(a, 0) for a in range(len(shape)))
    )
