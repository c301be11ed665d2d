"""`InteriorPoint`: Newton's method on the central path of the whole problem.

Subproblem: one primal-dual Newton step for the model of `model.py`, towards `s y = mu`. Once the
active set is clear, the step is that on the active set, with no barrier. A linear or quadratic
program is its own model, and is solved within one step.

Step: Armijo's rule on the barrier function with an exact penalty, along an arc. A shift of the
Hessian makes it convex and acts as a trust region. If the constraints' residuals stop falling, the
largest violation is minimised in the objectives' place.

Source: Mehrotra (1992), and Waechter and Biegler (2006). See docs/interior_point.md.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxminimax._core.numerics import epsilon, int32, probe_length, select
from jaxminimax._core.records import Flag, Scalar
from jaxminimax._hessians.damped_bfgs import BFGS
from jaxminimax._line_search.path import LineSearchResult
from jaxminimax._problem.constant_parts import with_constants_hoisted
from jaxminimax._problem.flat_problem import FlatProblem
from jaxminimax._problem.iterate import CompactIterate, Iterate
from jaxminimax._problem.scaling import estimate_x_scale
from jaxminimax._problem.sparse import compressed, sparse_point
from jaxminimax._solvers.base import SearchDirection, Solver, WarmStart
from jaxminimax._solvers.interior_point.curvature import is_quadratic_program, with_curvature
from jaxminimax._solvers.interior_point.iteration import Guess, iterate
from jaxminimax._solvers.interior_point.model import Model
from jaxminimax._solvers.interior_point.multipliers import best_weights, for_driver, from_driver
from jaxminimax._solvers.interior_point.search import Line, Trial, line_of, search
from jaxminimax._solvers.interior_point.start import Barrier, push_inside
from jaxminimax._solvers.interior_point.state import (
    Newton,
    State,
    after_exact_step,
    after_push,
    after_search,
)

_FIRST_PENALTY = 0.1  # Over the leading rows' scale. It soon adapts.
# Restoration begins after so many steps in a row that remove less than this share of the residuals,
# and ends when the violation has fallen to this share.
_MOST_JAMS, _JAM, _RESTORED = 5, 0.02, 0.5
_ROUNDING_MARGIN = 100  # A violation is real if it exceeds this many rounding errors.
_SLIGHT_SHIFT = 8  # One that rounding may call for, over `sqrt(eps)` times the curvature.
_SPARSE_STEPS = 3000  # IPOPT's budget. The count of steps hardly grows with the size.
_EXACT_STEPS = 3  # One solves a quadratic program. The others only refine it.


@dataclass(frozen=True)
class InteriorPoint(Solver[State, Newton]):
    """A primal-dual interior-point method. It takes every kind of constraint, and `smoothing`.

    Each iteration factorises one `n` by `n` matrix, however many rows are active, and the count of
    iterations hardly grows with the size. That suits fits and layers of 30 variables or more, and
    batches on an accelerator. It uses exact Hessians if the functions have them, and BFGS if not.
    It ends on the active set, so that inactive rows have a weight of exactly zero.

    From 128 variables on, it finds out whether the problem is sparse. It then forms no dense
    matrix, and takes up to millions of variables.
    """

    _treats = frozenset({"bounds", "ineq", "eq", "smoothing"})
    _searches: ClassVar[bool] = True

    def _linearizer(self, problem: FlatProblem) -> Callable[[Array], tuple[Array, Array]]:
        if problem.sparsity:
            return partial(compressed, problem)
        return with_constants_hoisted(problem.functions.linearize, problem.lower)

    def _columns(self, problem: FlatProblem) -> int:
        return problem.sparsity.jacobian.column_colours if problem.sparsity else problem.n

    def _point(
        self, problem: FlatProblem, x: Array, outputs: Array, derivatives: Array
    ) -> CompactIterate:
        if problem.sparsity:
            return sparse_point(problem, x, outputs, derivatives)
        return problem.compact_point(x, outputs, derivatives)

    def _init(self, problem: FlatProblem, warm: WarmStart) -> State:
        n, zero = problem.n, jnp.zeros((), problem.dtype)
        zeros, weights = jnp.zeros(n, zero.dtype), from_driver(problem, warm.multipliers)
        return State(
            x_scale=zeros if warm.x_scale is None else warm.x_scale,
            row_scale=jnp.zeros_like(weights),
            barrier=Barrier(zero, jnp.zeros_like(weights), weights, jnp.array(False)),
            active=weights > 0,
            is_clear=jnp.any(weights[: problem.p] > 0) & (problem.smoothing is None),
            exact_steps=int32(0),
            bfgs=None if problem.has_hessian else BFGS(jnp.diag(zeros), zeros, zeros),
            shift=zero,
            penalty=zero,
            in_restoration=jnp.asarray(warm.infeasible) & (problem.m > 0),
            first_violation=zero,
            jams=int32(0),
        )

    def _metric(self, problem: FlatProblem, state: State) -> Float[Array, "n n"] | None:
        """Nothing is reused. The zeros give a result the leaves of the dense default's."""
        if problem.sparsity and problem.is_large:
            return None if problem.is_wide else jnp.zeros((0, 0), problem.dtype)
        return jnp.diag(jnp.zeros_like(state.x_scale))

    def _default_max_steps(self, problem: FlatProblem) -> int:
        is_sparse = problem.sparsity and problem.is_large
        return _SPARSE_STEPS if is_sparse else super()._default_max_steps(problem)

    def _dense_entries(self, problem: FlatProblem) -> int:
        if problem.sparsity:
            return problem.sparsity.structure.analysis.entries
        return (problem.functions.size + problem.n) * problem.n

    def _direction(
        self, problem: FlatProblem, point: Iterate, state: State
    ) -> tuple[SearchDirection[Newton], State]:
        assert isinstance(point, CompactIterate)
        is_first, known, weights = state.barrier.mu == 0, state.x_scale, state.barrier.weights
        measured = lax.cond(is_first, lambda: estimate_x_scale(problem, point), lambda: known)
        x_scale = jnp.where(known > 0, known, measured)
        sizes = jnp.minimum(jnp.maximum(x_scale, jnp.abs(point.x)), problem.widths)
        model = Model.linear(problem, point, sizes, state.in_restoration)
        start, mu = state.barrier.start(model)
        # In a sparse problem, one row's curvature would leave most variables with none.
        is_cold = ~state.barrier.is_interior & ~state.is_clear & bool(problem.sparsity)
        estimate = jnp.where(is_cold, start.weights, weights)
        model, bfgs = with_curvature(problem, point, model, estimate, state.bfgs, is_first)
        first = state._replace(
            row_scale=model.row_scale,
            active=model.has_slack & (state.active | (model.is_bound & (model.values == 0))),
            shift=jnp.where(state.is_clear, 0, model.tuning.first_shift * model.unit),
            penalty=_FIRST_PENALTY * model.unit,
            first_violation=point.violation,
        )
        state = select(is_first, first, state)._replace(x_scale=x_scale, bfgs=bfgs)

        is_exact = is_quadratic_program(problem, point, model)
        if is_exact is not None:
            is_exact &= (state.exact_steps >= 0) & ~state.in_restoration
        guess = Guess(state.active, weights, state.is_clear)
        needed = point.needed if self._searches or is_exact is None else point.needed & is_exact
        turn = iterate(model, start, guess, state.shift, problem.smoothing, is_exact, needed)
        is_whole, barrier = turn.finishing | turn.is_exact, turn.barrier
        end = select(is_whole, turn.at, start.moved(barrier.change, dual=barrier.dual_length))
        push = push_inside(model, start)
        pushes = ~is_whole & jnp.any(push != 0)

        step, newton = jnp.where(pushes, push, end.step), Newton(model, start, mu, turn, pushes)
        weights = best_weights(problem, newton, end, state.barrier.is_interior)
        multipliers = for_driver(problem, model, weights)
        found = SearchDirection(multipliers, step, newton, state.in_restoration, x_scale)
        if not problem.sparsity:
            return found._replace(is_undamped=turn.shift == 0), state
        return found._replace(
            is_undamped=turn.done & _is_slight(model, turn.shift),
            gain=model.gain(step, weights, turn.shift) if problem.smoothing is None else None,
            is_worth_taking=(turn.finishing & state.barrier.is_interior) | model.is_violated,
        ), state

    def _line_search(
        self,
        problem: FlatProblem,
        point: Iterate,
        direction: SearchDirection[Newton],
        state: State,
    ) -> tuple[LineSearchResult, State]:
        newton, end = direction.search_data, point.x + direction.step
        model, turn = newton.model, newton.turn
        for side, held in zip(model.sides, model.by_side(turn.barrier.active), strict=True):
            bound = problem.lower if side < 0 else problem.upper
            end = jnp.where(held & turn.finishing, bound, end)
        may_go_on = point.needed & turn.done & (state.exact_steps < _EXACT_STEPS)
        may_go_on &= jnp.all(jnp.isfinite(end))
        if not self._searches:
            x, one = problem.clip(end), jnp.ones_like(state.shift)
            found = may_go_on & turn.is_exact & jnp.any(x != point.x)
            return LineSearchResult(x, one, int32(0), found), after_exact_step(newton, state)

        line = line_of(point, model, newton.start, turn, state.penalty, state.row_scale)
        is_first, is_direct = state.barrier.mu == 0, newton.pushes | turn.is_exact
        trial = search(problem, point, model, turn, line, end, is_first, may_go_on & ~is_direct)

        after = after_search(newton, line, trial, state)
        # The path is tested by its matrix, which tells a minimum from a saddle only unshifted.
        if problem.smoothing is not None:
            is_near = model.length(direction.step) < probe_length(end)
            after = after._replace(shift=jnp.where(trial.found & is_near, 0, after.shift))
        if problem.m:
            after = self._after_violation(problem, point, model, line, trial, after)
        after = select(turn.is_exact, after_exact_step(newton, state), after)
        after = select(newton.pushes, after_push(newton, state), after)
        if after.bfgs is not None:
            gradient = after.barrier.weights[: point.values.size] @ point.jacobian
            after = after._replace(bfgs=after.bfgs._replace(x=point.x, gradient=gradient))

        # A barrier step that leaves `x` alone still changes the multipliers or the shift.
        x = jnp.where(is_direct, problem.clip(end), jnp.where(trial.found, trial.x, point.x))
        found = may_go_on & (jnp.any(x != point.x) | ~turn.finishing)
        length = jnp.where(is_direct, 1, trial.length)
        return LineSearchResult(x, length, trial.evaluations, found), after

    def _after_violation(
        self,
        problem: FlatProblem,
        point: Iterate,
        model: Model,
        line: Line,
        trial: Trial,
        state: State,
    ) -> State:
        """Enter or leave restoration, with a fresh start either way."""
        noise = epsilon(point.x) ** 0.75 * state.row_scale[: point.values.size]
        is_violated = point.values > _ROUNDING_MARGIN * point.rounding + noise
        is_jammed = ~trial.found | (trial.length * line.cure < _JAM)
        jams = jnp.where(is_jammed & jnp.any(is_violated & ~point.is_objective), state.jams + 1, 0)
        rise = jnp.max(trial.reached.values, where=model.leading, initial=-jnp.inf)
        violation = point.violation + jnp.where(trial.found, rise, 0)
        is_restored = violation <= _RESTORED * state.first_violation
        warm = WarmStart(jnp.zeros_like(point.values), None, state.x_scale, ~state.in_restoration)
        other = self._init(problem, warm)._replace(exact_steps=int32(-1))
        if problem.sparsity:  # Raising thousands of slacks would undo what restoration has gained.
            values = trial.reached.values + jnp.where(model.leading, point.violation, 0)
            slacks = jnp.where(state.in_restoration, jnp.abs(values), 0)
            other = other._replace(barrier=other.barrier._replace(slacks=slacks))
        switches = jnp.where(state.in_restoration, is_restored, jams >= _MOST_JAMS)
        return select(switches, other, state._replace(jams=jams))


class QuadraticInteriorPoint(InteriorPoint):
    """For linear and quadratic programs. It halts on any other, and so has less to compile."""

    _searches = False


def _is_slight(model: Model, shift: Scalar) -> Flag | bool:
    """Whether a shift hides no saddle. Rounding may call for one where `x` is not unique."""
    h = probe_length(shift)
    return model.hessian is None or shift <= h * (_SLIGHT_SHIFT * h * model.curvature + model.share)
