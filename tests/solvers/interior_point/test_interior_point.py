"""What `InteriorPoint` adds to the contract: large programs, an exact finish, and restoration."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import jaxminimax as jmm
from jaxminimax import Status
from tests.support.padded import Small, solver_of

N, P = 30, 150


def errors(x, a, b, cap):
    return a @ x - b


def first_two(x, a, b, cap):
    return x[0] + x[1] - cap


def total(x, a, b, cap):
    return jnp.sum(x) - 1


def fit(a, b, cap, x0, **options):
    options |= {"bounds": (-0.15, jnp.inf), "ineq": first_two, "eq": total, "absolute": True}
    return jmm.minimax(errors, x0, args=(a, b, cap), **options)


def by_highs(a, b, cap):
    a, b, level = np.float64(a), np.float64(b), -np.ones((P, 1))
    rows = np.vstack([np.hstack([a, level]), np.hstack([-a, level]), np.arange(N + 1) < 2])
    limits, sums = np.concatenate([b, -b, [cap]]), [np.arange(N + 1) < N]
    return linprog(np.eye(N + 1)[N], rows, limits, sums, [1], [(-0.15, None)] * N + [(0, None)])


def data(seed, dtype=np.float64):
    rng = np.random.default_rng(seed)
    return dtype(rng.normal(size=(P, N))), dtype(rng.normal(size=P)), dtype(-0.1)


def test_a_linear_program_ends_on_its_vertex_in_one_step():
    def solve(*problem, x0, warm):
        return fit(*problem, x0, solver=jmm.InteriorPoint(), warm_start=warm)

    cold = jax.tree.map(jnp.zeros_like, jax.eval_shape(fit, *data(0), np.zeros(N)))
    for seed in range(5):
        sol, wanted = solve(*data(seed), x0=np.zeros(N), warm=cold), by_highs(*data(seed))
        above, below, cap = np.split(-wanted.ineqlin.marginals, [P, 2 * P])
        assert sol.success and sol.steps == 1
        assert_allclose(sol.x, wanted.x[:N], atol=1e-11)
        assert_allclose([*sol.weights, sol.ineq_multipliers], [*(above - below), *cap], atol=1e-10)
        assert np.array_equal(sol.weights != 0, above != below)
        assert np.array_equal(sol.x == -0.15, wanted.lower.marginals[:N] > 0)

    a, b, cap = data(4)
    warm = sol._replace(_memory=sol._memory._replace(solver=cold._memory.solver))
    moved = solve(a, b + 1e-5 * a[:, 0] ** 2, cap, x0=sol.x, warm=warm).raise_on_failure()
    assert_allclose(moved.x, by_highs(a, b + 1e-5 * a[:, 0] ** 2, cap).x[:N], atol=1e-11)
    infeasible = solve(a, b, np.float64(-0.6), x0=np.zeros(N), warm=cold)
    assert infeasible.status == Status.INFEASIBLE
    assert_allclose(infeasible.violation, 0.3, rtol=1e-6)  # Both variables are at least -0.15.


def test_the_default_in_float32_turns_to_sqp_where_the_condensed_matrix_fails():
    """The last lanes mix their columns, to a condition number of 3,000."""
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(N, N)))[0]
    mixing = np.float32(rotation * np.geomspace(1, 3000, N) @ rotation.T / 30)
    lanes = [data(seed, np.float32) for seed in range(8)]
    lanes[4:] = [(a @ mixing, b, cap) for a, b, cap in lanes[4:]]
    solve = jax.vmap(lambda *lane: fit(*lane, jnp.zeros(N, jnp.float32)))
    sol = solve(*map(np.stack, zip(*lanes, strict=True)))
    assert sol.success.all() and np.median(sol.steps[:4]) == 1
    assert_allclose(sol.value, [by_highs(*lane).fun for lane in lanes], rtol=1e-4)


# Each has a closed form. The numbers are those of Hock and Schittkowski, and the last is the
# example on which Waechter and Biegler showed that line-search interior methods jam.
SMALL = {
    "hs6": Small(0, lambda x: (1 - x[0]) ** 2, [-1.2, 1], eq=lambda x: 10 * (x[1] - x[0] ** 2)),
    "hs7": Small(
        -(3**0.5),
        lambda x: jnp.log1p(x[0] ** 2) - x[1],
        [2, 2],
        eq=lambda x: (1 + x[0] ** 2) ** 2 + x[1] ** 2 - 4,
    ),
    "hs15": Small(
        306.5,
        lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2,
        [0.4, 3],
        upper=[0.5, np.inf],
        ineq=lambda x: [1 - x[0] * x[1], -x[0] - x[1] ** 2],
    ),
    "cb3": Small(
        2,
        lambda x: [x[0] ** 4 + x[1] ** 2, jnp.sum((2 - x) ** 2), 2 * jnp.exp(x[1] - x[0])],
        [2, 2],
    ),
    "saddle": Small(0, lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [0, 0]),
    "root on a bound": Small(1, lambda x: jnp.sqrt(x[0]) + jnp.cosh(x[1]), [1, 1], lower=[0, -9]),
    "dependent equalities": Small(
        0.5, lambda x: x @ x, [3, -1], eq=lambda x: [jnp.sum(x) - 1, 2 * jnp.sum(x) - 2]
    ),
    "jam": Small(
        1,
        lambda x: x[0],
        [-2, 3, 1],
        lower=[-np.inf, 0, 0],
        eq=lambda x: [x[0] ** 2 - x[1] + 1, x[0] - x[2] - 1],
    ),
    "infeasible": Small(np.nan, lambda x: x[0], [3, 1], ineq=lambda x: [x @ x - 1, 3 - x[0]]),
    "unbounded": Small(np.nan, lambda x: x[0] + x[1] ** 2, [3, 1]),
}
solve_small = solver_of(SMALL, jmm.InteriorPoint())


@pytest.mark.parametrize("name", list(SMALL)[:-2])
def test_nonlinear_problems(name):
    sol = solve_small(name, np.float64).raise_on_failure()
    assert_allclose(sol.value, SMALL[name].best, rtol=1e-8, atol=1e-8)
    assert sol.steps < 100 or name == "root on a bound"  # The manual states that limit.


def test_failures_are_named():
    assert solve_small("unbounded", np.float64).status == Status.UNBOUNDED
    sol, x = solve_small("infeasible", np.float64), (17**0.5 - 1) / 2  # Where x^2 - 1 = 3 - x.
    assert sol.status == Status.INFEASIBLE
    assert_allclose(sol.x[:2], [x, 0], atol=1e-6)


def test_a_stepper_learns_the_curvature_of_a_function_that_has_none_to_give(tmp_path):
    """The spectral radius of `[[x, 2], [3, y]]`, with `x + y = 1`, is least at `x = y`."""

    def radius(x):
        return jnp.max(jnp.linalg.eigvals(jnp.array([[x[0], 2], [3, x[1]]])).real)

    stepper = jmm.Stepper(radius, eq=lambda x: jnp.sum(x) - 1, solver=jmm.InteriorPoint())
    stepper.save(tmp_path / "run.npz", stepper.step(stepper.init([3.0, 0.0])))
    state = stepper.restore(tmp_path / "run.npz")
    assert state._run.solver_state.bfgs is not None
    while not state.done:
        state = stepper.step(state)
    assert_allclose(stepper.solution(state).raise_on_failure().value, 0.5 + 6**0.5)
