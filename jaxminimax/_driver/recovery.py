"""How a run goes on from a point that is not finite, and from one where its solver has halted."""

import jax.numpy as jnp

from jaxminimax._core.numerics import epsilon, int32, probe_length, select
from jaxminimax._core.records import Scalar
from jaxminimax._driver.stagnation import Stagnation
from jaxminimax._driver.state import DriverState, Phase
from jaxminimax._driver.status import RUNNING, Status, first_code
from jaxminimax._driver.termination.conditions import Certificate
from jaxminimax._problem.flat_problem import FlatProblem
from jaxminimax._problem.scaling import inward_step
from jaxminimax._solvers.base import Solver, WarmStart

_NUDGE = 0.01  # How far a point is moved off a singularity, relative to its size, as in IPOPT.


def step_off_nonfinite(problem: FlatProblem, run: DriverState) -> DriverState:
    """Choose another trial, since a value or a gradient at this one is not finite.

    A start moves into the box, and then the other way. A step first stops just short, since such a
    point is often the minimiser, and is then halved.
    """
    x, is_start, is_first = run.point.x, run.is_in(Phase.START), run.retries == 0
    sizes = jnp.minimum(jnp.where(x == 0, 1, jnp.abs(x)), problem.widths)
    nudge = _NUDGE * inward_step(problem, x, jnp.where(is_first, sizes, -sizes))
    hopeless = is_start & ((run.retries >= 2) | ~jnp.all(jnp.isfinite(x)))

    part = jnp.where(is_first, 1 - probe_length(x), 0.5).astype(x.dtype)
    shorter, eps = part * (run.trial - x), epsilon(x)
    spacing = eps * jnp.maximum(jnp.abs(x), eps**2 * run.typical_x)
    is_lost = ~is_start & ~jnp.any(jnp.abs(shorter) > spacing)
    return run._replace(
        trial=problem.clip(x + jnp.where(is_start, nudge, shorter)),
        step_length=part * run.step_length,
        retries=run.retries + 1,
        is_due=is_lost,
        has_halted=is_lost,
        status=first_code({Status.NONFINITE: hopeless}, RUNNING),
    )


def restarted(
    problem: FlatProblem, solver: Solver, tol: Scalar, run: DriverState, certificate: Certificate
) -> DriverState:
    """Let the solver begin afresh, from a better point if the test found one.

    If the run has gained nothing since it last did so, it has failed. One more point, just
    downhill, then tells whether the functions' domain ends there.
    """
    point, sizes, feasible = run.point, certificate.sizes, certificate.feasible
    # A violation within the tolerance is as good as none, and outside it no value counts.
    here = jnp.stack(
        [jnp.where(feasible, point.value, jnp.inf), jnp.where(feasible, 0, point.violation)]
    )
    has_gained = jnp.any(here + tol * jnp.maximum(jnp.abs(here), tol) < run.best_halt)
    moves = jnp.any(certificate.better != point.x)
    warm = WarmStart(jnp.zeros_like(run.multipliers), None, sizes, ~feasible & ~moves)
    # A point that passes is left for a way down that is unknown, so no symmetry may remain.
    better = certificate.better
    better += jnp.where(certificate.passes, _NUDGE * inward_step(problem, better, sizes), 0)

    downhill = -jnp.sign(run.multipliers @ point.jacobian + run.bound_multipliers)
    beside = point.x + probe_length(sizes) * jnp.maximum(sizes, run.typical_x) * downhill
    return run._replace(
        trial=problem.clip(jnp.where(has_gained, better, beside)),
        step_length=jnp.zeros_like(run.step_length),
        phase=first_code({Phase.LAST: ~has_gained, Phase.STEP: moves}, Phase.RESTART),
        retries=int32(0),
        solver_state=select(has_gained, solver._init(problem, warm), run.solver_state),
        short_step=tol,
        stagnation=Stagnation.none(sizes.dtype),
        best_halt=jnp.minimum(run.best_halt, here),
    )
