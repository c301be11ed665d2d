"""Run one driver from many starts as one program, in bounded memory, on one device or many."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Float

from jaxminimax._core.numerics import int32
from jaxminimax._driver.loop import Driver
from jaxminimax._driver.state import RawResult
from jaxminimax._kernels import as_kernels, fits_one_kernel
from jaxminimax._multistart.pool import Notify, Pool, Start, raw_result, refilling
from jaxminimax._multistart.sizes import check_lanes, default_lanes


def solve_all(
    driver: Driver, start: Start, starts: Float[Array, "total n"], lanes: int | None, notify: Notify
) -> RawResult:
    """The result from each row of `starts`, with `lanes` of them in flight at a time."""

    def solve(x: Array) -> RawResult:
        return raw_result(driver, driver.solve(start(x)))

    traced_once = jax.jit(solve)
    fits = lanes in (None, 1) and fits_one_kernel(traced_once, starts[0])
    if lanes is None:
        lanes = 1 if fits else default_lanes(driver)
    lanes = min(lanes, len(starts))
    if lanes > 1:
        run = jax.eval_shape(start, starts[0])
        check_lanes(driver, run, lanes)
        pool = Pool.empty(driver, run, len(starts), lanes)
        return refilling(driver, start, starts, pool, notify=notify).results

    def in_turn(starts: Array) -> RawResult:
        if fits:
            return as_kernels(lambda: lax.map(traced_once, starts))
        return lax.map(lambda x: as_kernels(lambda: solve(x)), starts)

    if notify is None:
        return in_turn(starts)

    def block(done: Array, starts: Array) -> tuple[Array, RawResult]:
        results = in_turn(starts)
        done += jnp.sum(results.steps >= 0, dtype=done.dtype)  # Waits for the block.
        notify(done)
        return done, results

    results = lax.scan(block, int32(0), in_blocks(starts, min(100, len(starts))))[1]
    return jax.tree.map(lambda leaf: _joined(leaf, len(starts)), results)


def sharded(
    mesh: Mesh, solve: Callable[[Any, Array], RawResult], shared: Any, starts: Array
) -> Any:
    """`solve(shared, starts)`, with the starts divided over `mesh`. All hosts get all results."""
    blocks = in_blocks(starts, mesh.size)
    if jax.sharding.get_abstract_mesh().empty:  # Under `jax.set_mesh` it must be that very mesh.
        mesh = Mesh(mesh.devices, mesh.axis_names)
    elif mesh.explicit_axes:
        blocks = jax.reshard(blocks, PartitionSpec(mesh.explicit_axes))

    def on_device(shared: Any, block: Array) -> RawResult:
        return lax.all_gather(solve(shared, block[0]), mesh.axis_names)

    results = jax.shard_map(
        on_device,
        mesh=mesh,
        in_specs=(PartitionSpec(), PartitionSpec(mesh.axis_names)),
        out_specs=PartitionSpec(),
        check_vma=False,
    )(shared, blocks)
    return jax.tree.map(lambda leaf: _joined(leaf, len(starts)), results)


def in_blocks(starts: Float[Array, "total n"], blocks: int) -> Float[Array, "{blocks} size n"]:
    """`starts` in equal blocks along a new first axis, filled up by repeating the first starts."""
    size = -(-len(starts) // blocks)
    return jnp.resize(starts, (blocks, size, starts.shape[1]))


def _joined(blocks: Array, total: int) -> Array:
    return blocks.reshape(blocks.shape[0] * blocks.shape[1], *blocks.shape[2:])[:total]
