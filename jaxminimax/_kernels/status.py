"""Tell a user whether solves run as kernels."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import jaxprs_in_params

from jaxminimax._core.programs import equations
from jaxminimax._kernels.availability import why_no_kernels
from jaxminimax._kernels.codegen.native import PREFIX
from jaxminimax._kernels.support import Support


def kernel_status(function: Callable[..., Any] | None = None, *arguments: Any) -> str:
    """Whether solves on a CPU are compiled as native functions: "on", or "off" and the reason.

    Args:
        function: One that calls a solve, as you would give it to `jax.jit`. The answer is then
            about that program, and names any operations in it that no kernel can hold.
        *arguments: Its arguments.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxminimax as jmm
        >>> def solve(x0):
        ...     return jmm.minimax(lambda x: jnp.fft.rfft(x) - 1, x0, absolute=True).x
        >>> jmm.kernel_status(solve, jnp.zeros(4))  # doctest: +SKIP
        'on, except for: fft'
    """
    if reason := why_no_kernels():
        return f"off: {reason}"
    if function is None:
        return "on"
    traced, support = jax.jit(function).trace(*arguments), Support()
    if f"@{PREFIX}" not in traced.lower().as_text():
        return "off: the program is divided among devices, or holds no solve"
    left = {
        equation.primitive.name
        for equation in equations(traced.jaxpr.jaxpr)
        if not any(jaxprs_in_params(equation.params)) and not support.holds(equation)
    }
    return f"on, except for: {', '.join(sorted(left))}" if left else "on"
