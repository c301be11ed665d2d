"""Lower a program as one call of native code."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.interpreters import mlir

from jaxminimax._kernels.codegen.module import module_of
from jaxminimax._kernels.codegen.native import interface_version, registered
from jaxminimax._kernels.graph import Graph
from jaxminimax._kernels.rules.complex_numbers import Complex
from jaxminimax._kernels.rules.programs import in_lanes
from jaxminimax._kernels.translate import new_input, translated

# XLA runs a program of under 1,000 operations on the caller's thread, where Ctrl-C would wait for
# its end. It counts none for a kernel, so each gets an operand that takes this many additions.
_COUNTED = 1024


def allows_kernels(module: Any) -> bool:
    """Whether the program will run in this process, and on each device by itself."""
    if module.lowering_parameters.for_export or tuple(module.platforms) != ("cpu",):
        return False
    devices = module.axis_context
    if isinstance(devices, mlir.SPMDAxisContext):
        return devices.manual_axes == set(devices.mesh.axis_names) or devices.mesh.size == 1
    return getattr(devices, "num_devices", 1) == 1


def lower_natively(context: Any, inputs: Sequence[Any], program: Any, lanes: Sequence[Any]) -> Any:
    graph = Graph()
    operands = [new_input(graph, kind) for kind in context.avals_in]
    found = in_lanes(
        *operands,
        graph=graph,
        run=lambda *call: translated(graph, *call),
        program=program,
        lanes=lanes,
    )
    outputs = [x.pairs() if isinstance(x, Complex) else x for x in found]
    module = module_of(graph, outputs, interface_version())
    tables = [np.asarray(value, kind.dtype) for value, kind, _ in graph.tables.values()]
    counted = jax.core.ShapedArray((_COUNTED,), jnp.uint8)
    workspace = jax.core.ShapedArray((module.workspace,), jnp.uint8)
    types = [*context.avals_in, *(jax.core.ShapedArray(x.shape, x.dtype) for x in tables), counted]
    wider = context.replace(avals_in=types, avals_out=[*context.avals_out, workspace])
    unread = mlir.lower_fun(_additions)(context.replace(avals_in=[], avals_out=[counted]))
    call = jax.ffi.ffi_lowering(registered(module))
    return list(call(wider, *inputs, *map(mlir.ir_constant, tables), *unread))[:-1]


def _additions() -> list[jax.Array]:
    numbers = lax.iota(jnp.uint8, _COUNTED)
    return [numbers + numbers]
