"""Clocks, memory and summaries for the benchmarks."""

import multiprocessing
import pathlib
import resource
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import jax

SECONDS = 1  # For which each solver is timed side by side, but at least once.


class Row(NamedTuple):
    """One line of the table: a figure for each problem, by name."""

    measure: str
    figures: dict[str, float]
    note: str = ""
    worst: Callable = min
    mean: Callable = statistics.geometric_mean

    def cells(self):
        if not self.figures:
            return [self.measure, "-", "-", 0, self.note]
        name = self.worst(self.figures, key=self.figures.get)
        mean, worst = _short(self.mean(self.figures.values())), _short(self.figures[name])
        return [self.measure, mean, f"{worst} ({name})", len(self.figures), self.note]


def _short(number):
    return f"{number:.0f}" if abs(number) >= 100 else f"{number:.3g}"


def once(call, *args):
    """What the call returns, and the seconds until that is ready."""
    start = time.perf_counter()
    result = jax.block_until_ready(call(*args))
    return result, time.perf_counter() - start


def warm(call, *args, budget=0.2):
    """The result and the median time of about `budget` seconds of calls, after an untimed one."""
    result, _ = once(call, *args)
    times, deadline = [], time.perf_counter() + budget
    while not times or time.perf_counter() < deadline:
        times.append(once(call, *args)[1])
    return result, statistics.median(times)


def side_by_side(*calls):
    """The result and the least time of each, called in turn so that drift affects all alike."""
    results, times = [None] * len(calls), [[] for _ in calls]
    while pending := [k for k, taken in enumerate(times) if sum(taken) < SECONDS]:
        for k in pending:
            results[k], seconds = once(calls[k])
            times[k].append(seconds)
    return results, list(map(min, times))


def ready(function, *inputs):
    inputs = jax.device_put(inputs)
    compiled = jax.jit(function).lower(*inputs).compile()
    return lambda: compiled(*inputs)


def in_fresh_process(function, *args):
    """What `function(*args)` returns, and the peak memory in GB of a process that does no more."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *args).result()


def _with_peak(function, *args):
    jax.config.update("jax_enable_x64", True)
    return function(*args), peak_memory()


def peak_memory():
    """In GB, of this process so far."""
    if sys.platform == "linux":  # There `ru_maxrss` would count the parent's peak too.
        status = pathlib.Path("/proc/self/status").read_text()
        return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
