"""One step of a solver from an accepted point, and whether the stopping test is due there."""

import jax.numpy as jnp
from jax import Array, lax

from jaxminimax._core.loops import and_then
from jaxminimax._core.numerics import int32, max_abs, probe_length, safe_divide, select
from jaxminimax._core.records import Flag, Integer, Scalar
from jaxminimax._driver.divergence import has_diverged
from jaxminimax._driver.state import DriverState, Phase
from jaxminimax._driver.status import RUNNING, Status, first_code
from jaxminimax._driver.termination.sparse import value_scale
from jaxminimax._problem.flat_problem import FlatProblem
from jaxminimax._problem.iterate import Iterate
from jaxminimax._problem.scaling import estimate_x_scale
from jaxminimax._solvers.base import SearchDirection, Solver

# Along a flat valley a sparse problem's gain stops falling, though a later test would pass. So the
# length that calls for the test grows by this factor a step, which undoes one failure in five.
_RECOVERY = 2


def step(
    problem: FlatProblem,
    solver: Solver,
    tol: Scalar,
    max_steps: Integer | int,
    run: DriverState,
    point: Iterate,
) -> DriverState:
    """Accept `point`, and search from it unless the solver's step is too short to be worth it."""
    stepped = run.is_in(Phase.STEP)
    steps = run.steps + int32(stepped)
    direction, solver_state = solver._direction(problem, point, run.solver_state)
    typical_x = _typical_x(problem, run, point, direction)
    sizes = jnp.maximum(jnp.abs(point.x), typical_x)
    taken = max_abs(safe_divide(point.x - run.point.x, sizes))
    proposed = max_abs(safe_divide(direction.step, sizes))
    if direction.gain is not None:
        level = jnp.where(direction.in_restoration, point.violation, point.value)
        change = direction.multipliers @ (point.magnitudes @ sizes)
        proposed = direction.gain / value_scale(change, point.x, sizes, level, tol)
    is_plain = problem.smoothing is None and direction.gain is None
    if not is_plain:
        proposed = jnp.maximum(proposed, jnp.where(direction.is_undamped, 0, probe_length(sizes)))

    in_restoration = jnp.asarray(direction.in_restoration)
    weights = jnp.where(point.is_objective | in_restoration, direction.multipliers, 0)
    stagnation = run.stagnation.after(
        point, in_restoration, weights @ point.rounding, taken, proposed, reset=~stepped
    )
    stagnation = select(run.is_in(Phase.RESUME), run.stagnation, stagnation)
    diverged = stepped & has_diverged(problem, run.point, point, run.divergence_bound)
    may_go_on = (steps < max_steps) & ~stagnation.has_halted & ~diverged

    # A variable that has not yet left zero has shown nothing of its units.
    has_units = stepped | jnp.all((point.x != 0) | (direction.step == 0))
    is_short = has_units & (proposed < run.short_step)
    if is_plain:  # At a kink the value is only as accurate as `x`, and one more step mends that.
        is_tiny = proposed < tol * probe_length(tol)
        is_short = and_then(is_short, lambda: is_tiny | _is_level(point, direction, tol))
    is_short &= (stepped | (proposed > 0)) & jnp.logical_not(direction.is_worth_taking)

    searching = point.needed & may_go_on & ~is_short
    search, solver_state = solver._line_search(
        problem, point._replace(needed=searching), direction, solver_state
    )
    has_halted = ~may_go_on | (searching & ~search.found)
    # A fresh solver overshoots from a smooth minimum, and its search then cuts the step.
    is_cut = has_units & ~stepped & (search.step_length < probe_length(sizes))
    is_cut &= max_abs(safe_divide(search.x - point.x, sizes)) < probe_length(sizes)
    if direction.gain is not None:
        longer = jnp.minimum(_RECOVERY * run.short_step, tol)
        run = run._replace(short_step=jnp.where(searching, longer, run.short_step))
    return run._replace(
        trial=jnp.where(searching, search.x, point.x),
        step_length=jnp.where(searching, search.step_length, 0),
        phase=first_code({Phase.STEP: searching}, Phase.RESUME),
        retries=int32(0),
        solver_state=select(searching, solver_state, run.solver_state),
        point=point._replace(duals=direction.duals) if direction.duals else point,
        multipliers=direction.multipliers,
        optimality=jnp.fmin(proposed, 1),
        is_due=has_halted | is_short | is_cut | stagnation.is_worth_testing,
        has_halted=has_halted,
        typical_x=typical_x,
        proposed=proposed,
        stagnation=stagnation,
        status=first_code({Status.UNBOUNDED: diverged}, RUNNING),
        steps=steps,
        evaluations=run.evaluations + jnp.where(searching, search.evaluations, 0),
    )


def _is_level(point: Iterate, direction: SearchDirection, tol: Scalar) -> Flag:
    """Whether the rows with weight are at their levels, to `tol h` of the value."""
    weights, h = direction.multipliers, probe_length(tol)
    wanted = tol * jnp.maximum(h * jnp.abs(point.value), tol)
    rounding = point.negligible(2 * weights @ point.rounding)
    return direction.in_restoration | (weights @ jnp.abs(point.offsets) <= wanted + rounding)


def _typical_x(
    problem: FlatProblem, run: DriverState, point: Iterate, direction: SearchDirection
) -> Array:
    """Take the sizes that are not yet known from the start."""
    x_scale, starting = direction.x_scale, point.needed & run.is_in(Phase.START)
    if x_scale is None:
        x_scale = lax.cond(starting, lambda: estimate_x_scale(problem, point), lambda: point.x)
    # A start far from the solution must not make every later step look short, hence the cap.
    return jnp.where(starting & (run.typical_x == 0), jnp.minimum(x_scale, 1), run.typical_x)
