"""Compile a small solve for the CPU as a few large kernels.

XLA's CPU runtime dispatches each fused operation by itself, which takes about ten times as long as
the arithmetic of a small problem. XLA can also emit a whole call, loops included, as one native
function, but by its own choice does so only for tiny loops. This package asks for it through the
attribute that XLA uses itself. That emitter lacks some operations, so the request is made only for
those on a known list, and on releases that the tests have run on. Anything else runs the ordinary
way and gives the same answer to rounding.
"""

from jaxminimax._xla_cpu.packing import packed_while_loop
from jaxminimax._xla_cpu.partition import as_kernels, lanes_in_turn
from jaxminimax._xla_cpu.support import equations, fits, fits_one_kernel, is_small, matmul

__all__ = [
    "as_kernels",
    "equations",
    "fits",
    "fits_one_kernel",
    "is_small",
    "lanes_in_turn",
    "matmul",
    "packed_while_loop",
]
