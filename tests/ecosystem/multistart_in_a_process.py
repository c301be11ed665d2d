"""Run by test_multistart_in_a_process.py, with two devices and three threads. Prints JSON."""

import json
import resource
import signal
import sys
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxminimax as jmm
from jaxminimax._multistart import threads

STARTS = np.linspace(-2, 2, 3000, dtype=np.float32)[:, None]
SPARE_BYTES = 2**30  # Each refused call would take several times this.


@jax.custom_jvp
def square(x):
    return x**2


@square.defjvp
def _square_rule(primals, tangents):
    """It is traced after the function is, and needs the caller's precision and rank promotion."""
    assert jax.config.jax_default_matmul_precision == "bfloat16"
    return square(*primals), (jnp.full((1, 1), 2) * primals[0])[0] * tangents[0]


def fn(x, delay):
    idle = jax.lax.fori_loop(0, delay, lambda _, x: jnp.sin(x), jax.lax.stop_gradient(x))
    return [square(x - 1), square(x + 3) + 1e-30 * idle]


def in_contexts():
    solutions = jmm.multistart(fn, STARTS, args=(0,)).solutions
    return {
        "x": [float(solutions.x.min()), float(solutions.x.max())],
        "devices": [device.id for device in solutions.x.devices()],
    }


def interrupted():
    """The seconds from Ctrl-C until the call, and then its threads, have ended."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    working, sent = [], []

    def press():
        working.extend(set(threading.enumerate()) - {threading.main_thread(), timer})
        sent.append(time.perf_counter())
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    timer = threading.Timer(0.5, press)
    timer.start()
    try:
        jmm.multistart(fn, STARTS, args=(50_000,))  # Short steps, but many seconds in all.
    except KeyboardInterrupt:
        for thread in working:
            thread.join()
        return {"threads": len(working), "seconds": time.perf_counter() - sent[0]}


def refusals():
    if sys.platform == "linux":
        with open("/proc/self/statm") as sizes:
            cap = int(sizes.read().split()[0]) * resource.getpagesize() + SPARE_BYTES
        resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
    many, box = np.zeros((100_000, 50), np.float32), (np.zeros(4), np.ones(4))
    calls = {
        "cells": lambda: jmm.semi_infinite(lambda x, y: x * y.sum(), 1.0, box, cells=101),
        "history": lambda: jmm.multistart(jnp.square, many, history=True),
        "chunk_size": lambda: jmm.multistart(jnp.square, many, chunk_size=len(many)),
        "count": lambda: jmm.spread_starts(jax.random.key(0), 10**10, 0.0, 1.0),
    }
    found = {}
    for name, call in calls.items():
        try:
            call()
        except ValueError as error:
            found[name] = str(error)
    return found


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_numpy_rank_promotion", "raise")
    threads._cores = lambda: 3
    with (
        jax.default_device(jax.devices()[1]),
        jax.default_matmul_precision("bfloat16"),
        jax.numpy_rank_promotion("allow"),
        jax.debug_nans(True),
    ):
        found = {"contexts": in_contexts(), "interrupted": interrupted()}
        try:
            jmm.multistart(fn, STARTS * np.nan, args=(0,))
        except FloatingPointError as error:
            found["debug_nans"] = str(error)
    print(json.dumps(found | {"refusals": refusals()}))
