"""`MaynePolak`: SQP on the exact penalty `gamma = max f + c max(0, g)`.

Subproblem (2.2): minimise `d.H.d / 2 + max_j (f_j + grad f_j . d)` subject to `g + grad g . d <= 0`
and the bounds. If it has no solution, or its step is too long or does not descend, then (3.1):
minimise `eta |d|^2 / 2 + theta(d)`, where `theta` is the change of `gamma`, linearised.

Step: the first `t` of 1, 1/2, 1/4, ... at which `gamma(x + t d + t^2 e)` has changed by at most
`t theta / 8`, for a second-order correction `e`. After (3.1), `e` is zero and the divisor is 4.

Source: Mayne and Polak (1979), whose step and equation numbers these are.
"""

from dataclasses import dataclass, field
from typing import Literal

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxminimax._core.numerics import epsilon, int32, max_abs
from jaxminimax._core.records import Flag, Integer, Record, Scalar
from jaxminimax._core.validation import require_choice
from jaxminimax._hessians.convexify import convex_factor
from jaxminimax._line_search.backtracking import armijo_condition, backtrack
from jaxminimax._line_search.exact_penalty import ExactPenalty
from jaxminimax._line_search.path import LineSearchResult, ray
from jaxminimax._problem.flat_problem import FlatProblem
from jaxminimax._problem.iterate import Iterate
from jaxminimax._qp.active_set import ActiveSet
from jaxminimax._qp.model import QPModel, QPSolution, initial_dual, solve_qp
from jaxminimax._qp.second_order_correction import second_order_correction, unless_longer
from jaxminimax._qp.subproblem import DualMethod, require_dual
from jaxminimax._solvers.base import SearchDirection, Solver, WarmStart
from jaxminimax._solvers.mayne_polak.multipliers import MultiplierEstimate, estimate_multipliers
from jaxminimax._solvers.mayne_polak.secant import renew_column

_MARGIN = 0.1  # b in (2.31).
_LEAST_DESCENT = 1e-8  # epsilon in (2.32).
_FIRST_RADIUS, _RADIUS_DECAY = 100.0, 0.95  # delta and delta_1 in (2.35).
_ARC_FRACTION, _FIRST_ORDER_FRACTION = 1 / 8, 1 / 4  # (2.37) and (2.38).
# Restoration begins where a violation of more than so many rounding errors, penalised, outweighs
# the objective by such a factor, and the step leaves such a part of it.
_ROUNDING_MARGIN, _DOMINANCE, _SLOW_REDUCTION = 100, 1e3, 0.9


class _State(Record):
    gamma: ExactPenalty
    hessian: Float[Array, "n n"]
    eta: Scalar
    radius: Scalar  # The right side of (2.35), relative to the size of x.
    steps: Integer
    guess: Float[Array, " duals"]


class _SearchData(Record):
    newton: QPSolution  # Of (2.2).
    uses_newton: Flag
    end: Float[Array, " n"]  # Of the step that is used.


