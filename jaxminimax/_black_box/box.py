"""`black_box`, the public function."""

import operator
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxminimax._black_box import markers
from jaxminimax._black_box.callbacks import evaluate
from jaxminimax._black_box.simulator import Call, Simulator
from jaxminimax._core.pytrees import lists_as_arrays


def black_box(
    function: Callable[..., Any],
    shape: int | Sequence[int],
    *,
    jac: Callable[..., Any] | None = None,
) -> Callable[..., Array]:
    """Wrap code that JAX cannot trace, such as NumPy, SciPy or a call of another program.

    The result stands as `fn`, `ineq` or `eq`, or is called inside one. It works under `jit` and
    `vmap`, and has first derivatives with respect to `x` and the arrays and numbers in `args`.

    A solve runs no point twice, and the next solve starts afresh. Without `jac`, a Jacobian takes
    two runs for each variable, and more for one that is near zero or has little effect. The steps
    suit each variable's size and the function's own precision, and stay inside the bounds.

    An exception in the code ends the solve, and JAX raises an error that quotes it. To have a point
    rejected instead, return NaN.

    Args:
        function: Called as `function(x, *args)`, one call at a time. Each array, and each traced
            number, arrives as a NumPy array of its own, with floats in float64. Returns real
            numbers that depend only on the arguments.
        shape: That of the output: `()` for a scalar, or a count for a vector.
        jac: Called likewise. Returns the derivatives with respect to `x`, of shape
            `shape + x.shape`. For a pytree `x`, it returns a pytree of those.

    Examples:
        >>> import numpy as np
        >>> import jaxminimax as jmm
        >>> box = jmm.black_box(lambda x: [np.sin(x), np.cos(x)], 2)
        >>> sol = jmm.minimax(box, 1.0)
        >>> print(sol.success, f"{sol.x:.4f} {sol.value:.4f}")
        True 0.7854 0.7071
    """
    if not callable(function):
        raise TypeError(f"`function` must be a function, but got {function!r}.")
    if jac is not None and not callable(jac):
        raise TypeError(f"`jac` must be a function, or None for differences, but got {jac!r}.")
    return BlackBox(function, _checked_shape(shape), jac)


class BlackBox:
    """What `black_box` returns. Its code runs anew in each solve, so none of it is compiled in."""

    def __init__(
        self, function: Callable[..., Any], shape: tuple[int, ...], jac: Callable[..., Any] | None
    ) -> None:
        self._simulator = Simulator(function, jac, shape)
        # Equal calls give the very same program. As a static argument, JAX would keep one alive.
        self._jitted = lru_cache(lambda call: jax.jit(partial(evaluate, call)))

    def __reduce__(self) -> tuple:
        simulator = self._simulator
        return BlackBox, (simulator.function, simulator.shape, simulator.jac)

    def __call__(self, x: Any, *args: Any) -> Array:
        x = lists_as_arrays("x", x) if isinstance(x, (list, tuple, int)) else x
        x = jax.tree.map(lambda leaf: jnp.asarray(leaf) if type(leaf) is float else leaf, x)
        leaves, structure = jax.tree.flatten((x, *args))
        arrays = [jnp.asarray(leaf) for leaf in leaves if _is_array(leaf)]
        objects = tuple(None if _is_array(leaf) else leaf for leaf in leaves)
        x_arrays = sum(map(_is_array, jax.tree.leaves(x)))
        floats = (array.dtype for array in arrays[:x_arrays] if _is_float(array))
        dtype = max(floats, key=lambda kind: kind.itemsize, default=jnp.result_type(float))
        call = Call(self._simulator, structure, tuple(map(_key, objects)), objects, x_arrays, dtype)
        limits = [
            markers.limits(array) if _is_float(array) and call.is_differenced(place) else None
            for place, array in enumerate(arrays)
        ]
        return self._jitted(call)(markers.in_solve(self._simulator.memory), arrays, limits)


def _is_array(leaf: Any) -> bool:
    is_numpy = isinstance(leaf, (np.ndarray, np.generic)) and leaf.dtype.kind in "biufc"
    return is_numpy or isinstance(leaf, Array)


def _is_float(array: Array) -> bool:
    return jnp.issubdtype(array.dtype, jnp.floating)


def _key(value: Any) -> tuple:
    """Plain values count by equality. Any other object may change, so it counts by identity."""
    is_plain = isinstance(value, (str, bytes, int, float, complex))
    return type(value), value if is_plain else id(value)


def _checked_shape(shape: Any) -> tuple[int, ...]:
    remedy = "`shape` must be that of the output, such as `()`, `3` or `(2, 3)`"
    try:
        lengths = tuple(map(operator.index, shape if np.iterable(shape) else (shape,)))
    except TypeError as error:
        raise TypeError(f"{remedy}, but got {shape!r}.") from error
    if any(length < 0 for length in lengths):
        raise ValueError(f"{remedy}, but got {shape!r}.")
    return lengths
