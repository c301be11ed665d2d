"""What every solver promises: batching, dtype, statuses, NaN, bounds and a derivative."""

import copy

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxminimax as jmm
from jaxminimax import Status
from jaxminimax._api.arguments import SolveSpec
from jaxminimax._solvers.base import Solver, WarmStart

MATRICES = np.stack([np.eye(2)] * 3)
SOLVERS = [
    jmm.SQP(),
    jmm.SQP("exact"),
    jmm.LimitedMemory(),
    jmm.InteriorPoint(),
    jmm.Pshenichnyi(),
    jmm.VariableMetric(MATRICES),
    jmm.Han(),
    jmm.Barrier(),
    jmm.Newton(),
    jmm.CharalambousConn(),
    jmm.MaynePolak(),
    jmm.PolakMayneTrahan(),
    jmm.GQP(order=1),
    jmm.GQP(order=2),
]
every_solver = pytest.mark.parametrize("solver", SOLVERS, ids=lambda solver: type(solver).__name__)


def fn(x, a):
    """Squared distances from (0, 0), (a, 0) and a point between. The optimum is (a / 2, 0)."""
    centres = a * jnp.array([[0, 0], [1, 0], [0.5, 0.1]], x.dtype)
    return jnp.sum((x[None, :] - centres) ** 2, axis=1) + 0 * jnp.log(x[0] + 50)


def test_every_exported_solver_is_here():
    exported = {
        item for item in vars(jmm).values() if isinstance(item, type) and issubclass(item, Solver)
    }
    assert exported == set(map(type, SOLVERS))


@every_solver
def test_solvers_built_alike_are_equal(solver):
    twin = copy.deepcopy(solver)
    assert twin == solver
    assert hash(twin) == hash(solver)
    assert sum(other == solver for other in SOLVERS) == 1


@every_solver
def test_a_batch_in_float32_with_every_ending_and_a_derivative(solver):
    def solve(a, x0, max_steps):
        sol = jmm.minimax(fn, x0, args=(a,), solver=solver, max_steps=max_steps)
        return sol.x[0] + sol.value, sol

    starts = np.float32([[3, 2], [-4, 1], [-60, 0], [3, 2]])
    budgets = np.array([2000, 2000, 2000, 0])
    batch = jax.vmap(jax.grad(solve, has_aux=True), in_axes=(None, 0, 0))
    slopes, sol = jax.jit(batch)(np.float32(2), starts, budgets)
    endings = [Status.CONVERGED, Status.CONVERGED, Status.NONFINITE, Status.MAX_STEPS]
    assert sol.status.tolist() == endings
    assert {sol.x.dtype, sol.value.dtype, sol.weights.dtype, slopes.dtype} == {np.dtype("float32")}
    assert_allclose(sol.x, [[1, 0], [1, 0], *starts[2:]], atol=2e-3)
    assert_allclose(sol.weights[:2], [[0.5, 0.5, 0]] * 2, atol=2e-3)
    assert_allclose(slopes[:3], [1.5, 1.5, 0], atol=5e-3)


@every_solver
def test_constraints_are_met_or_refused_and_bounds_are_hard(solver):
    seen = []

    def watched(x, a):
        jax.debug.callback(seen.append, x)
        return fn(x, a)

    options = {"bounds": ([-np.inf, 1], None), "ineq": lambda x, a: x[0] - 0.5}
    treated = {kind: option for kind, option in options.items() if kind in solver._treats}
    for kind in options.keys() - treated.keys():
        with pytest.raises(ValueError, match=f"cannot treat `{kind}`. Use `SQP"):
            jmm.minimax(fn, [0.0, 2.0], args=(2.0,), solver=solver, **{kind: options[kind]})
    sol = jmm.minimax(watched, [3.0, 2.0], args=(2.0,), solver=solver, history=True, **treated)
    jax.effects_barrier()
    expected = [0.5 if "ineq" in treated else 1, 1 if "bounds" in treated else 0]
    assert_allclose(sol.raise_on_failure().x, expected, atol=1e-6)
    assert_allclose(sol.history.x[np.array([0, sol.steps])], [[3, 2], sol.x])
    assert "bounds" not in treated or np.min(seen, axis=0)[1] >= 1


@every_solver
def test_no_search_is_made_from_a_point_that_is_not_needed(solver):
    x = jnp.array([3.0, 2.0])
    problem = SolveSpec.of(fn, args=(2.0,)).problem(x)

    def search(needed):
        point = solver._point(problem, x, *problem.functions.linearize(x))._replace(needed=needed)
        state = solver._init(problem, WarmStart(jnp.zeros(3)))
        return solver._line_search(problem, point, *solver._direction(problem, point, state))[0]

    searches = jax.jit(jax.vmap(search))(np.array([True, False]))
    assert searches.found.tolist() == [True, False]
    # Mayne and Polak evaluate once for their correction, before the search.
    assert searches.evaluations[1] == int(isinstance(solver, jmm.MaynePolak))
