"""Dense fits and batched layers against compiled solvers, and where our own solvers cross over.

    python -m benchmarks.dense fits | layers | crossover | memory

It runs on one core, in float64. A ratio is the other solver's time over ours, without compiling.
"""

import os

if hasattr(os, "sched_setaffinity"):  # Before XLA and BLAS count the cores.
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import daqp
import jax
import jax.numpy as jnp
import numpy as np
import piqp

import jaxminimax as jmm
from benchmarks import tables
from benchmarks.tables import Ratio
from benchmarks.timing import in_fresh_process, peak_memory, ready, side_by_side

ACCURACY = 1e-7  # Of our value, relative to the least that any solver finds.
GRADIENT_ACCURACY = 1e-5


def random_fit(n, rng):
    return rng.normal(size=(10 * n, n)), rng.normal(size=10 * n)


def low_pass(n, _):
    """A linear-phase filter, whose transition band narrows as it gets more coefficients."""
    grid = np.concatenate([np.linspace(0, 0.4, 4 * n), np.linspace(0.4 + 2.5 / n, 1, 6 * n)])
    return np.cos(np.pi * grid[:, None] * np.arange(n)[None, :]), np.where(grid <= 0.4, 1.0, 0)


def linear(a, b, solver=None):
    return jmm.minimax(lambda x: a @ x - b, jnp.zeros(a.shape[1]), absolute=True, solver=solver)


def quadratic(a, b, solver=None):
    return jmm.minimax(lambda x: a @ x - b + x @ x / 2, jnp.zeros(a.shape[1]), solver=solver)


def nonlinear(a, b, solver=None):
    def errors(x):
        return jnp.sinh(a @ x) - b

    return jmm.minimax(errors, jnp.zeros(a.shape[1]), absolute=True, solver=solver)


def epigraph(a, b, is_linear):
    """`rows @ (x, t) <= limits`, and the cost `t`."""
    signs = [1, -1] if is_linear else [1]
    rows = np.vstack([np.column_stack([sign * a, -np.ones(len(a))]) for sign in signs])
    return rows, np.concatenate([sign * b for sign in signs]), np.eye(rows.shape[1])[-1]


def fit(a, b):
    rows, limits, cost = epigraph(a, b, is_linear=True)
    by_columns, no_hessian = np.asfortranarray(rows), np.zeros((cost.size,) * 2, order="F")

    def by_piqp():
        solver = piqp.DenseSolver()
        solver.setup(no_hessian, cost, G=by_columns, h_u=limits)
        solver.solve()
        return solver.result.x[:-1]

    def by_daqp():
        options = {"primal_tol": 1e-10, "eps_prox": 1, "iter_limit": 10**6}
        return daqp.solve(None, cost, rows, limits, **options)[0][:-1]

    ends, (ours, *theirs) = side_by_side(ready(lambda a, b: linear(a, b).x, a, b), by_piqp, by_daqp)
    values = [np.abs(a @ np.asarray(x) - b).max() for x in ends]
    assert values[0] <= (1 + ACCURACY) * min(values)
    return ours, *theirs, min(theirs) / ours


def fits(flags):
    yield "Fit", "Our seconds", "PIQP", "DAQP", Ratio("Ratio to the better", "dense")
    for n in flags.only or (100, 300, 500):
        for name, make in (("Random", random_fit), ("Filter", low_pass)):
            yield f"{name}, n = {n}", *fit(*make(n, np.random.default_rng(n)))


def gradient_by_daqp(a, b, pull, is_linear):
    """That of `pull @ x` with respect to `a`, from the KKT system on DAQP's active set."""
    rows, limits, cost = epigraph(a, b, is_linear)
    hessian = np.diag(0 * cost if is_linear else 1 - cost)
    options = {"primal_tol": 1e-9, "eps_prox": 1 if is_linear else -1e-3}
    info = daqp.solve(None if is_linear else hessian, cost, rows, limits, **options)[3]
    active, size = np.flatnonzero(info["lam"] > 0), cost.size
    system = np.zeros((size + active.size,) * 2)
    system[:size, :size], system[size:, :size] = hessian, rows[active]
    system[:size, size:] = rows[active].T
    sides = np.zeros((len(system), 2))
    sides[:size, 0], sides[size:, 0], sides[: size - 1, 1] = -cost, limits[active], pull
    found = np.linalg.solve(system, sides)
    gradient = np.zeros((len(rows), size - 1))
    gradient[active] = -found[size:] @ found[: size - 1, ::-1].T
    return gradient[: len(a)] - gradient[len(a) :] if is_linear else gradient


def layer(solve, data):
    def loss(a, b, pull):
        return pull @ solve(a, b).x

    def by_daqp():
        return np.stack(
            [gradient_by_daqp(*lane, solve is linear) for lane in zip(*data, strict=True)]
        )

    batch = ready(jax.vmap(jax.grad(loss, argnums=(0, 1))), *data)
    ((found, _), wanted), (ours, theirs) = side_by_side(batch, by_daqp)
    errors, sizes = (np.linalg.norm(part, axis=(1, 2)) for part in (found - wanted, wanted))
    assert np.all(errors <= GRADIENT_ACCURACY * sizes)
    return ours / len(wanted), theirs / len(wanted), theirs / ours


def layers(flags):
    yield "Layer", "Our seconds a lane", "DAQP", Ratio(regime="layer")
    for n, p, lanes in (10, 50, 256), (50, 200, 32), (100, 500, 16):
        rng = np.random.default_rng(n)
        data = [rng.normal(size=(lanes, *shape)) for shape in ((p, n), (p,), (n,))]
        for solve in (linear, quadratic) if n in (flags.only or [n]) else ():
            yield f"{solve.__name__.capitalize()}, n = {n}, p = {p}", *layer(solve, data)


def crossover(flags):
    yield "Problem, p = 5 n", "`InteriorPoint`, seconds", "`SQP`", Ratio()
    for solve in linear, nonlinear:
        for n in flags.only or (12, 24, 96):
            a, b = (part[: 5 * n] for part in random_fit(n, np.random.default_rng(n)))
            calls = [
                ready(lambda a, b, solve=solve, s=s: solve(a, b, s).value, a, b)
                for s in (jmm.InteriorPoint(), jmm.SQP())
            ]
            values, (interior, sqp) = side_by_side(*calls)
            assert np.isclose(*values, rtol=ACCURACY)
            yield f"{solve.__name__.capitalize()}, n = {n}", interior, sqp, sqp / interior


def idle():
    jnp.ones(1).block_until_ready()


def large_fit(n):
    """The peak GB up to the end of compiling, with the data."""
    solve = ready(linear, *random_fit(n, np.random.default_rng(0)))
    compiled = peak_memory()
    assert solve().success
    return compiled


def memory(flags):
    yield "Jacobians above an idle JAX", "The data and compiling", "Solving", "Peak"
    for n in flags.only or (1000,):
        (compiled, peak), (_, least) = in_fresh_process(large_fit, n), in_fresh_process(idle)
        parts = np.array([compiled - least, peak - compiled, peak - least])
        yield f"Random, n = {n}", *parts / (8e-9 * 10 * n * n)


def add_flags(parser):
    parser.add_argument("--only", type=int, nargs="+", metavar="N", help="numbers of variables")


if __name__ == "__main__":
    tables.main(__doc__, (fits, layers, crossover, memory), add_flags)
