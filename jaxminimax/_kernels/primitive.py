"""A program as one operation of JAX, with rules for `vmap` and for derivatives.

The operation only records its batches. Whether they become loops, and the whole a kernel, is
decided when it is lowered and the devices are known.
"""

import enum
from collections.abc import Callable, Sequence
from functools import partial
from itertools import compress
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun, unmapped_aval
from jax.interpreters import ad, batching, mlir, partial_eval

from jaxminimax._core.calls import jvp_of_call, pruned_call, transpose_of_call
from jaxminimax._core.programs import dependent_outputs, opened
from jaxminimax._kernels.availability import kernels_are_on
from jaxminimax._kernels.lanes import Lanes, one_by_one, together
from jaxminimax._kernels.lowering import allows_kernels, lower_natively
from jaxminimax._kernels.support import LARGEST, fits

T = TypeVar("T")


class Kind(enum.Enum):
    SOLVE = enum.auto()  # A kernel with long loops, whose lanes always run one by one.
    PIECES = enum.auto()  # The same for a program that holds kernels, and is none.
    CALL = enum.auto()  # A kernel around a solve. Its lanes may share much work.
    LINEAR = enum.auto()  # The same for a derivative, which is linear in some inputs.


def as_one_kernel(function: Callable[[], T]) -> T:
    """`function()`, as one kernel if it fits, and otherwise as it is. So is its derivative."""
    return _call(Kind.CALL, function, ()) if kernels_are_on() else function()


def as_operation(jaxpr: Any, kind: Kind, *inputs: Any) -> list[Any]:
    """Run `jaxpr`, which has no effects and no constants."""
    return _kernel.bind(*inputs, program=ClosedJaxpr(jaxpr, ()), lanes=(), kind=kind)


def _call(kind: Kind, function: Callable[..., T], inputs: Sequence[Any]) -> T:
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*inputs)
    if fits(closed.jaxpr):
        found = as_operation(opened(closed), kind, *closed.consts, *inputs)
    else:
        found = jaxpr_as_fun(closed)(*inputs)
    return jax.tree.unflatten(jax.tree.structure(shapes), found)


def _inline(function: Callable[..., T], inputs: Sequence[Any]) -> T:
    return function(*inputs)


def _result_types(*_: Any, program: ClosedJaxpr, lanes: Sequence[Lanes], kind: Kind) -> list[Any]:
    types = program.out_avals
    for batch in reversed(lanes):
        pairs = zip(types, batch.outputs, strict=True)
        types = [unmapped_aval(batch.size, 0, item) if own else item for item, own in pairs]
    return types


def _batched(
    batch: Any, inputs: Sequence[Any], axes: Sequence[Any], **params: Any
) -> tuple[list[Any], list[Any]]:
    program, lanes, kind = params["program"], params["lanes"], params["kind"]
    differs, count = [axis is not None for axis in axes], len(program.out_avals)
    if not any(differs):
        return _kernel.bind(*inputs, **params), [None] * count
    wide = jax.vmap(together(program, lanes), tuple(axes), axis_name=batch.name)
    if batch.explicit_mesh_axis or not isinstance(batch.size, int) or batch.size == 0:
        return wide(*inputs), [0] * count
    # Lanes that share most of their inputs, as the rows of a Jacobian do, share much work too.
    sizes = [item.size for item in program.in_avals]
    if kind in (Kind.CALL, Kind.LINEAR) and 2 * sum(compress(sizes, differs)) < sum(sizes):
        return _call(kind, wide, inputs), [0] * count
    pairs = zip(inputs, axes, strict=True)
    inputs = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
    outputs = dependent_outputs(program.jaxpr, differs)
    own = Lanes(batch.size, batch.name, tuple(differs), tuple(outputs))
    found = _kernel.bind(*inputs, **params | {"lanes": (own, *lanes)})
    return found, [0 if varies else None for varies in own.outputs]


def _whole(inputs: Sequence[Any], program: ClosedJaxpr, lanes: Sequence[Lanes]) -> ClosedJaxpr:
    """The program of all lanes. An input that they share then gets the sum of their gradients."""
    if not lanes:
        return program
    types = [x.aval if ad.is_undefined_primal(x) else jax.typeof(x) for x in inputs]
    return jax.make_jaxpr(together(program, lanes))(*types)


def _jvp(inputs: Any, tangents: Any, program: ClosedJaxpr, lanes: Any, kind: Kind) -> Any:
    rest = _whole(inputs, program, lanes), inputs, tangents
    if kind is Kind.LINEAR:  # A kernel would hide from JAX which of its residuals are linear.
        return jvp_of_call(_inline, _inline, *rest)
    return jvp_of_call(partial(_call, Kind.CALL), partial(_call, Kind.LINEAR), *rest)


def _transposed(cotangents: Any, *inputs: Any, program: ClosedJaxpr, lanes: Any, kind: Kind) -> Any:
    whole = _whole(inputs, program, lanes)
    return transpose_of_call(partial(_call, Kind.LINEAR), whole, cotangents, inputs)


def _pruned(is_used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    is_read, equation = pruned_call(is_used, *rest)
    if equation is None:
        return is_read, None
    lanes = tuple(
        Lanes(size, name, tuple(compress(inputs, is_read)), tuple(compress(outputs, is_used)))
        for size, name, inputs, outputs in equation.params["lanes"]
    )
    return is_read, equation.replace(params=equation.params | {"lanes": lanes})


def _lower(context: Any, *inputs: Any, program: ClosedJaxpr, lanes: Any, kind: Kind) -> Any:
    if not allows_kernels(context.module_context):
        return mlir.lower_fun(together(program, lanes))(context, *inputs)
    if kind is Kind.PIECES or any(
        x.size > LARGEST for x in (*context.avals_in, *context.avals_out)
    ):
        return mlir.lower_fun(one_by_one(program, lanes))(context, *inputs)
    return lower_natively(context, inputs, program, lanes)


_kernel = Primitive("kernel")
_kernel.multiple_results = True
# Any high-level primitive in its program, such as `searchsorted`, is expanded only on lowering.
_kernel.is_high = lambda *_, **__: False  # type: ignore[method-assign]
_kernel.def_impl(lambda *inputs, program, lanes, kind: together(program, lanes)(*inputs))
_kernel.def_abstract_eval(_result_types)
ad.primitive_jvps[_kernel] = _jvp
ad.primitive_transposes[_kernel] = _transposed
batching.fancy_primitive_batchers[_kernel] = _batched
partial_eval.dce_rules[_kernel] = _pruned
mlir.register_lowering(_kernel, _lower)
