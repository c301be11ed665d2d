"""What a kernel can hold."""

import math
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import jaxprs_in_params

from jaxminimax._core.loops import are_loops_in_blocks
from jaxminimax._core.meshes import is_sharded
from jaxminimax._core.numerics import is_symbolic

_TESTED_RELEASES = ((0, 10), (0, 12))
# From these sizes on, XLA hands reductions and matrix products to a library, outside any kernel.
_LIBRARY_ELEMENTS, _LIBRARY_DIMENSION = 4096, 8

_REDUCTIONS = frozenset(
    """argmax argmin cummax cummin cumprod cumsum reduce_and reduce_max reduce_min reduce_or
    reduce_prod reduce_sum""".split()
)
_PLAIN = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh broadcast_in_dim cbrt ceil clamp
    closed_call complex concatenate cond conj convert_element_type copy cos cosh custom_jvp_call
    custom_vmap_call div dynamic_slice dynamic_update_slice eq erf erfc exp exp2 expm1 floor gather
    ge gt imag integer_pow iota is_finite jit le log log1p logistic lt max min mul ne neg not
    one_minus_square optimization_barrier or pad pow pvary real rem reshape reshard retype rev round
    rsqrt scan select_n sign sin sinh slice split sqrt square squeeze stack stop_gradient sub tan
    tanh tile transpose unstack where_allowed while xla_metadata_value xor""".split()
)


def kernels_are_on() -> bool:
    return (
        os.environ.get("JAXMINIMAX_KERNELS") != "0"
        and jax.__version_info__[:2] in _TESTED_RELEASES
        and jax.default_backend() == "cpu"
        and not are_loops_in_blocks()
        and not jax.config.jax_disable_jit  # type: ignore[attr-defined]
    )


def is_small(*sizes: int) -> bool:
    """Whether arrays of these sizes can be part of a kernel, so that loops beat wide operations."""
    return max(sizes) < _LIBRARY_ELEMENTS and kernels_are_on()


def matmul(left: Array, right: Array) -> Array:
    """The product of two matrices, in a form that a kernel can hold if they are small."""
    if max(*left.shape, *right.shape) < _LIBRARY_DIMENSION or not is_small(left.size, right.size):
        return left @ right
    return lax.map(lambda row: row @ right, left)


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation of `jaxpr` and of the programs nested in it."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in nested(equation):
            yield from equations(inner)


def nested(equation: Any) -> Iterator[Any]:
    """The programs that `equation` calls."""
    return jaxprs_in_params(equation.params)


def fits(jaxpr: Any) -> bool:
    return all(map(supports, equations(jaxpr)))


def fits_one_kernel(function: Callable[..., Any], *arguments: Any) -> bool:
    return kernels_are_on() and fits(jax.make_jaxpr(function)(*arguments).jaxpr)


def is_listed(equation: Any) -> bool:
    """Whether a kernel can hold this kind of operation, at least for some operands."""
    name = equation.primitive.name
    return name in _PLAIN or name in _REDUCTIONS or name == "dot_general"


def supports(equation: Any) -> bool:
    name, operands = equation.primitive.name, [variable.aval for variable in equation.invars]
    types = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    if not all(map(_has_common_dtype, types)):
        return False
    if any(is_symbolic(kind.shape) or is_sharded(kind) for kind in types):
        return False
    if name not in _REDUCTIONS and name != "dot_general":
        return name in _PLAIN
    if max(operand.size for operand in operands) >= _LIBRARY_ELEMENTS:
        return False
    if name in _REDUCTIONS:
        return True
    summed, batch = equation.params["dimension_numbers"]
    free = [
        math.prod(size for axis, size in enumerate(operand.shape) if axis not in (*a, *b))
        for operand, a, b in zip(operands, summed, batch, strict=True)
    ]
    inner = math.prod(operands[0].shape[axis] for axis in summed[0])
    return not summed[0] or min(free) == 1 or max(*free, inner) < _LIBRARY_DIMENSION


def is_large(equation: Any) -> bool:
    """Whether the runtime's threads and libraries would do better than a kernel."""
    atoms = (*equation.invars, *equation.outvars)
    sizes = [getattr(atom.aval, "size", 0) for atom in atoms]
    return is_symbolic(tuple(sizes)) or max(sizes, default=0) >= _LIBRARY_ELEMENTS


def _has_common_dtype(operand: Any) -> bool:
    dtype = getattr(operand, "dtype", None)
    return isinstance(dtype, jnp.dtype) and (dtype.kind in "biuc" or dtype.itemsize >= 4)
