"""The solvers that `solver=None` stands for. docs/performance.md shows where they cross over."""

from jaxminimax._core.numerics import DENSE_LIMIT
from jaxminimax._problem.flat_problem import FlatProblem
from jaxminimax._solvers.base import Solver
from jaxminimax._solvers.interior_point.solver import InteriorPoint, QuadraticInteriorPoint
from jaxminimax._solvers.sqp.dense import SQP
from jaxminimax._solvers.sqp.limited_memory import LimitedMemory

# Beyond this many variables, SQP's n by n matrices cost more than its fewer steps save.
_MAX_SQP_VARIABLES = 500
_VARIABLES_PER_ROW = 4  # With fewer, the Jacobian is about as large as those matrices.
# From this many variables, with as many rows, exchanging one row at a time is the slower way.
_LEAST_INTERIOR_VARIABLES = 24


def default_solver(problem: FlatProblem) -> Solver:
    """The one that is most sure to succeed."""
    if problem.smoothing is not None:
        return InteriorPoint()
    few_rows = _VARIABLES_PER_ROW * (problem.p + problem.m) <= problem.n
    if problem.n > _MAX_SQP_VARIABLES and few_rows:
        return LimitedMemory()
    fits = [s for s in (SQP(), InteriorPoint()) if s._dense_entries(problem) <= DENSE_LIMIT]
    return fits[0] if fits else SQP()


def first_solver(problem: FlatProblem, on_cpu: bool) -> Solver | None:
    """One that is faster than `SQP` here, so that `SQP` need only take its failures.

    An accelerator waits for the host at every exchange of a row, whatever the size.
    """
    if not on_cpu:
        return InteriorPoint() if problem.has_hessian else None
    is_large = problem.p + problem.m >= problem.n >= _LEAST_INTERIOR_VARIABLES
    return QuadraticInteriorPoint() if is_large and problem.degree <= 2 else None
