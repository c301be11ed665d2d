"""Sparse problems against IPOPT, which gets exact sparse derivatives from CasADi.

    python -m benchmarks.sparse solves | controls | gradients | first_calls | growth | batch

It runs on one core, in float64. Only `first_calls` counts the time to compile.
"""

import os

if hasattr(os, "sched_setaffinity"):  # Before XLA and BLAS count the cores.
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import casadi
import jax
import jax.numpy as jnp
import numpy as np

import jaxminimax as jmm
from benchmarks import tables
from benchmarks.control_problems import CONTROLS
from benchmarks.sparse_problems import KINDS, oscillator
from benchmarks.symbolic import entries
from benchmarks.tables import MISSED, Ratio
from benchmarks.timing import in_fresh_process, once, ready, side_by_side

VARIABLES = 10_000
ACCURACY = 1e-6  # By which our value may exceed IPOPT's, relative to it.
LANES, STAGES = 256, 100
GROWTH_SECONDS = 15  # For each size, so that the largest too is timed more than once.
IPOPT = {"print_level": 0, "sb": "yes", "tol": 1e-10, "bound_relax_factor": 0.0}
IPOPT["max_cpu_time"] = 30.0  # Seconds.


def by_ipopt(problem):
    """A function of `a` that minimises a level above the rows, and returns it, or NaN."""
    x, level, a = casadi.SX.sym("x", problem.x0.size), casadi.SX.sym("level"), casadi.SX.sym("a")

    with np.errstate(all="ignore"):
        fn, ineq, eq = (
            casadi.vertcat(*f(np, entries(x), entries(a))) if f else casadi.SX(0, 1)
            for f in (problem.fn, problem.ineq, problem.eq)
        )
    fn = casadi.vertcat(fn, -fn) if problem.absolute else fn
    highest = casadi.Function("highest", [x, a], [casadi.mmax(fn)])
    rows = casadi.vertcat(fn - level, ineq, eq)
    program = {"x": casadi.vertcat(x, level), "p": a, "f": level, "g": rows}
    solver = casadi.nlpsol("ipopt", "ipopt", program, {"print_time": False, "ipopt": IPOPT})
    inputs = {
        "x0": np.append(problem.x0, float(highest(problem.x0, 0))),
        "lbg": np.repeat([-np.inf, 0], [fn.numel() + ineq.numel(), eq.numel()]),
        "ubg": np.zeros(rows.numel()),
    }
    if problem.lower is not None:
        inputs |= {
            "lbx": np.append(problem.lower, -np.inf),
            "ubx": np.append(problem.upper, np.inf),
        }
    inputs = {name: casadi.DM(values) for name, values in inputs.items()}

    def solve(a=0.0):
        found = solver(p=a, **inputs)
        return float(found["f"]) if solver.stats()["success"] else np.nan

    return solve


def outcome(problem, x0, a=0.0):
    sol = problem.solve(x0, a)
    return sol.x, sol.value, sol.success, sol.steps


def is_as_low(ours, best):
    _, value, success, _ = ours
    assert np.all(success)
    return np.asarray(value) <= best + ACCURACY * np.abs(best) + 1e-8


def problems(flags):
    return (KINDS[kind](VARIABLES) for kind in flags.only)


def race(problem):
    ours = ready(lambda x0, a: outcome(problem, x0, a), problem.x0, 0.0)
    (found, best), (mine, theirs) = side_by_side(ours, by_ipopt(problem))
    ratio = theirs / mine if is_as_low(found, best) else MISSED
    peer = ("unsolved", None) if np.isnan(best) else (theirs, ratio)
    return problem.name, problem.x0.size, int(found[-1]), mine, *peer


def solves(flags):
    yield "Problem", "Variables", "Steps", "Our seconds", "IPOPT", Ratio(regime="sparse")
    yield from map(race, problems(flags))


def controls(_):
    yield "Problem", "Variables", "Steps", "Our seconds", "IPOPT", Ratio()
    yield from (race(kind(VARIABLES)) for kind in CONTROLS.values())


def gradients(flags):
    yield "Problem", "Solve, seconds", "With the gradient of `x`", Ratio()
    for problem in problems(flags):

        def loss(a, x0, problem=problem):
            return jnp.mean(jnp.sin(problem.solve(x0, a).x))

        calls = (ready(f, 0.0, problem.x0) for f in (loss, jax.grad(loss)))
        (_, gradient), (alone, both) = side_by_side(*calls)
        assert np.isfinite(gradient)
        yield problem.name, alone, both, both / alone


def first_call(kind):
    if kind is None:
        small = jmm.problems.get("charalambous_conn_1")
        return once(jmm.minimax, small.fn, np.array(small.x0))[1]
    problem = KINDS[kind](VARIABLES)
    return once(problem.solve, problem.x0)[1]


def first_calls(flags):
    yield "First call", "Seconds", Ratio("Over that of two variables")
    small, _ = in_fresh_process(first_call, None)
    for kind in flags.only:
        seconds, _ = in_fresh_process(first_call, kind)
        yield KINDS[kind](VARIABLES).name, seconds, seconds / small


def seconds_a_step(n):
    problem = oscillator(n)
    solve = ready(lambda x0: outcome(problem, x0), problem.x0)
    solve()  # The system is slow to hand out memory that it has never used.
    ((_, _, success, steps),), (seconds,) = side_by_side(solve, seconds=GROWTH_SECONDS)
    assert success
    return int(steps), seconds / int(steps)


def growth(_):
    yield "Variables of the oscillator", "Steps", "Peak GB", "Seconds a step"
    for n in 10**4, 10**5, 10**6:
        (steps, seconds), memory = in_fresh_process(seconds_a_step, n)
        yield f"{n:,}", steps, memory, seconds


def batch(_):
    yield "Batch", "Lanes above IPOPT's value", "Our seconds", "A loop of IPOPT", "Ratio"
    problem, springs = oscillator(3 * STAGES), np.linspace(-0.2, 0.2, LANES)
    ours = ready(jax.vmap(lambda a: outcome(problem, problem.x0, a)), springs)
    peer = by_ipopt(problem)
    (found, best), (mine, theirs) = side_by_side(ours, lambda: np.array(list(map(peer, springs))))
    higher = int(np.sum(~is_as_low(found, best)))  # The problem has several local minima.
    yield f"{LANES} oscillators of {STAGES} stages", higher, mine, theirs, theirs / mine


def add_flags(parser):
    parser.add_argument("--only", nargs="+", choices=KINDS, default=list(KINDS))


if __name__ == "__main__":
    tables.main(__doc__, (solves, controls, gradients, first_calls, growth, batch), add_flags)
