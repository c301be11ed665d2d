"""A loop that carries its many small arrays in a few stacks.

XLA copies most of what a loop carries at every turn. Between kernels each copy is dispatched by
itself, and the runtime wakes other threads to share out so many, which costs more than the step.
"""

from collections import defaultdict
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxminimax._core.loops import while_loop
from jaxminimax._xla_cpu.support import kernels_are_on

T = TypeVar("T")

_LARGEST_STACKED = 256  # A larger array is better updated in place.


def packed_while_loop(
    going: Callable[[T], Array], body: Callable[[T], T], start: T, block: int = 1
) -> T:
    if not kernels_are_on():
        return while_loop(going, body, start, block)
    leaves, structure = jax.tree.flatten(start)
    alike = defaultdict(list)
    for place, leaf in enumerate(leaves):
        stacks = 0 < leaf.size <= _LARGEST_STACKED
        alike[(leaf.shape, leaf.dtype) if stacks else place].append(place)

    def pack(tree: T) -> list[Array]:
        leaves = jax.tree.leaves(tree)
        groups = ([leaves[place] for place in places] for places in alike.values())
        return [jnp.stack(group) if len(group) > 1 else group[0] for group in groups]

    def unpack(stacks: list[Array]) -> T:
        found: dict[int, Array] = {}
        for stack, places in zip(stacks, alike.values(), strict=True):
            found.update(zip(places, jnp.unstack(stack) if places[1:] else [stack], strict=True))
        return jax.tree.unflatten(structure, [found[place] for place in sorted(found)])

    end = lax.while_loop(lambda s: going(unpack(s)), lambda s: pack(body(unpack(s))), pack(start))
    return unpack(end)
