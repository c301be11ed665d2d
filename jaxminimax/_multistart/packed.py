"""A pytree of many small arrays in a few buffers, since a compiled call pays for each buffer."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_LARGEST_JOINED = 2**12  # Copying a larger array costs more than passing it by itself.


@dataclass(frozen=True, eq=False)
class Packing:
    """Which leaves each buffer holds. An empty leaf is in none."""

    structure: Any
    shapes: list[jax.ShapeDtypeStruct]
    groups: list[list[int]]

    @classmethod
    def of(cls, tree: Any) -> "Packing":
        leaves, structure = jax.tree.flatten(tree)
        groups = defaultdict(list)
        for place, leaf in enumerate(leaves):
            if leaf.size:
                groups[leaf.dtype.name if leaf.size <= _LARGEST_JOINED else place].append(place)
        shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
        return cls(structure, shapes, list(groups.values()))

    def pack(self, tree: Any) -> list[Array]:
        leaves = jax.tree.leaves(tree)
        groups = ([leaves[place] for place in group] for group in self.groups)
        return [jnp.concatenate(group, axis=None) if group[1:] else group[0] for group in groups]

    def unpack(self, buffers: list[Array]) -> Any:
        found: dict[int, Array] = {}
        for buffer, group in zip(buffers, self.groups, strict=True):
            cuts = np.cumsum([self.shapes[place].size for place in group[:-1]])
            found.update(
                zip(group, jnp.split(buffer, cuts) if group[1:] else [buffer], strict=True)
            )
        return self.structure.unflatten(
            found[place].reshape(like.shape) if like.size else jnp.zeros(like.shape, like.dtype)
            for place, like in enumerate(self.shapes)
        )
