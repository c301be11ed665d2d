"""Clocks and memory for the benchmarks."""

import multiprocessing
import pathlib
import resource
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import jax

SECONDS = 1  # For which each solver is timed side by side, but at least once.
MOST_TURNS = 300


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


def side_by_side(*calls, seconds=SECONDS):
    """The result and the least time of each, called in turn so that drift affects all alike.

    A call must wait for its own result, as those of `ready` do, so a peer pays for none of JAX.
    """
    results, times = [None] * len(calls), [[] for _ in calls]
    for _ in range(MOST_TURNS):
        for k, call in enumerate(calls):
            if sum(times[k]) < seconds:
                start = time.perf_counter()
                result = call()
                times[k].append(time.perf_counter() - start)
                results[k] = result
    return results, list(map(min, times))


def ready(function, *inputs):
    """A compiled call of `function` on these inputs, which waits for its result."""
    inputs = jax.device_put(inputs)
    compiled = jax.jit(function).lower(*inputs).compile()
    return lambda: jax.block_until_ready(compiled(*inputs))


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
