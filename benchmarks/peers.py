"""The solvers under comparison, behind one interface.

`SOLVERS[name](case)` prepares a function `solve(x0) -> Result`. Its first call compiles whatever is
needed, and later calls are warm.
"""

import functools
import importlib
import importlib.util
from typing import NamedTuple

import jax
import numpy as np
import scipy.optimize

import jaxminimax as jmm
from benchmarks.epigraph import Epigraph

OURS = "jaxminimax"
MAX_STEPS = 1000
# SLSQP's default stops short of "solved"; much below this, it spends its steps on rounding.
TOL = 1e-8


class Result(NamedTuple):
    x: np.ndarray
    success: bool
    evaluations: int
    steps: int  # The Jacobians after the first.


def ours(case, **more):
    compiled = jax.jit(lambda x0: jmm.minimax(case.fn, x0, **case.options, **more))

    def solve(x0):
        sol = compiled(x0)
        return Result(sol.x.block_until_ready(), sol.success, sol.evaluations, sol.steps)

    return solve


def _on_host(run):
    """Make a solver from `run(program, z0) -> (z, success)`, which calls back from C or Fortran."""

    def prepare(case):
        program = Epigraph(case)
        cpu = jax.devices("cpu")[0]

        def solve(x0):
            # On an accelerator, each callback would pay for two transfers.
            with jax.default_device(cpu):
                z, success = run(program, program.begin(x0))
            return Result(z[: program.n], success, program.evaluations, program.jacobians - 1)

        return solve

    return prepare


@_on_host
def slsqp(program, z0):
    constraints = []
    if program.num_ineq:
        constraints.append({"type": "ineq", "fun": program.ineq, "jac": program.ineq_jacobian})
    if program.num_eq:
        constraints.append({"type": "eq", "fun": program.eq, "jac": program.eq_jacobian})
    result = scipy.optimize.minimize(
        program.objective,
        z0,
        jac=program.gradient,
        method="SLSQP",
        bounds=scipy.optimize.Bounds(program.lower, program.upper) if program.bounded else None,
        constraints=constraints,
        options={"ftol": TOL, "maxiter": MAX_STEPS},
    )
    return result.x, result.success


class _IpoptCallbacks:
    def __init__(self, program):
        self.program, self.objective, self.gradient = program, program.objective, program.gradient
        self.triangle = np.tril_indices(program.lower.size)

    def constraints(self, z):
        return np.concatenate([self.program.ineq(z), self.program.eq(z)])

    def jacobian(self, z):
        return np.vstack([self.program.ineq_jacobian(z), self.program.eq_jacobian(z)]).ravel()

    def hessian(self, z, multipliers, factor):
        return self.program.hessian(z, np.append(factor, multipliers))[self.triangle]

    def hessianstructure(self):
        return self.triangle


@_on_host
def ipopt(program, z0):
    import cyipopt

    upper = np.repeat([np.inf, 0.0], [program.num_ineq, program.num_eq])
    problem = cyipopt.Problem(
        n=z0.size,
        m=upper.size,
        problem_obj=_IpoptCallbacks(program),
        lb=program.lower,
        ub=program.upper,
        cl=np.zeros(upper.size),
        cu=upper,
    )
    # By default IPOPT relaxes the bounds and accepts more violation than "solved" allows.
    accuracy = {"tol": TOL, "constr_viol_tol": 1e-7, "bound_relax_factor": 0.0}
    for name, value in {**accuracy, "max_iter": MAX_STEPS, "print_level": 0, "sb": "yes"}.items():
        problem.add_option(name, value)
    z, info = problem.solve(z0)
    return z, info["status"] == 0


SOLVERS = {OURS: ours, "slsqp": slsqp, "ipopt": ipopt}
SOLVERS["interior-point"] = functools.partial(ours, solver=jmm.InteriorPoint())
_OPTIONAL = {"ipopt": "cyipopt", "nlopt": "nlopt"}  # The module that each needs.


def set_up(names):
    """Choose float64 and one BLAS thread, and return those of the solvers that are installed."""
    import threadpoolctl  # Scripts that keep to one core do without it.

    jax.config.update("jax_enable_x64", True)
    installed = []
    for name in dict.fromkeys(names):
        if name in _OPTIONAL:
            if importlib.util.find_spec(_OPTIONAL[name]) is None:
                print(f"Skipping {name}: it is not installed.")
                continue
            # Now, so that the import is not timed and its own BLAS gets the limit too.
            importlib.import_module(_OPTIONAL[name])
        installed.append(name)
    threadpoolctl.threadpool_limits(1, user_api="blas")
    return installed
