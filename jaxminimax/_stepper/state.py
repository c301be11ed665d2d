"""The state of a `Stepper`, and the compiled functions that make and advance it."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxminimax._api.arguments import SolveSpec
from jaxminimax._api.build_solution import build_solution
from jaxminimax._api.revision import compiled
from jaxminimax._api.solution import Solution
from jaxminimax._core.pytrees import flatten
from jaxminimax._core.records import Record
from jaxminimax._driver.history import History
from jaxminimax._driver.loop import Driver
from jaxminimax._driver.state import DriverState, WarmStartData
from jaxminimax._driver.status import Status
from jaxminimax._kernels import as_kernels
from jaxminimax._problem.flat_problem import FlatProblem
from jaxminimax._problem.on_mesh import on_mesh


class OldRun(Record):
    """What still applies of a run that an older format stored."""

    outputs: Float[Array, "*batch outputs"]
    warm_start: WarmStartData
    bound_multipliers: Float[Array, "*batch n"]
    flat: Bool[Array, "*batch"]
    status: Int[Array, "*batch"]
    evaluations: Int[Array, "*batch"]
    history: History | None


class StepperState(Record):
    """Where a `Stepper` stands, as a pytree of arrays.

    Attributes:
        x: The present point, shaped like `x0`.
        value: The maximum there.
        violation: The largest constraint violation there.
        optimality: The relative residual of the first-order conditions.
        steps: The number of steps taken.
        done: Whether the solve has ended. Further steps then change nothing.
    """

    x: Any
    value: Float[Array, "*batch"]
    violation: Float[Array, "*batch"]
    optimality: Float[Array, "*batch"]
    steps: Int[Array, "*batch"]
    done: Bool[Array, "*batch"]
    _run: DriverState | OldRun = dataclasses.field(repr=False)


@compiled
def unevaluated_state(spec: SolveSpec, x0: Any) -> StepperState:
    def start(problem: FlatProblem, spec: SolveSpec, x0: Any) -> StepperState:
        driver = spec.driver(problem)
        return _state(driver, spec.start(driver, flatten(x0, problem.dtype)))

    return on_mesh(start, spec.problem(x0), spec, x0)


@compiled
def advanced(spec: SolveSpec, state: StepperState, steps: int) -> StepperState:
    def advance(
        problem: FlatProblem, spec: SolveSpec, run: DriverState, steps: int
    ) -> StepperState:
        driver = spec.driver(problem)
        return as_kernels(lambda: _state(driver, driver.solve(run, until=run.steps + steps)))

    problem = spec.problem(state.x, is_new=steps == 0)
    return on_mesh(advance, problem, spec, lax.stop_gradient(state._run), steps)


@compiled
def solution_so_far(spec: SolveSpec, state: StepperState) -> Solution:
    def build(problem: FlatProblem, spec: SolveSpec, run: DriverState) -> Solution:
        run = run._replace(status=jnp.where(run.running, int(Status.MAX_STEPS), run.status))
        return build_solution(problem, spec.driver(problem).result(run))

    return on_mesh(build, spec.problem(state.x, is_new=False), spec, lax.stop_gradient(state._run))


def migrated(spec: SolveSpec, state: StepperState) -> StepperState:
    """`state` in the present format. An old run goes on as a warm start from its point."""
    old = state._run
    if not isinstance(old, OldRun):
        return state
    new = advanced(spec, _restarted(spec, state, old), 0)
    # The start has been evaluated anew, with other rounding, and recorded as a step of length zero.
    run = new._run._replace(outputs=old.outputs, history=old.history if spec.history else None)
    return new._replace(value=state.value, violation=state.violation, _run=run)


@compiled
def _restarted(spec: SolveSpec, state: StepperState, old: OldRun) -> StepperState:
    driver = spec.driver(spec.problem(state.x))
    if spec.history and (old.history is None or len(old.history.x) != driver.history_length):
        raise ValueError("The stored run had another `history` or `max_steps`. Give the same ones.")
    run = spec._replace(memory=old.warm_start).start(driver, flatten(state.x, driver.problem.dtype))
    run = run._replace(
        outputs=old.outputs,
        multipliers=old.warm_start.multipliers,
        bound_multipliers=old.bound_multipliers,
        optimality=state.optimality,
        flat=old.flat,
        status=old.status,
        steps=state.steps,
        evaluations=old.evaluations,
    )
    return _state(driver, run)


def _state(driver: Driver, run: DriverState) -> StepperState:
    problem = driver.problem
    x = problem.functions.program.variables.unflatten(run.point.x)
    value, violation = problem.measure(run.outputs)
    return StepperState(x, value, violation, run.optimality, run.steps, ~run.running, run)
