"""Eigenvalues and singular values, against closed forms and Clarabel.

    python -m benchmarks.matrices lovasz | batches

It runs on one core. Clarabel gets its data ready, at its default tolerance, and is timed from its
constructor on. Our times leave out compiling.
"""

import os

if hasattr(os, "sched_setaffinity"):  # Before XLA and BLAS count the cores.
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import clarabel
import jax
import jax.numpy as jnp
import numpy as np

import jaxminimax as jmm
from benchmarks import tables
from benchmarks.tables import Ratio
from benchmarks.timing import ready, side_by_side
from tests.support import semidefinite as sdp

LANES = 64
CLARABEL_TOL = 1e-8


def lovasz(flags):
    yield "Cycle", "Precision", "Successes", "Most steps", "Largest error"
    for n in flags.only or (5, 15):
        for dtype in ("float64", "float32"):
            starts = jnp.asarray(3 * np.random.default_rng(0).normal(size=(LANES, n)), dtype)
            sol = jax.vmap(lambda x0: jmm.minimax(sdp.lovasz, x0))(starts)
            error = np.abs(np.asarray(sol.value, float) - sdp.lovasz_number(n)).max()
            yield n, dtype, f"{sol.success.sum()} of {LANES}", int(sol.steps.max()), f"{error:.0e}"


def norms(rng, n, rows, columns):
    families = rng.normal(size=(LANES, n + 1, rows, columns))

    def solve(family):
        return jmm.minimax(sdp.spectral_norm, jnp.zeros(n), args=(family,))

    name = f"Norm of {rows} by {columns}, n = {n}"
    return name, solve, families, [([sdp.dilated(family)],) for family in families]


def chains(rng, nodes, edges):
    families = np.stack([sdp.mixing_family(sdp.incidence(nodes, edges, rng)) for _ in range(LANES)])
    name = f"Chain on {nodes} nodes, n = {edges}"
    return name, sdp.fastest_mixing, families, list(map(sdp.mixing_problem, families))


def compared(name, solve, families, problems):
    posed = [sdp.posed(*problem, tol=CLARABEL_TOL) for problem in problems]
    (sol, _), times = side_by_side(
        ready(jax.vmap(solve), families),
        lambda: [clarabel.DefaultSolver(*data).solve().obj_val for data in posed],
    )
    error = np.abs(sol.value - np.array([sdp.least_largest(*own) for own in problems])).max()
    ours, ratio = 1e3 * times[0] / LANES, times[1] / times[0]
    return name, f"{sol.success.sum()} of {LANES}", f"{error:.0e}", ours, ratio


def batches(flags):
    ratio = Ratio("Clarabel's over ours", "matrices")
    yield "Problem", "Successes", "Largest difference", "Our ms a lane", ratio
    rng = np.random.default_rng(0)
    cases = [(n, norms(rng, n, *shape)) for n, *shape in ((4, 5, 4), (10, 10, 10), (20, 20, 15))]
    cases += [(n, chains(rng, nodes, n)) for nodes, n in ((10, 20), (20, 50))]
    for n, case in cases:
        if n in (flags.only or [n]):
            yield compared(*case)


def add_flags(parser):
    parser.add_argument("--only", type=int, nargs="+", metavar="N", help="numbers of variables")


if __name__ == "__main__":
    tables.main(__doc__, (lovasz, batches), add_flags)
