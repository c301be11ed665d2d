"""Minimise the worst of many smooth functions in JAX: compiled, batched and differentiable."""

from jaxminimax import _flax, _old_pickles, plot, problems, training
from jaxminimax._api.bandler_charalambous import bandler_charalambous
from jaxminimax._api.continuum_solution import SemiInfiniteSolution
from jaxminimax._api.minimax import goal_attain, minimax
from jaxminimax._api.solution import Solution
from jaxminimax._black_box.box import black_box
from jaxminimax._continuum.domain import Continuum
from jaxminimax._driver.history import History
from jaxminimax._driver.status import Status
from jaxminimax._kernels import kernel_status
from jaxminimax._multistart.result import MultistartResult
from jaxminimax._multistart.solve import multistart
from jaxminimax._multistart.starts import spread_starts
from jaxminimax._problem.spectra import Eigenvalues, SingularValues
from jaxminimax._qp.active_set import ActiveSet
from jaxminimax._qp.projected_gradient import ProjectedGradient
from jaxminimax._semi_infinite.solve import semi_infinite
from jaxminimax._solvers.charalambous_conn.solver import CharalambousConn
from jaxminimax._solvers.feasible_descent.gqp import GQP
from jaxminimax._solvers.feasible_descent.polak_mayne_trahan import PolakMayneTrahan
from jaxminimax._solvers.interior_point.solver import InteriorPoint
from jaxminimax._solvers.linearisation.barrier import Barrier
from jaxminimax._solvers.linearisation.han import Han
from jaxminimax._solvers.linearisation.pshenichnyi import Pshenichnyi
from jaxminimax._solvers.linearisation.variable_metric import VariableMetric
from jaxminimax._solvers.mayne_polak.solver import MaynePolak
from jaxminimax._solvers.newton.solver import Newton
from jaxminimax._solvers.sqp.dense import SQP
from jaxminimax._solvers.sqp.limited_memory import LimitedMemory
from jaxminimax._stepper.stepper import Stepper

__version__ = "0.2.0"

__all__ = [
    "GQP",
    "SQP",
    "ActiveSet",
    "Barrier",
    "CharalambousConn",
    "Continuum",
    "Eigenvalues",
    "Han",
    "History",
    "InteriorPoint",
    "LimitedMemory",
    "MaynePolak",
    "MultistartResult",
    "Newton",
    "PolakMayneTrahan",
    "ProjectedGradient",
    "Pshenichnyi",
    "SemiInfiniteSolution",
    "SingularValues",
    "Solution",
    "Status",
    "Stepper",
    "VariableMetric",
    "bandler_charalambous",
    "black_box",
    "goal_attain",
    "kernel_status",
    "minimax",
    "multistart",
    "plot",
    "problems",
    "semi_infinite",
    "spread_starts",
    "training",
]

_old_pickles.register_old_names()
_flax.register_with_flax()
