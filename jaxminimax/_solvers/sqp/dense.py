"""`SQP`: the iteration of `elastic_sqp.py`, with a dense metric `B`.

Subproblem: minimise `d.B.d / 2 + max(f + grad f . d) + rho max(0, (g + grad g . d) / s)` within the
bounds, which are rows of the QP. `B` is a damped BFGS model of the Lagrangian's Hessian, or the
exact Hessian made convex.

Step: Armijo's rule on an exact penalty, along an arc with a second-order correction. The first
trial stays within a radius that follows the lengths of the earlier steps.

In a fit that turns out linear, slow or stalled, the metric starts again from the Jacobian's QR.

Source: Mayne and Polak (1979) for the scheme, and Powell (1978) for the damping. See docs/sqp.md.
"""

from dataclasses import dataclass, field
from typing import Literal

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxminimax._core.loops import and_then
from jaxminimax._core.numerics import epsilon, int32, is_power_of_two, max_abs, safe_divide
from jaxminimax._core.records import Flag, Integer, Scalar
from jaxminimax._core.validation import require_choice
from jaxminimax._hessians.convexify import convex_factor
from jaxminimax._line_search.elastic_penalty import ElasticPenalty
from jaxminimax._problem.flat_problem import FlatProblem
from jaxminimax._problem.iterate import Iterate
from jaxminimax._problem.scaling import estimate_row_scale, estimate_x_scale
from jaxminimax._qp.active_set import ActiveSet
from jaxminimax._qp.model import QPModel, QPSolution, initial_dual, solve_qp
from jaxminimax._qp.subproblem import DualMethod, require_dual
from jaxminimax._qp.whitening import can_whiten, whitened
from jaxminimax._solvers.base import SearchDirection, WarmStart
from jaxminimax._solvers.sqp.arc_search import ArcSearchResult
from jaxminimax._solvers.sqp.bfgs import FactoredBFGS
from jaxminimax._solvers.sqp.elastic_sqp import ElasticSQP, ElasticState, grown_x_scale, rescaled

# A first step shorter than the variables keeps their signs, and mostly their valley.
_FIRST_RADIUS, _LARGEST_RADIUS, _SMALLEST_RADIUS = 0.8, 3.0, 1e-3
# The next radius, over the step taken: after a search that had to backtrack, and otherwise.
_CAUTIOUS_GROWTH, _GROWTH = 2, 3
_USUAL_STEPS = 40  # With two more for each variable, these solve a well-conditioned problem.
_USELESS_LENGTH = 1e-5  # A metric whose step had to be cut to less than this is thrown away.
_RELAXATION = 0.2  # The factor on `min_eigenvalue` after a full step.


class _State(ElasticState):
    known_x_scale: Float[Array, " n"]  # Where positive, it overrules what a point suggests.
    bfgs: FactoredBFGS
    min_eigenvalue: Scalar  # The floor under an exact Hessian. It acts as a trust region.
    radius: Scalar
    whiten: Flag  # Whether the next reset of the metric takes its shape from the Jacobian.
    age: Integer  # Steps since the solver began.


