"""Small problems against generated C, and what gradients, batches and compiling cost.

    python -m benchmarks.small solves | gradients | lanes | unrolled | cache

It runs on one core, in float64. Only `unrolled` and `cache` count the time to compile. `--only`
takes the names of problems; for `lanes` those are n4, n20, n64 and ode, and for `unrolled` on and
off. Without it, `gradients` and `cache` take a sample of the built-in problems.
"""

import contextlib
import os
import sys
import tempfile
from functools import partial
from unittest import mock

if hasattr(os, "sched_setaffinity"):  # Before XLA and BLAS count the cores.
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import jax
import numpy as np

import jaxminimax as jmm
from benchmarks import cases, first_call, peers, tables
from benchmarks.small_problems import pendulum, saturated
from benchmarks.tables import MISSED, Ratio
from benchmarks.timing import in_fresh_process, once, ready, side_by_side

SECONDS = 0.2  # For which each solver is timed.
MOST_VARIABLES = 32  # Of a small problem. The C of a larger one is slow to build.
PEER_SHARE = 0.75  # Of the starts, which the peer must solve for a problem to count.
OUR_SHARE = 0.9  # Of as many as the peer solves, or we have missed the problem.
FITS = {
    "n4": ("n = 4, p = 20", partial(saturated, 4, lanes=1024)),
    "n20": ("n = 20, p = 100", partial(saturated, 20, lanes=64)),
    "n64": ("n = 64, p = 320", partial(saturated, 64, lanes=16)),
    "ode": ("An ODE of 300 steps", partial(pendulum, 300, lanes=256)),
}
TURNS, UNROLLED_LANES = 120, 256


@contextlib.contextmanager
def kernels(are_on):
    jax.clear_caches()  # The variable is read while tracing.
    with mock.patch.dict(os.environ, JAXMINIMAX_KERNELS=str(int(are_on))):
        yield


def share_solved(case, points):
    return np.mean([cases.solves(case, x) for x in np.atleast_2d(points)])


def race(case, peer, starts, prepare):
    """Our outputs, our seconds a start and the peer's time over ours. None if the peer fails."""
    theirs = peer.ready(starts)
    if (share := share_solved(case, theirs())) < PEER_SHARE:
        return None, None, None
    (found, _), (mine, its) = side_by_side(prepare(), theirs, seconds=SECONDS)
    is_solved = share_solved(case, jax.tree.leaves(found)[0]) >= OUR_SHARE * share
    return found, mine / len(starts), its / mine if is_solved else MISSED


def against_peers(case, peer, count):
    def solve(x0):
        return jmm.minimax(case.fn, x0, **case.options)

    def counted(x0):
        sol = solve(x0)
        return sol.x, sol.evaluations, sol.steps

    alone = partial(ready, lambda x0: solve(x0).x, case.start)
    _, one, ratio = race(case, peer, np.clip(case.start, *case.box)[None], alone)
    batch = each = batch_ratio = over_slsqp = None
    if count:
        starts = cases.nearby_starts(case, count)
        batch, each, batch_ratio = race(
            case, peer, starts, partial(ready, jax.vmap(counted), starts)
        )

    slsqp, counts = partial(peers.slsqp(case), case.start), [None, None]
    if ratio not in (None, MISSED) and cases.solves(case, slsqp().x):
        (its,), (seconds,) = side_by_side(slsqp, seconds=SECONDS)
        over_slsqp = seconds / one
        if batch:  # Its first lane has the published start, which saves compiling a third program.
            _, evaluations, steps = (np.asarray(part)[0] for part in batch)
            counts = [evaluations / its.evaluations, (steps + 1) / (its.steps + 1)]
    return one and 1e6 * one, ratio, each and 1e6 * each, batch_ratio, over_slsqp, *counts


