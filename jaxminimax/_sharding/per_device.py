"""One operation that runs a program of plain types, with no traffic between devices.

A `vmap` over a sharded batch gives every operand one more leading axis, with an entry for each
device, and leaves the program that device's lanes. Derivatives are operations of the same kind. An
input that devices share is copied outside the operation, so JAX sums its gradient there.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir, partial_eval
from jax.sharding import AbstractMesh, ManualAxisType, NamedSharding, PartitionSpec

from jaxminimax._core.calls import jvp_of_call, pruned_call, transpose_of_call
from jaxminimax._core.meshes import is_sharded, mesh_of, varied, varying_axes
from jaxminimax._core.programs import equations
from jaxminimax._sharding.collectives import without_sums
from jaxminimax._sharding.retype import as_plain, plain, plain_context, retyped

T = TypeVar("T")
Grid = tuple[tuple[str, ...], ...]  # For each leading axis of the operands, its axes of the mesh.


def needs_plain_types(inputs: Any) -> bool:
    """Whether there are Explicit axes, or inputs that vary inside a `shard_map`."""
    types = map(jax.typeof, jax.tree.leaves(inputs))
    return bool(mesh_of(inputs).explicit_axes or varying_axes(types))


def per_device(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`, traced as if there were no mesh. It must close over no tracer."""
    if not needs_plain_types(arguments):
        return function(*arguments)
    leaves, structure = jax.tree.flatten(arguments)
    varying = varying_axes(map(jax.typeof, leaves))

    def flat(*leaves: Any) -> T:
        return function(*jax.tree.unflatten(structure, leaves))

    return _call(flat, [varied(leaf, varying) for leaf in leaves], mesh_of(leaves), ())


def _call(function: Callable[..., T], inputs: Sequence[Any], mesh: AbstractMesh, grid: Grid) -> T:
    with plain_context(mesh):
        types = [_local(jax.typeof(array), grid) for array in inputs]
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*types)
    with jax.sharding.use_abstract_mesh(mesh):
        outputs = _per_device.bind(*inputs, program=program, mesh=mesh, grid=grid)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _local(array_type: Any, grid: Grid) -> Any:
    """The type that the program sees of an operand."""
    return plain(array_type).update(shape=array_type.shape[len(grid) :])


def _sizes(mesh: AbstractMesh, grid: Grid) -> tuple[int, ...]:
    return tuple(math.prod(mesh.shape[name] for name in names) for names in grid)


def _result_types(*types: Any, program: ClosedJaxpr, mesh: AbstractMesh, grid: Grid) -> Any:
    placed = {
        "sharding": NamedSharding(mesh, PartitionSpec(*grid)),
        "manual_axis_type": ManualAxisType(varying=varying_axes(types)),
    }
    sizes = _sizes(mesh, grid)
    results = [kind.update(shape=(*sizes, *kind.shape), **placed) for kind in program.out_avals]
    return results, program.effects


