"""The mean of each group of a batch, accurate at any size and on any number of devices."""

from collections.abc import Hashable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import PartitionSpec
from jaxtyping import Float, Int

# A running sum of m terms can be wrong by m roundings. No sum here is much longer than this.
_TERMS_PER_SUM = 64
_MOST_TERMS = 2**31 - 1  # Counts are int32.
_HASH_MULTIPLIER = 2_654_435_769  # 2^32 over the golden ratio, as in Fibonacci hashing.


@partial(jax.jit, static_argnames=("num_groups", "axis_name"))
def group_means(
    losses: Float[Array, "*batch"],
    groups: Int[Array, "*batch"],
    num_groups: int,
    axis_name: Hashable | None,
) -> Float[Array, " groups"]:
    """Each group's sum over its size, both over all the devices; minus infinity if it is empty."""
    # Every label to leave out becomes `num_groups`. `last` fits the labels' own dtype.
    last = min(num_groups - 1, jnp.iinfo(groups.dtype).max)
    groups = jnp.where((groups >= 0) & (groups <= last), groups.astype(jnp.int32), num_groups)
    totals = _totals_on_mesh(losses, groups, num_groups)
    sums, sizes = totals if axis_name is None else lax.psum(totals, axis_name)
    return jnp.where(sizes > 0, sums / jnp.maximum(sizes, 1), -jnp.inf)


def _totals_on_mesh(losses: Array, groups: Array, num_groups: int) -> Array:
    """`_totals` for a batch that may be divided along Explicit axes: each device sums its part."""
    shardings = [jax.typeof(array).sharding for array in (losses, groups)]
    sharding = max(shardings, key=lambda sharding: len(_axes(sharding.spec)))
    axes = _axes(sharding.spec)
    if not axes:
        return _totals(losses, groups, num_groups)
    return jax.shard_map(
        lambda losses, groups: lax.psum(_totals(losses, groups, num_groups), axes),
        mesh=sharding.mesh,
        in_specs=sharding.spec,
        out_specs=PartitionSpec(),
        axis_names=set(axes),
    )(*jax.sharding.reshard((losses, groups), sharding))


def _axes(spec: PartitionSpec) -> tuple[Hashable, ...]:
    return tuple(jax.tree.leaves(tuple(spec)))


def _totals(losses: Array, groups: Array, num_groups: int) -> Float[Array, "2 groups"]:
    """The sum and the size of each group. The sums form a tree, and the sizes are integers."""
    terms, groups = losses.ravel(), groups.ravel()
    sizes = counts = jax.ops.segment_sum(jnp.ones_like(groups), groups, num_groups)
    most_in_a_group = _MOST_TERMS if jax.export.is_symbolic_dim(terms.size) else terms.size
    if most_in_a_group > _MOST_TERMS:
        raise ValueError(
            f"`group_losses` can count {_MOST_TERMS:,} losses at once, but got {terms.size:,}. "
            "Divide them among devices with `jax.shard_map`, and pass `axis_name`."
        )
    while most_in_a_group > _TERMS_PER_SUM:
        terms, groups, counts = _partial_sums(terms, groups, counts)
        most_in_a_group = -(-most_in_a_group // _TERMS_PER_SUM)
    return jnp.stack([jax.ops.segment_sum(terms, groups, num_groups), sizes.astype(terms.dtype)])


def _partial_sums(terms: Array, groups: Array, counts: Array) -> tuple[Array, Array, Array]:
    """One level of the tree: the sums of bins, each bin's group, and each group's number of bins.

    A group of `count` terms gets `ceil(count / _TERMS_PER_SUM)` bins, so the memory is that of the
    batch plus the groups, not times. A hash of its position deals each term to a bin of its group,
    which takes no sort.
    """
    room = terms.size // _TERMS_PER_SUM + counts.size
    bins = -(-counts // _TERMS_PER_SUM)
    ends = jnp.cumsum(bins, dtype=jnp.int32)
    chosen = (ends - bins)[groups] + _hashes(terms.size) % jnp.maximum(bins, 1)[groups]
    sums = jax.ops.segment_sum(terms, jnp.where(groups < counts.size, chosen, room), room)
    owners = jnp.cumsum(jax.ops.segment_sum(jnp.ones_like(ends), ends, room), dtype=jnp.int32)
    return sums, owners, bins


def _hashes(size: int) -> Int[Array, " size"]:
    """An integer that is not negative for each position, with no period that groups could share."""
    hashes = jnp.arange(size, dtype=jnp.uint32) * jnp.uint32(_HASH_MULTIPLIER)
    for _ in range(2):  # Fold the high half into the low, which a product alone leaves periodic.
        hashes = (hashes ^ (hashes >> 16)) * jnp.uint32(_HASH_MULTIPLIER)
    return (hashes >> 1).astype(jnp.int32)