@dataclass(frozen=True)
class MaynePolak(Solver[_State, _SearchData]):
    """Mayne and Polak's exact penalty method. It takes every kind of constraint.

    The step solves a quadratic program, and is searched along an arc that bends back to the
    constraints, so that full steps are taken near a solution. If the program has no solution, or
    its step is too long or does not descend, a first-order step on the penalty function is taken
    instead. The penalty follows a least-squares estimate of the multipliers. Convergence is
    superlinear. The method does not scale the problem; `SQP`, which derives from it, does.

    Args:
        hessian: "secant" renews one column of the Lagrangian's Hessian at each step, for one more
            gradient. "exact" takes all of it from autodiff.
        dual: The method for the subproblems.
    """

    hessian: Literal["secant", "exact"] = "secant"
    dual: DualMethod = field(default_factory=ActiveSet)

    _treats = frozenset({"bounds", "ineq", "eq"})

    def __post_init__(self) -> None:
        require_choice("hessian", self.hessian, "secant", "exact")
        require_dual(self.dual)

    def _init(self, problem: FlatProblem, warm: WarmStart) -> _State:
        zero, identity = jnp.zeros((), problem.dtype), jnp.eye(problem.n, dtype=problem.dtype)
        return _State(
            gamma=ExactPenalty.initial(problem, warm.infeasible),
            hessian=identity if warm.metric is None else warm.metric,
            eta=zero + 1,
            radius=zero + _FIRST_RADIUS,
            steps=int32(0),
            guess=initial_dual(problem, warm.multipliers, problem.p, hard=True),
        )

    def _metric(self, problem: FlatProblem, state: _State) -> Float[Array, "n n"]:
        return state.hessian

    def _direction(
        self, problem: FlatProblem, point: Iterate, state: _State
    ) -> tuple[SearchDirection[_SearchData], _State]:
        # Step 1.
        estimate = estimate_multipliers(problem, point)
        gamma = _update_penalty(problem, state.gamma, estimate)
        hessian = lax.cond(
            point.needed,
            lambda: self._updated_hessian(problem, point, estimate, state),
            lambda: state.hessian,
        )
        state = state._replace(gamma=gamma, hessian=hessian)

        # Step 2: the quadratic program (2.2), and the tests (2.35) and (2.36).
        size = jnp.maximum(jnp.linalg.norm(point.x), 1)
        residual = jnp.linalg.norm(estimate.residual)
        terms = jnp.linalg.norm(jnp.abs(estimate.multipliers) @ jnp.abs(point.jacobian))
        floor = (residual + epsilon(size) ** 0.5 * jnp.where(terms > 0, terms, 1)) / (10 * size)
        weights, x_scale = state.guess[: point.values.size], problem.is_movable.astype(size.dtype)
        factor = convex_factor(problem, point, state.hessian, weights, x_scale, floor)
        model = QPModel.scaled(point, jnp.ones_like(point.values), factor)
        newton = solve_qp(problem, model, problem.p, self.dual, state.guess, hard=True)
        descent = jnp.minimum(_LEAST_DESCENT, (point.violation + residual**2) ** 2)  # (2.32)
        uses_newton = (
            newton.dual.solved
            & (jnp.linalg.norm(newton.step) <= state.radius * size)
            & (_theta(gamma, point, newton.step) <= _rounding(gamma, point) - descent)
            & ~gamma.in_restoration
        )

        multipliers, step, end = lax.cond(
            uses_newton,
            lambda: (newton.weights, newton.step, newton.end),
            lambda: self._first_order_step(problem, point, state),
        )
        data = _SearchData(newton, uses_newton, end)
        state = state._replace(guess=jnp.where(newton.dual.solved, newton.dual.weights, 0))
        return SearchDirection(multipliers, step, data, gamma.in_restoration), state

    def _updated_hessian(
        self, problem: FlatProblem, point: Iterate, estimate: MultiplierEstimate, state: _State
    ) -> Array:
        if self.hessian == "exact":
            return problem.hessian(point.x, estimate.multipliers)
        index = state.steps % problem.n
        return renew_column(problem, point, estimate.multipliers, state.hessian, index)

    def _first_order_step(
        self, problem: FlatProblem, point: Iterate, state: _State
    ) -> tuple[Array, Array, Array]:
        """Step 3(a): the multipliers, the step and its end, from the subproblem (3.1)."""
        row_factors = state.gamma.row_factors(point, state.gamma.parameter)
        factor = jnp.where(problem.is_movable, state.eta**-0.5, 0)
        guess = initial_dual(problem, jnp.zeros_like(row_factors), problem.p)
        model = QPModel.scaled(point, row_factors, factor)
        qp = solve_qp(problem, model, problem.p, self.dual, guess)
        return row_factors * qp.weights, qp.step, qp.end

    def _line_search(
        self,
        problem: FlatProblem,
        point: Iterate,
        direction: SearchDirection[_SearchData],
        state: _State,
    ) -> tuple[LineSearchResult, _State]:
        data, gamma = direction.search_data, state.gamma

        # Steps 2(a) to 2(c), or 3(b) and 3(c), where the arc is straight.
        corrects = data.uses_newton & (point.values.size > 1) & point.needed
        correction = lax.cond(
            corrects,
            lambda: _correction(problem, point, data.newton),
            lambda: jnp.zeros_like(point.x),
        )
        theta = jnp.minimum(_theta(gamma, point, direction.step), 0)
        slope = jnp.where(data.uses_newton, _ARC_FRACTION * theta, _FIRST_ORDER_FRACTION * theta)
        line, rounding = ray(point, direction.step, data.end), _rounding(gamma, point)

        def accepts(step_length: Array, values: Array) -> Array:
            change = gamma.change(point, values - point.values)
            return armijo_condition(change, step_length, slope, rounding)

        result = backtrack(problem, point, lambda t: line(t) + t**2 * correction, accepts)

        eta = state.eta * jnp.where(result.step_length == 1, 0.5, 1 / result.step_length)
        state = state._replace(
            eta=jnp.where(data.uses_newton, state.eta, eta),
            radius=jnp.where(data.uses_newton, _RADIUS_DECAY * state.radius, state.radius),
            steps=state.steps + 1,
        )
        extra = int32(corrects) + int(self.hessian == "secant")
        return result.with_evaluations(extra), _update_mode(point, direction.step, state)


