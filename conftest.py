"""The suite runs in float64 under JAX's strictest settings; float32 tests pass float32 starts."""

import gc
import os
import pathlib
from importlib.metadata import version

import pytest

# The suite's time is all compilation, and these flags save three quarters of it. Set XLA_FLAGS to
# an empty string to test without them.
QUICK = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
if version("jaxlib").startswith("0.10."):
    QUICK += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK)

import jax  # noqa: E402

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
gc.set_threshold(200_000, 20, 100)  # Tracing makes objects by the million, and few are garbage.


def pytest_collection_modifyitems(items):
    lines = (pathlib.Path(__file__).parent / "tests" / "slow.txt").read_text().splitlines()
    slow = [line for line in lines if line and not line.startswith("#")]
    for item in items:
        if any(part in item.nodeid for part in slow):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True, scope="module")
def _forget_compilations():
    """Hundreds of live executables slow down every later test."""
    yield
    jax.clear_caches()
    gc.collect()
