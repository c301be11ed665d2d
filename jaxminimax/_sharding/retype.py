"""Change what a type says about devices, and leave the numbers on each device as they are."""

from contextlib import AbstractContextManager
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, ManualAxisType, NamedSharding, PartitionSpec


def placement(array_type: Any) -> dict[str, Any]:
    """The part of a type that is about devices."""
    return {"sharding": array_type.sharding, "manual_axis_type": array_type.manual_axis_type}


def plain_context(mesh: AbstractMesh) -> AbstractContextManager:
    """Where programs of plain types are traced: on no mesh, unless it is that of a `shard_map`.

    That one stays, since a loop of the solver may stack what the user's functions save for their
    derivatives, which varies along its axes.
    """
    return jax.sharding.use_abstract_mesh(mesh if mesh.manual_axes else AbstractMesh((), ()))


def plain(array_type: Any) -> Any:
    """Inside `plain_context`, the type that neither is sharded nor varies."""
    whole = NamedSharding(jax.sharding.get_abstract_mesh(), PartitionSpec())
    return array_type.update(sharding=whole, manual_axis_type=ManualAxisType())


def retyped(array: Any, like: Any) -> Any:
    """`array`, placed as the type `like` says. Nothing is sent or summed, in derivatives either."""
    return retype.bind(array, **placement(like))


def as_plain(array: Any) -> Any:
    return retyped(array, plain(jax.typeof(array)))


def _transposed(cotangent: Any, array: Any, **_: Any) -> list[Any]:
    if isinstance(cotangent, ad.Zero):
        return [None]
    return [retyped(cotangent, array.aval)]


def _batched(arrays: Any, axes: Any, sharding: NamedSharding, **rest: Any) -> tuple[Any, int]:
    (axis,), spec = axes, list(sharding.spec)
    spec.insert(axis, None)
    return retype.bind(*arrays, sharding=sharding.update(spec=PartitionSpec(*spec)), **rest), axis


retype = Primitive("retype")
retype.def_impl(lambda array, **_: array)
retype.def_abstract_eval(lambda array_type, **wanted: array_type.update(**wanted))
ad.deflinear2(retype, _transposed)
batching.primitive_batchers[retype] = _batched
mlir.register_lowering(retype, lambda _, array, **__: [array])
