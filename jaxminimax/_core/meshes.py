"""What the type of an array says about the devices that hold it."""

from collections.abc import Iterable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

T = TypeVar("T")


def mesh_of(tree: Any) -> AbstractMesh:
    """The mesh that is set, or else the one that the type of a leaf names. It may be empty."""
    mesh = jax.sharding.get_abstract_mesh()
    if not mesh.empty:
        return mesh
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree))
    return next((found for found in meshes if found.explicit_axes), mesh)


def is_sharded(array_type: Any) -> bool:
    """Whether it is divided over an Explicit axis."""
    return any(axes is not None for axes in array_type.sharding.spec)


def varying_axes(types: Iterable[Any]) -> frozenset:
    """The axes of a `shard_map` along which an array of any of these types varies."""
    return frozenset().union(*(kind.manual_axis_type.varying for kind in types))


def varied(array: Any, axes: frozenset) -> Any:
    """`array`, as one that varies along `axes`. Its gradient is summed over those that are new."""
    return lax.pcast(array, tuple(axes - varying_axes([jax.typeof(array)])), to="varying")


def summed(array: Any, like: Any) -> Any:
    """`array`, summed over the devices between which it varies and `like` does not."""
    axes = varying_axes([jax.typeof(array)]) - varying_axes([jax.typeof(like)])
    return lax.psum(array, tuple(axes)) if axes else array


def replicated(tree: T) -> T:
    """`tree`, with every leaf whole on each device of the Explicit axes, if there are any."""
    mesh = mesh_of(tree)
    if not mesh.explicit_axes:
        return tree
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.reshard(tree, NamedSharding(mesh, PartitionSpec()))
