"""`multistart` on every core, at scale and on many valleys, and the cost of an eager call.

    python -m benchmarks.many_starts cores | growth | valleys | eager

It runs in float64, with JAX's default dispatch. Without `--only`, `cores` and `eager` take a sample
of the built-in problems. For `growth`, it takes numbers of starts.
"""

import statistics
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxminimax as jmm
from benchmarks import cases, tables
from benchmarks.tables import Ratio
from benchmarks.timing import in_fresh_process, once, ready, side_by_side, warm

STARTS, COUNTS = 512, (1_000, 10_000, 100_000)
SMALL, DESIGN = "charalambous_conn_1", "antireflection_coating"
EAGER_CALLS = 101


def cores(flags):
    yield f"{STARTS} starts", "Eager, microseconds a start", "Under `jit`", Ratio()
    for case in cases.sample(flags.cases, flags.only):

        def solve(starts, case=case):
            return jax.block_until_ready(jmm.multistart(case.fn, starts, **case.options))

        starts = jnp.asarray(cases.nearby_starts(case, STARTS))
        solve(starts)
        _, (at_once, under_jit) = side_by_side(partial(solve, starts), ready(solve, starts))
        yield case.name, 1e6 * at_once / STARTS, 1e6 * under_jit / STARTS, under_jit / at_once


def measure(count):
    starts = jmm.spread_starts(jax.random.key(0), count, [-3.0, -3.0], 3.0)
    result, seconds = warm(jmm.multistart, jmm.problems.get(SMALL).fn, starts, budget=2)
    return int(np.sum(result.solutions.success)), seconds


def growth(flags):
    yield "Starts", "Converged", "Seconds", "Times the row above", "Peak GB"
    last = None
    for count in map(int, flags.only or COUNTS):
        (converged, seconds), peak = in_fresh_process(measure, count)
        yield count, converged, seconds, last and seconds / last, peak
        last = seconds


def valleys(_, count=1000):
    yield DESIGN, "Value", "Hits"
    problem = jmm.problems.get(DESIGN)
    single = jmm.minimax(problem.fn, problem.x0, **problem.options)
    yield "One start", f"{single.value:.7f}", None
    starts = jmm.spread_starts(jax.random.key(0), count, problem.lower, problem.upper)
    minima = jmm.multistart(problem.fn, starts, **problem.options).minima()
    yield f"{count} starts, {len(minima)} minima", f"{minima[0].value:.7f}", int(minima[0].hits)
    yield "Best known", f"{problem.best:.7f}", None


def eager(flags):
    yield "Problem", "Under `jit`, microseconds", "An eager call takes more by"
    for case in cases.sample(flags.cases, flags.only):
        solve, x0 = partial(jmm.minimax, case.fn, **case.options), jnp.asarray(case.start)
        calls = solve, jax.jit(solve)
        # In alternation, since the drift in a long solve's time can exceed the difference sought.
        times = 1e6 * np.array([[once(f, x0)[1] for f in calls] for _ in range(EAGER_CALLS)])
        yield case.name, statistics.median(times[:, 1]), statistics.median(times @ [1, -1])


if __name__ == "__main__":
    tables.main(__doc__, (cores, growth, valleys, eager), cases.add_flags, synchronous=False)
