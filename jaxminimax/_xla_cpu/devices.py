"""Keep kernels out of a program that cannot hold them, which is known only when it is lowered.

In a program that it divides among devices, XLA could put communication inside a kernel, and it
cannot divide a loop over lanes. An export with a symbolic size hands that size to every call, and
XLA aborts on a kernel with an input that it does not use.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import mlir

Flat = Callable[..., list[Any]]


def where_allowed(fast: Flat, plain: Flat, *inputs: Any) -> list[Any]:
    """`fast(*inputs)`, or the equal `plain(*inputs)` where kernels cannot run. Do not batch it."""
    return _choice.bind(*inputs, fast=jax.make_jaxpr(fast)(*inputs), plain=plain)


def _allows_kernels(module: Any) -> bool:
    if module.shape_poly_state.dim_vars or tuple(module.platforms) != ("cpu",):
        return False
    devices = module.axis_context
    if isinstance(devices, mlir.SPMDAxisContext):
        return devices.manual_axes == set(devices.mesh.axis_names) or devices.mesh.size == 1
    may_be_divided = module.lowering_parameters.for_export and jax.device_count() > 1
    return getattr(devices, "num_devices", 1) == 1 and not may_be_divided


def _lower(context: Any, *inputs: Any, fast: ClosedJaxpr, plain: Flat) -> Any:
    chosen = jaxpr_as_fun(fast) if _allows_kernels(context.module_context) else plain
    return mlir.lower_fun(chosen)(context, *inputs)


_choice = Primitive("where_allowed")
_choice.multiple_results = True
_choice.def_impl(lambda *inputs, fast, plain: plain(*inputs))
_choice.def_abstract_eval(lambda *_, fast, plain: fast.out_avals)
mlir.register_lowering(_choice, _lower)