def solves(flags):
    from benchmarks import generated_c, symbolic  # The other tables run without CasADi.

    small, batched = (None, None) if flags.no_kernels else ("small", "batched")
    yield (
        "Problem",
        *("One solve, microseconds", Ratio("C's over ours", small)),
        *(f"{flags.starts} starts, microseconds each", Ratio("C's over ours", batched)),
        Ratio("SLSQP's one solve over ours"),
        *(Ratio("Our evaluations over SLSQP's"), Ratio("Our Jacobians over SLSQP's")),
    )
    for case in cases.load(flags.cases, flags.only):
        try:
            if len(case.x0) > MOST_VARIABLES:
                raise symbolic.UnsupportedError("it is not small")
            peer = generated_c.Solver(case)
        except symbolic.UnsupportedError as reason:
            print(f"Skipping {case.name}: {reason}.", file=sys.stderr)
            continue
        with kernels(False) if flags.no_kernels else contextlib.nullcontext():
            cells = against_peers(case, peer, flags.starts)
        yield case.name, *cells


def gradients(flags):
    """That of `sum(x)` with respect to a tilt of every function, solve included."""
    yield "Problem", "Solve, microseconds", "With the gradient of `x`", Ratio()
    for case in cases.sample(flags.cases, flags.only):

        def total(tilt, x0, case=case):
            return jmm.minimax(lambda x: case.fn(x) + tilt @ x, x0, **case.options).x.sum()

        calls = (ready(f, 0 * case.start, case.start) for f in (total, jax.grad(total)))
        _, (alone, both) = side_by_side(*calls, seconds=SECONDS)
        yield case.name, 1e6 * alone, 1e6 * both, both / alone


def fitter(model, x0):
    def fit(data):
        sol = jmm.minimax(lambda x: model(x) - data, x0, absolute=True)
        return sol.x, sol.success

    return fit


def lanes(flags):
    """Lockstep is `vmap` without kernels, and lane by lane is `lax.map` with them."""
    times = "`vmap`, microseconds a lane", "Lane by lane", "Lockstep"
    yield "Fit", "Fewest successes", *times, Ratio("`vmap` over the better")
    for name, make in chosen(FITS, flags.only):
        model, x0, data = make()
        fit = fitter(model, x0)
        with kernels(True):
            calls = [ready(jax.vmap(fit), data), ready(partial(jax.lax.map, fit), data)]
        with kernels(False):
            calls.append(ready(jax.vmap(fit), data))
        found, seconds = side_by_side(*calls)
        successes = f"{min(np.count_nonzero(success) for _, success in found)} of {len(data)}"
        yield name, successes, *1e6 * np.array(seconds) / len(data), seconds[0] / min(seconds[1:])


def compile_unrolled(turns, with_kernels):
    jax.config.update("jax_enable_compilation_cache", False)
    model, x0, data = pendulum(turns, UNROLLED_LANES, unrolled=True)
    with kernels(with_kernels):
        return once(ready, jax.vmap(fitter(model, x0)), data)[1]


def unrolled(flags):
    yield f"A Python loop of {flags.turns} turns", "Seconds to compile", "With kernels, over this"
    seconds = {}
    for are_on in chosen({"on": True, "off": False}, flags.only):
        seconds[are_on], _ = in_fresh_process(compile_unrolled, flags.turns, are_on)
        ratio = seconds[True] / seconds[are_on] if True in seconds else None
        yield "With kernels" if are_on else "Without", seconds[are_on], ratio


def cache(flags):
    yield "First call", "Seconds with an empty cache", "In a second process", Ratio()
    for case in cases.sample(flags.cases, flags.only):
        with tempfile.TemporaryDirectory() as folder:
            cold = first_call.seconds(flags.cases, case.name, cache=folder)
            warm = first_call.seconds(flags.cases, case.name, cache=folder)
        yield case.name, cold, warm, warm / cold


def chosen(options, only):
    if unknown := set(only or ()) - set(options):
        raise SystemExit(f"No row is named {', '.join(sorted(unknown))}: try {', '.join(options)}.")
    return [option for name, option in options.items() if not only or name in only]


def add_flags(parser):
    cases.add_flags(parser)
    parser.add_argument("--no-kernels", action="store_true", help="for `solves`: leave all to XLA")
    parser.add_argument("--starts", type=int, default=512, help="of `solves`; 0 for no batch")
    parser.add_argument("--turns", type=int, default=TURNS, help="of `unrolled`")


if __name__ == "__main__":
    tables.main(__doc__, (solves, gradients, lanes, unrolled, cache), add_flags)