def _theta(gamma: ExactPenalty, point: Iterate, step: Array) -> Array:
    """The first-order estimate of the change of `gamma` over `step`, (2.13)."""
    return gamma.change(point, point.jacobian @ step)


def _rounding(gamma: ExactPenalty, point: Iterate) -> Array:
    """An estimate of the rounding error in a change of `gamma`."""
    tops = jnp.where(point.is_objective, point.value, point.violation)
    errors = jnp.where(point.values >= tops - point.rounding, point.rounding, 0)
    return 4 * max_abs(gamma.row_factors(point, gamma.parameter) * errors)


def _update_penalty(
    problem: FlatProblem, gamma: ExactPenalty, estimate: MultiplierEstimate
) -> ExactPenalty:
    """Step 1: a parameter of at least (2.31). Unlike `SQP`'s it never falls, and a rise doubles."""
    ineq, eq = jnp.split(estimate.multipliers[problem.p :], [problem.inequalities])
    needed = jnp.maximum(jnp.sum(ineq) + jnp.sum(jnp.abs(eq)), 0) + _MARGIN
    raised = jnp.maximum(2 * gamma.parameter, needed)
    return gamma._replace(parameter=jnp.where(gamma.parameter < needed, raised, gamma.parameter))


def _correction(problem: FlatProblem, point: Iterate, newton: QPSolution) -> Array:
    """The second-order correction (2.34), which costs one evaluation."""
    remainder = problem.evaluate(newton.end) - point.values - point.jacobian @ newton.step
    return unless_longer(second_order_correction(problem, newton, remainder), newton.step)


def _update_mode(point: Iterate, step: Array, state: _State) -> _State:
    """Set the objective aside while the penalty dwarfs it and the violation does not fall."""
    p, gamma = point.p, state.gamma
    after = gamma.violation(point.values + point.jacobian @ step)
    real = jnp.any((point.values > _ROUNDING_MARGIN * point.rounding)[p:])
    objective_scale = max_abs(point.jacobian[:p]) * jnp.maximum(max_abs(point.x), 1)
    dwarfed = gamma.parameter * point.violation > _DOMINANCE * objective_scale
    enter_restoration = real & dwarfed & (after > _SLOW_REDUCTION * point.violation)
    first = jnp.where(gamma.first_violation > 0, gamma.first_violation, point.violation)
    updated = gamma._replace(first_violation=first).next_mode(after, enter_restoration)
    switched = updated.in_restoration != gamma.in_restoration
    updated = updated._replace(
        parameter=jnp.where(switched, 0, gamma.parameter),
        first_violation=jnp.where(updated.in_restoration, first, 0),
    )
    return state._replace(gamma=updated, eta=jnp.where(switched, 1, state.eta))
