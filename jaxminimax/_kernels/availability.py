"""Whether solves are compiled as kernels here."""

import os
import sys
from functools import cache

import jax

from jaxminimax._core.loops import are_loops_in_blocks
from jaxminimax._kernels.codegen.native import check_loading, interface_version

_OLDEST_LLVM = 20


def why_no_kernels() -> str | None:
    if os.environ.get("JAXMINIMAX_KERNELS") == "0":
        return "JAXMINIMAX_KERNELS is 0"
    if (backend := jax.default_backend()) != "cpu":
        return f"they are for a CPU, and JAX's backend is {backend}"
    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return "jit is disabled"
    return _why_not_installed()


def kernels_are_on() -> bool:
    return not are_loops_in_blocks() and why_no_kernels() is None


@cache
def _why_not_installed() -> str | None:
    if sys.platform == "win32":
        return "they have not been written for Windows"
    try:
        from llvmlite import binding

        if binding.llvm_version_info[0] < _OLDEST_LLVM:
            return "llvmlite is older than 0.45"
        check_loading()
        major, _ = interface_version()
    except (ImportError, OSError, KeyError, RuntimeError) as error:
        return f"llvmlite or XLA's headers could not be used: {error}"
    return None if major == 0 else f"XLA's foreign function interface has the new version {major}"