def _batched(
    inputs: Sequence[Any], axes: Sequence[Any], program: ClosedJaxpr, mesh: AbstractMesh, grid: Grid
) -> tuple[list[Any], list[int]]:
    at, pairs = len(grid), list(zip(inputs, axes, strict=True))
    inputs = [array if axis is None else jnp.moveaxis(array, axis, at) for array, axis in pairs]
    specs = (jax.typeof(array).sharding.spec[axis] for array, axis in pairs if axis is not None)
    names = next(filter(None, specs), None)
    lanes = jax.vmap(jaxpr_as_fun(program), tuple(None if axis is None else 0 for axis in axes))
    if names is None:
        return _call(lanes, inputs, mesh, grid), [at] * len(program.out_avals)
    wider = (*grid, names if isinstance(names, tuple) else (names,))
    leading = _sizes(mesh, wider)

    def placed(*inner: Any) -> NamedSharding:
        return NamedSharding(mesh, PartitionSpec(*wider, *inner))

    def divided(array: Any, axis: int | None) -> Any:
        shape, spec = jnp.shape(array)[at:], tuple(jax.typeof(array).sharding.spec)[at:]
        if axis is None:
            array = jnp.expand_dims(array, at)
            return jnp.broadcast_to(array, leading + shape, out_sharding=placed(*spec))
        shape = (*leading, shape[0] // leading[at], *shape[1:])
        return lax.reshape(array, shape, out_sharding=placed(None, *spec[1:]))

    def joined(array: Any) -> Any:
        devices, share, *shape = array.shape[at:]
        return lax.reshape(array, (*leading[:at], devices * share, *shape), out_sharding=placed())

    with jax.sharding.use_abstract_mesh(mesh):
        outputs = _call(lanes, list(map(divided, inputs, axes)), mesh, wider)
        return list(map(joined, outputs)), [at] * len(outputs)


def _jvp(inputs: Any, tangents: Any, program: ClosedJaxpr, **where: Any) -> tuple[list, list]:
    """The residuals of the user's functions are not plain."""
    call = partial(_call, **where)
    return jvp_of_call(call, call, program, inputs, tangents, as_plain, retyped)


def _transposed(cotangents: Any, *inputs: Any, program: ClosedJaxpr, **where: Any) -> list[Any]:
    def placed(cotangent: Any, primal: Any) -> Any:
        if cotangent is None or not is_sharded(primal.aval):
            return cotangent
        return jax.reshard(cotangent, primal.aval.sharding)

    pulled = transpose_of_call(partial(_call, **where), program, cotangents, inputs)
    return list(map(placed, pulled, inputs))


def _expanded(*inputs: Any, program: ClosedJaxpr, mesh: AbstractMesh, grid: Grid) -> list[Any]:
    """The operation, in terms of those that JAX can lower."""
    # A custom derivative rule is traced late, and may have brought new sums.
    run = jaxpr_as_fun(without_sums(program))
    leading = range(len(grid))

    def on_device(*blocks: Any) -> list[Any]:
        varying = ManualAxisType(varying=varying_axes(map(jax.typeof, blocks)))
        here = NamedSharding(jax.sharding.get_abstract_mesh(), PartitionSpec())
        with plain_context(mesh):
            outputs = run(*(lax.squeeze(as_plain(block), leading) for block in blocks))
            outputs = [lax.expand_dims(output, leading) for output in outputs]
            return [
                retyped(a, jax.typeof(a).update(sharding=here, manual_axis_type=varying))
                for a in outputs
            ]

    with jax.sharding.use_abstract_mesh(mesh):
        if not grid:
            return on_device(*inputs)
        manual = {name for names in grid for name in names}
        is_whole = not _shards_data(program)
        if is_whole and not mesh.auto_axes:
            manual = set(mesh.explicit_axes)
        spec = PartitionSpec(*grid)
        inputs = jax.reshard(inputs, spec) if is_whole else inputs
        return jax.shard_map(on_device, out_specs=spec, axis_names=manual, check_vma=False)(*inputs)


def _shards_data(program: ClosedJaxpr) -> bool:
    """Whether the user's functions divide their own work over an axis."""
    types = (output.aval for step in equations(program.jaxpr) for output in step.outvars)
    return any(hasattr(kind, "sharding") and is_sharded(kind) for kind in types)


def _eagerly(*inputs: Any, **parameters: Any) -> list[Any]:
    with jax.disable_jit(False):
        return jax.jit(partial(_per_device.bind, **parameters))(*inputs)


_per_device = Primitive("per_device")
_per_device.multiple_results = True
# Any high-level primitive in its program, such as `searchsorted`, is expanded only on lowering.
_per_device.is_high = lambda *_, **__: False  # type: ignore[method-assign]
_per_device.def_impl(_eagerly)
_per_device.def_effectful_abstract_eval(_result_types)
ad.primitive_jvps[_per_device] = _jvp
ad.primitive_transposes[_per_device] = _transposed
batching.primitive_batchers[_per_device] = _batched
partial_eval.dce_rules[_per_device] = pruned_call
mlir.register_lowering(_per_device, mlir.lower_fun(_expanded))
