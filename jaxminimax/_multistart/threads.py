"""Spread independent solves over the cores of a CPU.

XLA runs a loop on one core, and runs one thread's calls one after another. Calls from several
threads run side by side, and share one compilation.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from threading import Event
from typing import Any, TypeVar

import jax

from jaxminimax._core.programs import equations
from jaxminimax._driver.loop import Driver

S = TypeVar("S")
T = TypeVar("T")

_ENTRIES = 2**22  # Of the threads' largest arrays together. More would cost much memory.


def useful_threads(driver: Driver) -> int:
    if jax.default_backend() != "cpu":
        return 1
    problem = driver.problem
    steps = equations(problem.functions.program.jaxpr)
    sizes = (getattr(output.aval, "size", 0) for step in steps for output in step.outvars)
    entries = max(problem.n * max(sizes, default=1), driver.solver._dense_entries(problem))
    return max(1, min(_cores(), _ENTRIES // entries))


def calls_python(jaxpr: Any) -> bool:
    """Whether it runs the user's own Python code, which may not bear two threads."""
    return any(step.effects or "callback" in step.primitive.name for step in equations(jaxpr))


def in_threads(solve: Callable[[S, Event], T], shares: Sequence[S]) -> list[T]:
    """`solve(share, stop)` for each share. `stop` is set once nobody waits for the result."""
    executor, stop = ThreadPoolExecutor(len(shares), "multistart"), Event()
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def finish(share: S) -> T:
        with jax.enable_x64(x64):  # Unlike other settings, it acts at run time, on callbacks.
            return solve(share, stop)

    try:
        return list(executor.map(finish, shares))
    finally:
        stop.set()
        executor.shutdown(wait=False)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
