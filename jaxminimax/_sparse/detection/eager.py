"""Run an operation now, on one device, whatever trace and mesh surround it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from jax.sharding import AbstractMesh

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
    params |= {key: None for key in ("sharding", "out_sharding") if key in params}
    with eagerly():
        found = primitive.bind(*inputs, **primitive.get_bind_params(params))
    return found if primitive.multiple_results else [found]
