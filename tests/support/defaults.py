"""JAX's own settings, in place of the suite's strict ones."""

import jax
import pytest


@pytest.fixture(autouse=True)
def jax_defaults():
    with (
        jax.enable_x64(False),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        yield
