"""Placeholders in a traced black box, for what only a solve around it knows.

A box may be traced inside `jit` or `vmap`, before any solve. So it leaves these operations in the
program, and `attach` replaces them. Where nothing does, there are no limits and no memory.
"""

from weakref import WeakValueDictionary

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxminimax._black_box.memory import Memory
from jaxminimax._core.records import Flag

LIMIT, IN_SOLVE = Primitive("black_box_limit"), Primitive("black_box_in_solve")
# JAX's caches would keep a memory alive if it were a parameter, so it goes by its `id`.
MEMORIES: WeakValueDictionary[int, Memory] = WeakValueDictionary()


def limits(value: Array) -> tuple[Array, Array]:
    """The least and the greatest that each entry can be while `x` is inside the bounds."""
    value = lax.stop_gradient(value)
    return LIMIT.bind(value, is_upper=False), LIMIT.bind(value, is_upper=True)


def in_solve(memory: Memory) -> Flag:
    """Whether a solve has opened `memory`."""
    MEMORIES[id(memory)] = memory
    return IN_SOLVE.bind(key=id(memory))


def _no_limit(value: Array, *, is_upper: bool) -> Array:
    return jnp.full_like(value, jnp.inf if is_upper else -jnp.inf)


def _no_solve(*, key: int) -> Array:
    return jnp.array(False)


LIMIT.def_abstract_eval(lambda value, is_upper: value)
IN_SOLVE.def_abstract_eval(lambda key: ShapedArray((), np.dtype(bool)))
batching.defvectorized(LIMIT)
for _marker, _default in ((LIMIT, _no_limit), (IN_SOLVE, _no_solve)):
    _marker.def_impl(_default)
    mlir.register_lowering(_marker, mlir.lower_fun(_default, multiple_results=False))
