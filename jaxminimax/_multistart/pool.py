"""Lanes that work through a list of starts, and can pause after any turn of the driver's loop.

A pause changes nothing, so the results do not depend on where the pauses fall.
"""

from collections.abc import Callable
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jaxminimax._core.loops import while_loop
from jaxminimax._core.numerics import int32, select
from jaxminimax._core.records import Integer, Record
from jaxminimax._driver.log import log_end
from jaxminimax._driver.loop import Driver
from jaxminimax._driver.state import DriverState, RawResult
from jaxminimax._driver.status import Status
from jaxminimax._kernels import as_kernels

Start = Callable[[Array], DriverState]
Notify = Callable[[Array], None] | None  # Told how many starts are done.


class Pool(Record):
    """The runs in flight, and the results so far."""

    done: Integer  # How many results are final.
    jobs: Int[Array, "*lanes"]  # The number of each lane's start. A free lane's is past the last.
    runs: DriverState
    results: RawResult

    @classmethod
    def empty(cls, driver: Driver, run: DriverState, total: int, lanes: int) -> Self:
        """A pool for `total` starts, whose runs have the shapes of `run`. One lane has no axis."""
        axis = (lanes,) if lanes > 1 else ()
        result = jax.eval_shape(partial(raw_result, driver), run)
        runs = jax.tree.map(lambda leaf: jnp.zeros(axis + leaf.shape, leaf.dtype), run)
        results = jax.tree.map(lambda leaf: jnp.zeros((total, *leaf.shape), leaf.dtype), result)
        return cls(int32(0), jnp.full(axis, total, jnp.int32), runs, results)


def raw_result(driver: Driver, run: DriverState) -> RawResult:
    # A matrix for every start would outweigh all the rest.
    result = driver.result(run)
    return result._replace(warm_start=result.warm_start._replace(metric=None))


def until_tested(
    driver: Driver, start: Start, x: Float[Array, " n"], run: DriverState, turns: Integer
) -> tuple[DriverState, Integer, RawResult]:
    """Take `run`, or if it has ended a new one from `x`, through its next stopping test.

    Returns the run, the turns that are left, and its result. It pauses if none are left.
    """
    before = select(run.running, run, start(x))
    run, turns = while_loop(
        lambda carry: carry[0].is_stepping & (carry[1] > 0),
        lambda carry: (driver.advance(carry[0]), carry[1] - 1),
        (before, turns),
    )
    run = lax.cond(run.is_stepping, lambda run: run, driver.judge, run)
    if driver.verbose:
        log_end(before, run)
    return run, turns - 1, raw_result(driver, run)


def one_by_one(
    go_on: Callable[[Array, DriverState, Integer], tuple[DriverState, Integer, RawResult]],
    starts: Float[Array, "total n"],
    pool: Pool,
    turns: Integer,
) -> Pool:
    """Work for so many `turns` in one lane. `go_on` is `until_tested` for a driver."""

    def round_(carry: tuple[Pool, Array]) -> tuple[Pool, Array]:
        pool, turns = carry
        run, turns, result = go_on(starts[pool.done], pool.runs, turns)
        store = partial(lax.dynamic_update_index_in_dim, index=pool.done, axis=0)
        results = jax.tree.map(store, pool.results, result)
        return pool._replace(done=pool.done + int32(~run.running), runs=run, results=results), turns

    return lax.while_loop(
        lambda carry: (carry[0].done < len(starts)) & (carry[1] > 0), round_, (pool, turns)
    )[0]


def refilling(
    driver: Driver,
    start: Start,
    starts: Float[Array, "total n"],
    pool: Pool,
    turns: Integer | None = None,
    notify: Notify = None,
) -> Pool:
    """Step the lanes together, and hand a lane the next start as soon as its own is done.

    That goes on for so many `turns`, or else to the end.
    """
    total, lanes = len(starts), len(pool.jobs)

    @jax.vmap
    def advance(run: DriverState) -> DriverState:
        return as_kernels(lambda: select(run.is_stepping, driver.advance(run), run))

    @jax.vmap
    def judge(run: DriverState) -> DriverState:
        return as_kernels(lambda: driver.judge(run))

    @jax.vmap
    def fill(job: Array) -> DriverState:
        """A run for the start numbered `job`; a finished one if there are no more starts."""
        run = start(starts[jnp.minimum(job, total - 1)])
        return run._replace(status=jnp.where(job < total, run.status, int(Status.CONVERGED)))

    def may_go_on(taken: Array) -> Array | bool:
        return True if turns is None else taken < turns

    def round_(carry: tuple[Pool, Array]) -> tuple[Pool, Array]:
        pool, taken = carry
        free = pool.jobs >= total
        begun = pool.done + jnp.sum(~free, dtype=jnp.int32)
        jobs = jnp.where(free, begun + jnp.cumsum(free, dtype=jnp.int32) - 1, pool.jobs)
        # The stopping test and refilling have their cost, so they wait for a quarter of the lanes.
        busy = jnp.where(pool.done + lanes < total, 3 * lanes // 4, 0)
        runs, taken = lax.while_loop(
            lambda carry: (jnp.sum(carry[0].is_stepping) > busy) & may_go_on(carry[1]),
            lambda carry: (advance(carry[0]), carry[1] + 1),
            (jax.vmap(select)(free, fill(jobs), pool.runs), taken),
        )
        paused = jnp.sum(runs.is_stepping) > busy
        runs = judge(runs) if turns is None else lax.cond(paused, lambda runs: runs, judge, runs)
        ended = ~paused & ~runs.running & (jobs < total)
        places, done = jnp.where(ended, jobs, total), pool.done + jnp.sum(ended, dtype=jnp.int32)
        results = jax.tree.map(
            lambda stored, new: stored.at[places].set(new, mode="drop"),
            pool.results,
            jax.vmap(partial(raw_result, driver))(runs),
        )
        if notify is not None:
            notify(done)
        return Pool(done, jnp.where(ended, total, jobs), runs, results), taken + 1

    return lax.while_loop(
        lambda carry: (carry[0].done < total) & may_go_on(carry[1]), round_, (pool, int32(0))
    )[0]
