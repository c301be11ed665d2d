"""Evaluate what depends only on constants, such as indices and masks.

The compiled solve fuses operations, and may round them otherwise. So a comparison or a rounding of
computed floats counts as known only if no small error in them would change it.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxminimax._sparse.detection.eager import run_now
from jaxminimax._sparse.detection.rules import Value, only_moves

_JUMPS = frozenset("ceil cond floor rem round sign sort while".split())  # With results in floats.
_ERROR = 64  # Epsilons of an array's largest entry.


def is_constant(equation: Any, inputs: list[Value]) -> bool:
    """Whether the outputs are the same on every device and at every call."""
    name = equation.primitive.name
    varies = equation.effects or "callback" in name or name in ("axis_index", "platform_index")
    return not varies and all(item.constant is not None for item in inputs)


def evaluate(equation: Any, inputs: list[Value]) -> list[Value]:
    outputs = run_now(equation, [item.constant for item in inputs])
    jumps = equation.primitive.name in _JUMPS or not all(map(is_float, outputs))
    if any(item.is_rounded for item in inputs):
        for sign in (1, -1) if jumps else ():
            moved = [_moved(item, sign * (-1) ** i) for i, item in enumerate(inputs)]
            if not all(map(np.array_equal, run_now(equation, moved), outputs)):
                return [Value()] * len(outputs)
    elif only_moves(equation):
        return [Value(constant=found) for found in outputs]
    return [Value(constant=found, is_rounded=is_float(found)) for found in outputs]


def is_float(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.inexact)


def _moved(item: Value, sign: int) -> Any:
    """By a different amount in each entry, which breaks their ties too."""
    if not item.is_rounded:
        return item.constant
    values = np.asarray(item.constant)
    largest = np.abs(values[np.isfinite(values)]).max(initial=0)
    error = _ERROR * jnp.finfo(values.dtype).eps * largest
    shares = np.random.default_rng(0).uniform(1, 2, values.shape)
    return (values + sign * error * shares).astype(values.dtype)
