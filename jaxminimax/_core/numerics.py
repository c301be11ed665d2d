"""Small numerical helpers, in the forms that XLA compiles best."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from jaxminimax._core.records import Flag, Integer

T = TypeVar("T")

# The most entries of one dense matrix that a solve may form: 2 GB in float64.
DENSE_LIMIT = 250_000_000


def epsilon(like: Array) -> float:
    """The spacing of floats at one, in the dtype of `like`."""
    return float(jnp.finfo(like.dtype).eps)


def probe_length(like: Array) -> float:
    """`h = eps^(1/4)`, relative to the sizes. A curvature then shows in half a value's digits."""
    return epsilon(like) ** 0.25


def is_symbolic(shape: tuple) -> bool:
    """Whether `jax.export` has left a size open."""
    return not all(isinstance(size, (int, np.integer)) for size in shape)


def max_abs(values: Array, axis: int | None = None) -> Array:
    """The largest magnitude; zero if there is none."""
    return jnp.max(jnp.abs(values), axis=axis, initial=None if values.size else 0)


def first_true(holds: Bool[Array, " k"]) -> Integer:
    """The first index that `holds`, or the last if none does. `argmax` compiles to far more."""
    return jnp.min(jnp.where(holds, jnp.arange(holds.size, dtype=jnp.int32), holds.size - 1))


def largest(values: Float[Array, " r"], k: int) -> tuple[Float[Array, " k"], Int[Array, " k"]]:
    """The `k` largest of values that are not negative, and their places.

    They are ranked in float32, for which XLA has a kernel that is ten times as fast as its sort.
    """
    keys = jnp.sqrt(values).astype(jnp.float32)  # The root halves the range of exponents.
    keys = jnp.where(values > 0, jnp.maximum(keys, np.finfo(np.float32).tiny), 0)
    places = jax.lax.top_k(keys, k)[1]
    return values[places], places


def is_power_of_two(count: Integer) -> Flag:
    return (count > 0) & (count & (count - 1) == 0)


def asymmetric(like: Float[Array, " n"]) -> Float[Array, " n"]:
    """Entries from 1/2 to 1 with no pattern, from the multiples of the golden ratio."""
    fractions = np.arange(1, like.size + 1) * (5**0.5 + 1) / 2 % 1
    return jnp.asarray((1 + fractions) / 2, like.dtype)


def safe_divide(top: ArrayLike, bottom: Array, otherwise: ArrayLike = 0.0) -> Array:
    """`top / bottom` where `bottom` is positive. Elsewhere `otherwise`, with no derivative."""
    return jnp.where(bottom > 0, top / bottom, otherwise)


def finite_part(tree: T) -> T:
    """With zeros for what is NaN or infinite."""
    return jax.tree.map(lambda values: jnp.where(jnp.isfinite(values), values, 0), tree)


def select(condition: Flag, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees of one structure."""
    condition = stored(condition)  # Or XLA would compile all the logic behind it for each leaf.
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def stored(values: Array) -> Array:
    """`values`, computed once."""
    return _stored.bind(values)


def _costly_identity(values: Array) -> Array:
    """XLA copies cheap operations into each use, but never a division or a root."""
    if values.dtype == bool:
        return jnp.sqrt(values.astype(jnp.float32)) > 0
    return values / jnp.where(jnp.isnan(values), 2, jnp.ones_like(values))


_stored = Primitive("stored")
_stored.def_impl(lambda values: values)
_stored.def_abstract_eval(lambda kind: kind)
ad.deflinear2(_stored, lambda cotangent, _: [cotangent])
batching.defvectorized(_stored)
mlir.register_lowering(_stored, mlir.lower_fun(_costly_identity, multiple_results=False))


def unread(like: Any) -> Array:
    """An array of this shape and dtype on whose entries no result will depend."""
    return _unread.bind(jnp.zeros(like.shape, like.dtype))


_unread = Primitive("unread")  # A kernel leaves its memory as it is. Elsewhere it is zeros.
_unread.def_impl(lambda zeros: zeros)
_unread.def_abstract_eval(lambda kind: kind)
mlir.register_lowering(_unread, lambda _, zeros: [zeros])


@jax.jit
def concatenate(parts: list[Array]) -> Array:
    """`jnp.concatenate`, for a result of which an empty slice may be taken.

    In jaxlib 0.10 to 0.12, lowering gives up on an empty slice of a concatenation, and then every
    callback and LAPACK call in the program fails to compile. The call hides the concatenation.
    An export with a symbolic size has its calls inlined, and there XLA aborts if the slice falls
    among empty parts. So those are left out.
    """
    filled = [part for part in parts if part.shape[0] != 0]
    return jnp.concatenate(filled or parts, dtype=jnp.result_type(*parts))


def int32(value: ArrayLike) -> Array:
    """A counter or an index, with one dtype whether or not x64 is on."""
    return jnp.asarray(value).astype(jnp.int32)


def full_precision() -> Any:
    """A context for the solver's own algebra: accelerators round float32 products by default."""
    return jax.default_matmul_precision("highest")
