"""Outside `jit`, work through the starts in short slices of time, so that Ctrl-C can end it.

Nothing can stop a compiled program once it runs. So the program pauses after a given number of
turns, and Python calls it again, with as many as fit in a slice at the last one's pace.

JAX's context managers hold for one thread only. So the program is traced and compiled on the
caller's thread, and other threads only run the executable. Even a lone share gets a thread, since a
program with host callbacks keeps the thread that called it from seeing Ctrl-C.
"""

import contextlib
import time
from collections.abc import Callable, Iterator
from functools import partial
from threading import Event
from typing import Any, Self

import jax
import numpy as np
from jax import Array
from jax.core import eval_jaxpr
from jaxtyping import Float

from jaxminimax._core.numerics import int32
from jaxminimax._core.records import Record, static
from jaxminimax._driver.loop import Driver
from jaxminimax._kernels import as_kernels, fits_one_kernel
from jaxminimax._multistart.batch import in_blocks
from jaxminimax._multistart.packed import Packing
from jaxminimax._multistart.pool import Notify, Pool, Start, one_by_one, refilling, until_tested
from jaxminimax._multistart.sizes import check_lanes, default_lanes
from jaxminimax._multistart.threads import calls_python, in_threads

_SLICE_SECONDS = 0.1  # Hundreds of times the cost of a call, and still prompt if the pace drops.
_MOST_GROWTH = 16  # A few cheap turns, as of starts that fail at once, say little of the pace.
_MOST_TURNS = 2**30  # Counters are int32.

PackedPool = list[Array]


class _Program:
    """One slice. It lives in the cache of the `jit` that traced it, whose key has the context."""

    def __init__(self, jaxpr: Any) -> None:
        def resume(constants: list[Array], starts: Array, pool: PackedPool, turns: Array) -> Any:
            return eval_jaxpr(jaxpr, constants, starts, *pool, turns)

        self._resume = jax.jit(resume, donate_argnames="pool")
        self._compiled: dict[Any, Callable[..., list[Array]]] = {}

    def compiled(self, constants: list[Array], starts: Array, pool: PackedPool) -> Callable:
        place = starts.sharding, starts.committed
        if place not in self._compiled:
            lowered = self._resume.lower(constants, starts, pool, np.int32(0))
            self._compiled[place] = lowered.compile()
        return partial(self._compiled[place], constants)


class Work(Record):
    """Each thread's starts and empty pool, and the program that fills it."""

    shares: list[tuple[Array, PackedPool]]
    constants: list[Array]
    program: _Program = static()
    packing: Packing = static()

    @classmethod
    def of(
        cls,
        driver: Driver,
        start: Start,
        starts: Float[Array, "total n"],
        lanes: int | None,
        threads: int,
    ) -> Self:
        """Trace the program, for at most so many `threads`."""
        run = jax.eval_shape(start, starts[0])
        go_on = partial(until_tested, driver, start)
        traced_once, inputs = jax.jit(go_on), (starts[0], run, int32(0))
        fits = lanes in (None, 1) and fits_one_kernel(traced_once, *inputs)
        # Only the solve itself shows a callback in a derivative rule.
        if threads > 1 and calls_python(jax.make_jaxpr(traced_once)(*inputs).jaxpr):
            threads = 1
        shares = list(in_blocks(starts, min(threads, len(starts))))
        lanes = min(lanes or (1 if fits else default_lanes(driver)), len(shares[0]))
        check_lanes(driver, run, lanes)

        empty = Pool.empty(driver, run, len(shares[0]), lanes)
        packing = Packing.of(empty)

        def resume(starts: Array, packed: PackedPool, turns: Array) -> tuple[Array, PackedPool]:
            pool = packing.unpack(packed)
            if lanes > 1:
                pool = refilling(driver, start, starts, pool, turns)
            else:
                pool = one_by_one(traced_once if fits else in_pieces, starts, pool, turns)
            return pool.done, packing.pack(pool)

        def in_pieces(*own: Any) -> Any:
            return as_kernels(partial(go_on, *own))

        def in_one_kernel(*state: Any) -> Any:
            return as_kernels(partial(resume, *state))

        packed = packing.pack(empty)
        closed = jax.make_jaxpr(in_one_kernel if fits else resume)(shares[0], packed, int32(0))
        program = _Program(closed.jaxpr)
        return cls([(share, packed) for share in shares], closed.consts, program, packing)

    def finish(self, notify: Notify) -> list[PackedPool]:
        """The full pool of each share. This uses up the empty ones."""
        resume = self.program.compiled(self.constants, *self.shares[0])
        return in_threads(partial(_in_slices, resume, notify), self.shares)


@contextlib.contextmanager
def unchecked() -> Iterator[None]:
    """JAX's checks are for a call's inputs and results. A pool holds NaN and infinity by design."""
    with jax.debug_nans(False), jax.debug_infs(False):
        yield


def _in_slices(
    resume: Callable, notify: Notify, share: tuple[Array, PackedPool], stop: Event
) -> PackedPool:
    starts, pool = share
    turns, done = 1, 0
    with unchecked(), jax.transfer_guard("allow"):  # Of the two counters.
        while done < len(starts) and not stop.is_set():
            began = time.perf_counter()
            count, *pool = resume(starts, pool, np.int32(turns))
            done = int(count)
            fitting = turns * _SLICE_SECONDS / (time.perf_counter() - began)
            turns = min(max(int(fitting), 1), _MOST_GROWTH * turns, _MOST_TURNS)
            if notify is not None and not stop.is_set():
                notify(count)
    return pool
