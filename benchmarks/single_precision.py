"""Solve each problem in float32 with x64 off, and judge the answer in float64."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import jaxminimax as jmm
from benchmarks import cases, peers, report

RELATIVE, ABSOLUTE = 1e-3, 1e-5  # How near the best value an answer must be.
GAIN = 0.01  # A success is false if SLSQP gains this share of the value, and `ABSOLUTE`.
VIOLATION = 1e-4  # Ten times float32's default tolerance, beyond what rounding `x` can cause.
CHECKS = ["Within reach", "False success", "Succeeds again in no step", "Succeeds again"]


def solve(case, x0, dtype, max_steps=None):
    with jax.enable_x64(dtype == np.float64):
        sol = jmm.minimax(case.fn, jnp.asarray(x0, dtype), max_steps=max_steps, **case.options)
        return jax.device_get(sol)


def polished(case, x):
    """The value that SLSQP reaches from `x` in float64, or infinity if it ends infeasible."""
    value, violation = cases.measure(case, peers.SOLVERS["slsqp"](case)(x).x)
    return value if violation <= cases.VIOLATION_TOL else np.inf


def is_feasible(case, x):
    _, ineq, eq = case.evaluate(x)
    slopes = np.abs(np.vstack(case.differentiate(x)[1:]))
    rounding = np.finfo(np.float32).eps * slopes @ np.abs(x)
    return np.all(np.append(ineq, np.abs(eq)) <= VIOLATION + rounding)


def examine(case):
    """The cells that describe the solves, and the outcome of each of `CHECKS`."""
    sol, double = solve(case, case.start, np.float32), solve(case, case.start, np.float64)
    x, success = sol.x.astype(float), bool(sol.success)
    value, feasible = cases.measure(case, x)[0], is_feasible(case, x)
    checks = [
        feasible and value <= case.best + RELATIVE * abs(case.best) + ABSOLUTE,
        success and (not feasible or value - polished(case, x) > max(GAIN * abs(value), ABSOLUTE)),
        *(success and solve(case, sol.x, np.float32, budget).success for budget in (0, None)),
    ]
    status = jmm.Status(int(sol.status)).name
    cells = [
        case.name,
        status,
        int(sol.steps),
        int(double.steps),
        f"{sol.value:.7g}",
        f"{value:.7g}",
        f"{case.best:.7g}",
    ]
    return cells, [bool(check) for check in checks]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    cases.add_flags(parser)
    flags = parser.parse_args()

    peers.set_up(["slsqp"])
    header = ["Problem", "Status", "Steps", "Steps in float64", "Value", "In float64", "Best"]
    header += CHECKS
    print(report.markdown(header, []))
    rows = []
    for case in cases.load(flags.cases, flags.only):
        cells, checks = examine(case)
        print(report.line([*cells, *("yes" if check else "no" for check in checks)]), flush=True)
        rows.append([cells[1] == "CONVERGED", *cells[2:4], *checks])
        jax.clear_caches()  # Hundreds of compiled solves would fill the memory.
    successes, steps, double_steps, *counts = np.sum(rows, axis=0)
    total = [f"All {len(rows)}", f"{successes} CONVERGED", steps, double_steps, *[""] * 3, *counts]
    print(report.line(total))


if __name__ == "__main__":
    main()
