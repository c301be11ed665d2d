"""`GQP`: feasible descent by generalised quadratic programs, whose constraints are quadratic too.

Subproblem: minimise the maximum of the objectives' quadratic models, with the constraints' models
at most zero. `gqp_first_order.py` and `gqp_second_order.py` give each order's models and step rule.

Source: chapters 4 and 5 of Wiest (1990).
"""

from dataclasses import dataclass, field
from typing import Any, Literal

from jax import Array

from jaxminimax._core.validation import require_choice
from jaxminimax._line_search.path import LineSearchResult
from jaxminimax._problem.flat_problem import FlatProblem
from jaxminimax._problem.iterate import Iterate
from jaxminimax._qp.active_set import ActiveSet
from jaxminimax._qp.subproblem import DualMethod, require_dual
from jaxminimax._solvers.base import SearchDirection, Solver, WarmStart
from jaxminimax._solvers.feasible_descent.gqp_first_order import FirstOrder
from jaxminimax._solvers.feasible_descent.gqp_second_order import SecondOrder


@dataclass(frozen=True)
class GQP(Solver[Any, Any]):
    """Feasible descent on quadratic models of every function. It takes `ineq` and bounds.

    Each step lowers the violation until a point is feasible. From there on every iterate is
    feasible and has a lower maximum than the last, so a run can be cut short at any step. Trial
    points may violate `ineq`.

    Args:
        order: With 1, every model has the identity for its Hessian. Convergence is linear, the
            problem is not scaled, and a run that starts outside may reach the solution from
            outside. With 2, each function and constraint has its own `n` by `n` Hessian, the method
            scales the problem itself, and convergence is superlinear with exact Hessians.
        hessian: For `order=2`. "sr1" learns the Hessians from gradients, by the symmetric rank-one
            update where that is defined and by BFGS elsewhere, and "bfgs" means the same. "exact"
            takes them from autodiff.
        dual: The method for the subproblem.
    """

    order: Literal[1, 2] = 1
    hessian: Literal["bfgs", "sr1", "exact"] = "bfgs"
    dual: DualMethod = field(default_factory=ActiveSet, kw_only=True)

    _treats = frozenset({"bounds", "ineq"})

    def __post_init__(self) -> None:
        require_choice("order", self.order, 1, 2)
        require_choice("hessian", self.hessian, "bfgs", "sr1", "exact")
        require_dual(self.dual)
        if self.order == 1 and self.hessian == "exact":
            raise ValueError('`hessian="exact"` needs `order=2`: the first order uses no Hessians.')

    @property
    def _method(self) -> Solver[Any, Any]:
        if self.order == 1:
            return FirstOrder(self.dual)
        return SecondOrder(self.hessian == "exact", self.dual)

    def _init(self, problem: FlatProblem, warm: WarmStart) -> Any:
        return self._method._init(problem, warm)

    def _direction(
        self, problem: FlatProblem, point: Iterate, state: Any
    ) -> tuple[SearchDirection, Any]:
        return self._method._direction(problem, point, state)

    def _line_search(
        self, problem: FlatProblem, point: Iterate, direction: SearchDirection, state: Any
    ) -> tuple[LineSearchResult, Any]:
        return self._method._line_search(problem, point, direction, state)

    def _metric(self, problem: FlatProblem, state: Any) -> Array | None:
        return self._method._metric(problem, state)

    def _default_max_steps(self, problem: FlatProblem) -> int:
        return self._method._default_max_steps(problem)

    def _dense_entries(self, problem: FlatProblem) -> int:
        return self._method._dense_entries(problem)
