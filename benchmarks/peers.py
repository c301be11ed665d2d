"""The solvers under comparison, behind one interface.

`SOLVERS[name](case)` prepares a function `solve(x0, *args) -> Result`, where `args` go to
`case.fn`. Its first call compiles whatever is needed, and later calls are warm.
"""

import functools
import importlib
import importlib.util
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import threadpoolctl

import jaxminimax as jmm
from benchmarks.epigraph import CachedEpigraph, Epigraph

OURS = "jaxminimax"
MAX_STEPS = 1000
# slsqp-jax uses all its steps on a problem that it fails, and 1000 of them can take minutes.
SLSQP_JAX_STEPS = 200
# SLSQP's default stops short of "solved"; much below this, it spends its steps on rounding.
TOL = 1e-8


class Result(NamedTuple):
    x: np.ndarray
    success: bool
    evaluations: int | None  # None where the solver does not count them.
    steps: int | None  # The Jacobians after the first.


def options(case):
    """The keyword arguments that pose a case to `jmm.minimax`."""

    def ignore_args(constraint):
        return constraint and (lambda x, *args: constraint(x))

    return {
        "bounds": None if case.lower is None and case.upper is None else case.box,
        "ineq": ignore_args(case.ineq),
        "eq": ignore_args(case.eq),
        "absolute": case.absolute,
    }


def ours(case, **more):
    posed = options(case) | more
    compiled = jax.jit(lambda x0, *args: jmm.minimax(case.fn, x0, args=args, **posed))

    def solve(x0, *args):
        sol = compiled(x0, *args)
        return Result(sol.x.block_until_ready(), sol.success, sol.evaluations, sol.steps)

    return solve


def _on_host(run):
    """Make a solver from `run(program, z0) -> (z, success)`, which calls back from C or Fortran."""

    def prepare(case):
        program = CachedEpigraph(case)
        cpu = jax.devices("cpu")[0]

        def solve(x0, *args):
            # On an accelerator, each callback would pay for two transfers.
            with jax.default_device(cpu):
                z, success = run(program, program.begin(x0, args))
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


@_on_host
def nlopt_slsqp(program, z0):
    import nlopt

    def objective(z, gradient):
        if gradient.size:
            gradient[:] = program.gradient(z)
        return float(program.objective(z))

    def negated(values, derivatives):
        def constraint(out, z, jacobian):
            out[:] = -values(z)
            if jacobian.size:
                jacobian[:] = -derivatives(z)

        return constraint

    opt = nlopt.opt(nlopt.LD_SLSQP, z0.size)
    opt.set_exceptions_enabled(False)  # An exception would lose the point reached.
    opt.set_min_objective(objective)
    opt.set_lower_bounds(program.lower)
    opt.set_upper_bounds(program.upper)
    if program.num_ineq:
        tolerances = np.full(program.num_ineq, 1e-8)
        opt.add_inequality_mconstraint(negated(program.ineq, program.ineq_jacobian), tolerances)
    if program.num_eq:
        tolerances = np.full(program.num_eq, 1e-8)
        opt.add_equality_mconstraint(negated(program.eq, program.eq_jacobian), tolerances)
    opt.set_xtol_rel(TOL)
    opt.set_maxeval(10 * MAX_STEPS)
    z = opt.optimize(z0)
    return z, opt.last_optimize_result() in (nlopt.SUCCESS, nlopt.XTOL_REACHED)


def slsqp_jax(case):
    import optimistix
    from slsqp_jax import SLSQP, SLSQPConfig, ToleranceConfig

    program = Epigraph(case)
    tolerance = ToleranceConfig(rtol=1e-7, atol=1e-7, max_steps=SLSQP_JAX_STEPS)
    solver = SLSQP(
        ineq_constraint_fn=(lambda z, _: program.parts(z)[1]) if program.num_ineq else None,
        eq_constraint_fn=(lambda z, _: program.parts(z)[2]) if program.num_eq else None,
        n_ineq_constraints=program.num_ineq,
        n_eq_constraints=program.num_eq,
        bounds=jnp.stack([program.lower, program.upper], axis=1) if program.bounded else None,
        config=SLSQPConfig(tolerance=tolerance),
    )

    @jax.jit
    def compiled(x0):
        x0 = jnp.clip(x0, *case.box)
        sol = optimistix.minimise(
            lambda z, _: (program.parts(z)[0], None),
            solver,
            jnp.append(x0, case.rows(x0)[0].max()) if program.lifted else x0,
            has_aux=True,
            max_steps=SLSQP_JAX_STEPS,
            throw=False,
        )
        return sol.value[: program.n], sol.result == optimistix.RESULTS.successful

    return lambda x0: Result(*jax.block_until_ready(compiled(x0)), None, None)


SOLVERS = {OURS: ours, "slsqp": slsqp, "ipopt": ipopt, "nlopt": nlopt_slsqp, "slsqp-jax": slsqp_jax}
SOLVERS["interior-point"] = functools.partial(ours, solver=jmm.InteriorPoint())
_OPTIONAL = {"ipopt": "cyipopt", "nlopt": "nlopt", "slsqp-jax": "slsqp_jax"}


def set_up(names):
    """Choose float64 and one BLAS thread, and return those of the solvers that are installed."""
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
