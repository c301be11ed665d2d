"""The one loop, for every solver: steps until the stopping test is due, then the test."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxminimax._core.loops import while_loop
from jaxminimax._core.numerics import full_precision, int32, max_abs, select
from jaxminimax._core.records import Flag, Integer, Record, Scalar, static
from jaxminimax._driver.divergence import divergence_bound
from jaxminimax._driver.history import History
from jaxminimax._driver.log import log_end, log_step
from jaxminimax._driver.recovery import restarted, step_off_nonfinite
from jaxminimax._driver.stagnation import Stagnation
from jaxminimax._driver.state import DriverState, Phase, RawResult, WarmStartData
from jaxminimax._driver.status import RUNNING, Status, first_code
from jaxminimax._driver.step import step
from jaxminimax._driver.termination.certificate import certify
from jaxminimax._problem.blocks import outputs_of
from jaxminimax._problem.faults import Fault, find_faults
from jaxminimax._problem.flat_problem import FlatProblem
from jaxminimax._problem.iterate import KKTPoint, MatrixIterate
from jaxminimax._solvers.base import Solver, WarmStart

_SHORTER = 30  # After a test that fails, the next waits for a step this many times shorter.
_BLOCK = 4  # Steps between an accelerator's waits for the host.


class Driver(Record):
    problem: FlatProblem
    solver: Solver = static()
    tol: Scalar
    max_steps: Integer | int
    history_length: int = static()  # Zero keeps no history.
    valid: Flag | bool  # False ends the run as invalid bounds do.
    verbose: bool = static()

    def solve(self, run: DriverState, until: Integer | None = None) -> DriverState:
        """Go on to the end, or only `until` that many steps have been taken."""

        def going(run: DriverState) -> Array:
            if until is None:
                return run.running
            return run.running & ((run.steps < until) | run.is_in(Phase.START))

        def steps_and_test(run: DriverState) -> DriverState:
            run = while_loop(lambda run: going(run) & ~run.is_due, advance, run, _BLOCK)
            return self.judge(run)

        advance = partial(self.advance, linearize=self.solver._linearizer(self.problem))
        end = while_loop(going, steps_and_test, run)
        if self.verbose:
            log_end(run, end)
        return end

    def result(self, run: DriverState) -> RawResult:
        problem, history, x = self.problem, run.history, run.point.x
        value, violation = problem.measure(run.outputs)
        if history is not None:
            # A start that is not finite was never recorded.
            row = History(x, value, violation, jnp.zeros_like(value), int32(1))
            history = history._recorded(int32(0), row, run.steps == 0)._padded(run.steps)
        metric, name = self.solver._metric(problem, run.solver_state), type(self.solver).__name__
        x_scale = jnp.maximum(run.x_scale, jnp.abs(x))
        faults = jnp.pad(run.faults, (run.multipliers.size - run.faults.size, 0)).astype(x.dtype)
        remembered = jnp.where(run.status == int(Status.NONFINITE), -faults, run.multipliers)
        multipliers = problem.merged(run.multipliers, run.outputs)
        return RawResult(
            point=KKTPoint(x, run.outputs, multipliers, run.bound_multipliers, x_scale),
            value=value,
            violation=violation,
            status=run.status,
            optimality=run.optimality,
            steps=run.steps,
            evaluations=run.evaluations,
            feasible=run.feasible,
            flat=run.flat,
            pinned=jnp.all(problem.widths == 0),
            history=history,
            warm_start=WarmStartData(remembered, metric, run.typical_x, name),
            duals=run.point.duals if isinstance(run.point, MatrixIterate) else (),
        )

    def start(
        self,
        x0: Float[Array, " n"],
        warm: WarmStart | None = None,
        typical_x: Float[Array, " n"] | None = None,
    ) -> DriverState:
        """A run that has evaluated nothing yet."""
        problem, dtype = self.problem, self.problem.dtype
        lower, upper = problem.lower, problem.upper
        valid = self.valid & jnp.all((lower <= upper) & (lower < jnp.inf) & (upper > -jnp.inf))
        x = jnp.where(valid, problem.clip(x0), x0)
        zero, zeros, no = jnp.zeros((), dtype), jnp.zeros_like(x), jnp.array(False)
        rows = jnp.zeros(problem.p + problem.m, dtype)
        typical_x = zeros if typical_x is None else typical_x
        outputs = jnp.full(problem.functions.size, jnp.nan, dtype)
        entries = jnp.zeros(problem.functions.program.entries, dtype)
        jacobian = jax.ShapeDtypeStruct((entries.size, self.solver._columns(problem)), dtype)
        # As an argument, `problem` would stay in JAX's caches, and the user's functions with it.
        blank = jax.eval_shape(partial(self.solver._point, problem, x, entries), jacobian)
        blank = jax.tree.map(jnp.zeros_like, blank)
        with full_precision():
            solver_state = self.solver._init(problem, WarmStart(rows) if warm is None else warm)
        return DriverState(
            trial=x,
            step_length=zero,
            phase=int32(Phase.START),
            retries=int32(0),
            faults=jnp.zeros(problem.functions.size, jnp.int32),
            solver_state=solver_state,
            point=blank._replace(x=x, needed=no),
            outputs=outputs,
            multipliers=rows,
            bound_multipliers=zeros,
            optimality=zero + 1,
            feasible=no,
            flat=no,
            x_scale=typical_x,
            is_due=no,
            has_halted=no,
            typical_x=typical_x,
            proposed=zero,
            short_step=self.tol,
            stagnation=Stagnation.none(dtype),
            best_halt=jnp.full(2, jnp.inf, dtype),
            divergence_bound=divergence_bound(x),
            status=first_code({Status.INVALID_BOUNDS: ~valid}, RUNNING),
            steps=int32(0),
            evaluations=int32(0),
            history=History._blank(self.history_length, x) if self.history_length else None,
        )

    def advance(self, run: DriverState, linearize: Callable | None = None) -> DriverState:
        """Evaluate the trial point and find the next. This is the only call for a Jacobian.

        For a run that `is_stepping` no longer, the result is cheap and means nothing.
        """
        problem, history = self.problem, run.history
        entries, jacobian = (linearize or self.solver._linearizer(problem))(run.trial)
        point = self.solver._point(problem, run.trial, entries, jacobian)
        outputs = outputs_of(problem.blocks, entries)
        is_repeat = run.is_in(Phase.RESTART) | run.is_in(Phase.RESUME)
        # A line search has counted the point that it found.
        is_new = ~is_repeat & ((run.step_length == 0) | (run.retries > 0))
        with full_precision():
            faults, is_last = find_faults(outputs, jacobian, problem.blocks), run.is_in(Phase.LAST)
            finite = point.is_finite & jnp.all(faults < int(Fault.VALUE))
            accepted = run.is_stepping & finite & ~is_last
            is_x0 = run.is_in(Phase.START) & (run.retries == 0)
            run = run._replace(
                outputs=jnp.where(accepted | is_x0, outputs, run.outputs),
                evaluations=run.evaluations + int32(is_new),
                faults=faults,
                history=None,
            )
            point = point._replace(needed=accepted)
            stepped = step(problem, self.solver, self.tol, self.max_steps, run, point)
            after = select(accepted, stepped, step_off_nonfinite(problem, run))
            failure = first_code({Status.STALLED: finite}, Status.NONFINITE)
            after = after._replace(status=jnp.where(is_last, failure, after.status))
        if self.verbose:
            log_step(run, after, accepted)
        if history is not None:
            row = History(point.x, point.value, point.violation, run.step_length, run.evaluations)
            history = history._recorded(after.steps, row, accepted & ~is_repeat)
        return after._replace(history=history)

    def judge(self, run: DriverState) -> DriverState:
        """Make the stopping test if it is due. Then the run ends, goes on, or starts afresh."""
        due, has_budget = run.running & run.is_due, run.steps < self.max_steps
        with full_precision():
            certificate = certify(
                self.problem, run.point, run.multipliers, self.tol, due, run.proposed
            )
            endings = {
                Status.CONVERGED: certificate.passes & certificate.feasible,
                Status.INFEASIBLE: certificate.passes,
                Status.MAX_STEPS: due & ~has_budget,
            }
            shorter = jnp.fmin(run.short_step, run.proposed / _SHORTER)
            tested = run._replace(
                multipliers=certificate.multipliers,
                bound_multipliers=certificate.bound_multipliers,
                optimality=jnp.where(due, certificate.optimality, run.optimality),
                feasible=certificate.feasible,
                flat=max_abs(run.point.objective_slopes) == 0,
                x_scale=certificate.sizes,
                is_due=jnp.array(False),
                short_step=jnp.where(due, shorter, run.short_step),
                evaluations=run.evaluations + certificate.evaluations,
            )
            fresh = restarted(self.problem, self.solver, self.tol, tested, certificate)
        tested = tested._replace(status=first_code(endings, RUNNING))
        # Where rows tie with no gradient, descent may need several directions at once. So a point
        # that passes is still left, once, for one nearby at which the Lagrangian is lower.
        is_doubtful = certificate.passes & fresh.is_in(Phase.STEP) & has_budget
        tested = select(is_doubtful | (due & tested.running & run.has_halted), fresh, tested)
        return select(run.running, tested, run)
