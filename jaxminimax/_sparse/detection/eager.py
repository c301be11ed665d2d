"""Run an operation now, on one device, whatever trace and mesh surround it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from jax.sharding import AbstractMesh

from jaxminimax._sparse.detection.moves import MOVES

# These only say where an array lies.
PLACING = frozenset("device_put pvary reshard retype sharding_constraint".split())


@contextmanager
def eagerly() -> Iterator[None]:
    """A constant may pass through NaN on its way, so JAX's checks are off."""
    with (
        jax.ensure_compile_time_eval(),
        jax.sharding.use_abstract_mesh(AbstractMesh((), ())),
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield


def run_now(equation: Any, inputs: Sequence[Any], **changes: Any) -> list[Any]:
    """The outputs of `equation`, with these `changes` to its parameters."""
    primitive, params = equation.primitive, equation.params | changes
    if primitive.name in PLACING:
        return list(map(np.asarray, inputs))
    if (found := _in_numpy(equation, inputs, params)) is not None:
        return found if primitive.multiple_results else [np.asarray(found)]
    params |= {key: None for key in ("sharding", "out_sharding") if key in params}
    with eagerly():
        found = primitive.bind(*inputs, **primitive.get_bind_params(params))
    return found if primitive.multiple_results else [found]


def _in_numpy(equation: Any, inputs: Sequence[Any], params: dict) -> Any:
    """None if there is no rule, or if an operand is a random key or another array of JAX's own."""
    rule, dtypes = MOVES.get(equation.primitive.name), [x.aval.dtype for x in equation.invars]
    if rule is None or not all(isinstance(dtype, np.dtype) for dtype in dtypes):
        return None
    pairs = zip(inputs, dtypes, strict=True)
    return rule(*(np.asarray(x, getattr(x, "dtype", dtype)) for x, dtype in pairs), **params)
