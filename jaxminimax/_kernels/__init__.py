"""Compile a solve for the CPU as one native function, a *kernel*.

XLA's CPU runtime dispatches each operation by itself, which takes about ten times as long as the
arithmetic of a small problem. Here a jaxpr is translated to a graph, and that to vectorised loops
in LLVM's assembly language. XLA calls the result through its foreign function interface. What has
no rule is left to XLA, between kernels. Without this package, all runs the ordinary way and gives
the same answers to rounding.
"""

from jaxminimax._kernels.availability import kernels_are_on
from jaxminimax._kernels.partition import as_kernels, fits_one_kernel
from jaxminimax._kernels.primitive import as_one_kernel
from jaxminimax._kernels.status import kernel_status

__all__ = ["as_kernels", "as_one_kernel", "fits_one_kernel", "kernel_status", "kernels_are_on"]
