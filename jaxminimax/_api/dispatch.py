"""Run the solver that was asked for or, for `solver=None`, the fastest on each platform."""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxminimax._api.arguments import SolveSpec
from jaxminimax._core.platforms import by_platform
from jaxminimax._core.programs import with_opaque_constants
from jaxminimax._core.pytrees import flatten
from jaxminimax._core.records import Flag
from jaxminimax._driver.loop import Driver
from jaxminimax._driver.progress_bar import solve_with_bar
from jaxminimax._driver.state import RawResult
from jaxminimax._driver.status import Status
from jaxminimax._kernels import as_kernels
from jaxminimax._solvers.base import Solver
from jaxminimax._solvers.choice import first_solver
from jaxminimax._solvers.sqp.dense import SQP

_FIRST_BUDGET = 200  # Steps. `InteriorPoint` seldom succeeds later than this.
# From this many variables, a CPU gains nothing by running the lanes of a batch together. Nor
# does it with matrices, which it factorises one at a time in any case.
_LEAST_IN_TURN = 24


def solve(spec: SolveSpec, driver: Driver, x0: Any) -> RawResult:
    """Run `driver`. A faster solver may go before the default.

    Not for a continuum, where each step costs a search and `SQP` takes the fewest.
    """
    chooses = spec.domains is None and spec.solver is None and driver.solver == SQP()
    spec, x = lax.stop_gradient((spec, flatten(x0, driver.problem.dtype)))

    def run(on_cpu: bool, spec: SolveSpec, driver: Driver, x: Array) -> RawResult:
        first = first_solver(driver.problem, on_cpu) if chooses else None
        whole = partial(partial(_in_two_stages, first) if first else _alone, spec, driver, x)
        if driver.problem.sparsity:
            return with_opaque_constants(partial(as_kernels, whole, in_turn=True))
        return as_kernels(whole, in_turn=x.size >= _LEAST_IN_TURN or bool(driver.problem.blocks))

    return by_platform(partial(run, True), partial(run, False), spec, driver, x)


def _alone(
    spec: SolveSpec, driver: Driver, x: Float[Array, " n"], needed: Flag | bool = True
) -> RawResult:
    run = spec.start(driver._replace(valid=driver.valid & needed), x)
    return driver.result(solve_with_bar(driver, run) if spec.progress else driver.solve(run))


def _in_two_stages(
    solver: Solver, spec: SolveSpec, driver: Driver, x: Float[Array, " n"]
) -> RawResult:
    """An interior-point `solver`, and then `driver` unless that has reached a verdict.

    The second starts from `x` too. Where the first fails, its point may have needlessly large
    entries, whose rounding errors would hide a descent.
    """
    budget = jnp.minimum(driver.max_steps, _FIRST_BUDGET)
    first = _alone(spec, driver._replace(solver=solver, max_steps=budget), x)
    first = first._replace(
        warm_start=first.warm_start._replace(solver=type(driver.solver).__name__)
    )
    failed = (first.status != int(Status.CONVERGED)) & (first.status != int(Status.INFEASIBLE))

    def second_stage() -> RawResult:
        # Under `vmap` this branch runs for every lane, and must take no step unless it is needed.
        second = _alone(spec, driver, x, needed=failed)
        return second._replace(evaluations=first.evaluations + second.evaluations)

    return lax.cond(failed, second_stage, lambda: first)