@dataclass(frozen=True)
class SQP(ElasticSQP[_State]):
    """Sequential quadratic programming, the usual default. It takes every kind of constraint.

    Each step minimises the linearised problem plus a quadratic term, and searches along a
    second-order correction arc on an exact penalty function whose parameter it chooses itself
    (Mayne and Polak, 1979). It scales the variables and the functions itself, and converges
    superlinearly. It keeps dense `n` by `n` matrices.

    Args:
        hessian: "bfgs" learns the curvature from gradients. "exact" takes it from autodiff, which
            costs more for each step and needs fewer of them on strongly curved problems.
        dual: The method for the subproblem.
    """

    hessian: Literal["bfgs", "exact"] = "bfgs"
    dual: DualMethod = field(default_factory=ActiveSet)

    def __post_init__(self) -> None:
        require_choice("hessian", self.hessian, "bfgs", "exact")
        require_dual(self.dual)

    def _init(self, problem: FlatProblem, warm: WarmStart) -> _State:
        n, dtype = problem.n, problem.dtype
        factor = jnp.zeros((n, n), dtype) if warm.metric is None else warm.metric
        return _State(
            rescale=jnp.array(True),
            x_scale=jnp.zeros(n, dtype),
            penalty=ElasticPenalty.initial(problem, warm.infeasible),
            guess=initial_dual(problem, warm.multipliers, problem.p),
            known_x_scale=jnp.zeros(n, dtype) if warm.x_scale is None else warm.x_scale,
            bfgs=FactoredBFGS.of(factor, warm.multipliers, is_initial=~(max_abs(factor) > 0)),
            min_eigenvalue=jnp.zeros((), dtype),
            radius=jnp.asarray(_FIRST_RADIUS, dtype),
            whiten=jnp.array(warm.x_scale is not None),
            age=int32(0),
        )

    def _metric(self, problem: FlatProblem, state: _State) -> Float[Array, "n n"]:
        return jnp.where(state.penalty.in_restoration, 0, state.bfgs.factor)

    def _reset_metric(self, problem: FlatProblem, point: Iterate, state: _State) -> _State:
        known, x_scale = state.known_x_scale, estimate_x_scale(problem, point)
        x_scale = jnp.where(known > 0, jnp.maximum(known, jnp.abs(point.x)), x_scale)
        state, top, objective_scale = rescaled(point, state, x_scale)

        bfgs, curvature = state.bfgs, objective_scale / _LARGEST_RADIUS
        factor = jnp.diag(x_scale / jnp.sqrt(curvature))
        if self._can_whiten(problem):
            _, shape = whitened(_comparable_rows(point, x_scale), state.whiten & point.needed)
            factor = (x_scale / jnp.sqrt(curvature))[:, None] * shape
        multipliers = (jnp.arange(point.values.size, dtype=top.dtype) == top).astype(problem.dtype)
        bfgs = bfgs._replace(
            factor=jnp.where(bfgs.is_initial, factor, bfgs.factor),
            multipliers=jnp.where(bfgs.is_initial, multipliers, bfgs.multipliers),
        )
        return state._replace(bfgs=bfgs, min_eigenvalue=curvature)

    def _can_whiten(self, problem: FlatProblem) -> bool:
        return self.hessian == "bfgs" and can_whiten(problem)

    def _direction(
        self, problem: FlatProblem, point: Iterate, state: _State
    ) -> tuple[SearchDirection[QPSolution], _State]:
        if self._can_whiten(problem):
            anew = _is_slow(state.age, problem.n) | and_then(
                (state.age == 1) & ~state.whiten, lambda: _is_linear(point, state)
            )
            state = state._replace(
                rescale=state.rescale | anew,
                whiten=state.whiten | anew,
                bfgs=state.bfgs._replace(is_initial=state.bfgs.is_initial | anew),
            )
        return super()._direction(problem, point, state)

    def _update_metric(self, problem: FlatProblem, point: Iterate, state: _State) -> _State:
        return state if self.hessian == "exact" else state._replace(bfgs=state.bfgs.updated(point))

    def _solve_qp(self, problem: FlatProblem, point: Iterate, state: _State) -> QPSolution:
        factor = state.bfgs.factor
        if self.hessian == "exact":
            x_scale, multipliers = grown_x_scale(state, point), state.bfgs.multipliers
            hessian, floor = problem.hessian(point.x, multipliers), state.min_eigenvalue
            factor = convex_factor(problem, point, hessian, multipliers, x_scale, floor)
        model = QPModel.scaled(point, state.penalty.row_factors(point), factor)
        return solve_qp(problem, model, problem.p, self.dual, state.guess)

    def _radius(self, state: _State) -> Scalar:
        return state.radius

    def _record_step(
        self,
        point: Iterate,
        direction: SearchDirection[QPSolution],
        search: ArcSearchResult,
        state: _State,
    ) -> _State:
        result, length = search.result, search.result.step_length
        taken = length * max_abs(safe_divide(direction.step, grown_x_scale(state, point)))
        grown = jnp.maximum(state.radius, _GROWTH * taken)
        radius = jnp.where(result.evaluations > 2, _CAUTIOUS_GROWTH * taken, grown)
        bfgs = state.bfgs.record_step(point, direction.multipliers, result.x, search.whitened_step)
        # The plain first guess is kept even so, since it learns from this step.
        useless = (length < _USELESS_LENGTH) & (~state.bfgs.is_initial | state.whiten)
        rescale = state.rescale | useless
        return state._replace(
            rescale=rescale,
            whiten=state.whiten & ~(useless & state.bfgs.is_initial),
            bfgs=bfgs._replace(is_initial=bfgs.is_initial | rescale),
            min_eigenvalue=state.min_eigenvalue * jnp.where(length == 1, _RELAXATION, 2 / length),
            radius=jnp.where(
                useless, _FIRST_RADIUS, jnp.clip(radius, _SMALLEST_RADIUS, _LARGEST_RADIUS)
            ),
            age=state.age + 1,
        )


def _comparable_rows(point: Iterate, x_scale: Array) -> Array:
    """The scaled Jacobian. The objectives share a unit, and each constraint has its own."""
    scales = estimate_row_scale(point, x_scale)
    scales = jnp.where(point.is_objective, jnp.max(scales[: point.p]), scales)
    return safe_divide(point.jacobian * x_scale[None, :], scales[:, None])


def _is_linear(point: Iterate, state: _State) -> Flag:
    """Whether the last step changed the Lagrangian's gradient by no more than rounding."""
    weights, scale = state.bfgs.multipliers, state.x_scale
    change = max_abs(scale * (weights @ point.jacobian - state.bfgs.gradient))
    return change < 4 * epsilon(change) * max_abs(scale * (weights @ jnp.abs(point.jacobian)))


def _is_slow(age: Array, n: int) -> Flag:
    """True after one, two, four, ... times the steps that BFGS should need."""
    periods, rest = jnp.divmod(age, _USUAL_STEPS + 2 * n)
    return (rest == 0) & is_power_of_two(periods)
