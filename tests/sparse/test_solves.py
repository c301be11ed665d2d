"""Sparse solves and their derivatives, against closed forms and SciPy."""

import io
import json
import pathlib
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxminimax as jmm
from benchmarks.sparse_problems import oscillator, rocket

ROOT = pathlib.Path(__file__).parents[2]
STAGES = 200
N = 3 * STAGES
ORDER = np.random.default_rng(0).permutation(N)


def defects(x, distance, duration=1.0):
    """A unit mass moves from rest to rest. These steps are exact."""
    (ends, speeds, forces), h = x[ORDER].reshape(3, STAGES), duration / STAGES
    p, v = jnp.pad(ends[:-1], (1, 0)), jnp.pad(speeds[:-1], (1, 0))
    return (
        p + h * v + h**2 / 2 * forces - ends,
        v + h * forces - speeds,
        ends[-1] - distance,
        speeds[-1],
    )


def forces(x, _=None):
    return x[ORDER[-STAGES:]]


LEAST_FORCE = {"eq": defects, "absolute": True}
# The force is four times the distance, and changes its sign halfway.
BANG_BANG = 4 * np.repeat([1.0, -1.0], STAGES // 2)


@pytest.mark.parametrize(("dtype", "rtol"), [("float64", 1e-7), ("float32", 1e-3)])
def test_a_shuffled_chain_in_a_batch_with_its_gradient(dtype, rtol):
    def speed_at_a_quarter(distance):
        sol = jmm.minimax(forces, jnp.zeros(N, dtype), args=(distance,), **LEAST_FORCE)
        return sol.x[ORDER[STAGES + STAGES // 4 - 1]], sol

    distances = np.array([1.0, 3.0, np.nan], dtype)
    slopes, sol = jax.vmap(jax.grad(speed_at_a_quarter, has_aux=True))(distances)
    assert list(sol.status) == [0, 0, jmm.Status.NONFINITE] and sol.x.dtype == dtype
    np.testing.assert_allclose(forces(sol.x.T).T[:2], distances[:2, None] * BANG_BANG, rtol=rtol)
    np.testing.assert_allclose(slopes, [1, 1, 0], rtol=rtol)
    np.testing.assert_allclose(np.abs(sol.weights[:2]).sum(axis=1), 1, rtol=rtol)
    assert np.all(sol.steps < 30)


@pytest.mark.parametrize(("dtype", "error"), [("float64", 1e-7), ("float32", 1e-4)])
def test_curved_equalities_whose_multipliers_differ_widely(dtype, error):
    """The first heights are within float32's rounding of their bound. The answer is IPOPT's."""
    problem = rocket(2000)
    with jax.enable_x64(dtype == "float64"), jax.numpy_dtype_promotion("standard"):
        sol = jax.device_get(problem.solve(problem.x0.astype(dtype), max_steps=50))
    assert sol.success and sol.value == pytest.approx(-1.01283705, abs=error)


def test_ten_thousand_stages_in_float32():
    """The answer is IPOPT's, in float64."""
    problem = oscillator(30_000)
    with jax.enable_x64(False):
        sol = jax.device_get(problem.solve(problem.x0.astype("float32"), max_steps=20))
    assert sol.success and sol.value == pytest.approx(0.686609, rel=1e-4)


def fastest(x0, distance, energy, warm_start=None):
    """The duration is a dense column, and the limit on the energy a dense row."""
    limits = np.append(np.where(np.argsort(ORDER) >= 2 * STAGES, 1, np.inf), 10)
    return jmm.minimax(
        lambda x: x[-1],
        x0,
        eq=lambda x: defects(x, distance, x[-1]),
        ineq=lambda x: x[-1] * jnp.mean(forces(x) ** 2) - energy,
        bounds=(np.append(-limits[:-1], 0.1), limits),
        warm_start=warm_start,
    )


def test_a_border_and_a_warm_start_and_an_infeasible_problem():
    x0, solve = np.append(np.zeros(N), 3.0), jax.jit(fastest)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(fastest, x0, 1.0, 1.0))
    free = solve(x0, 1.0, 5.0, blank)
    assert free.success and free.value == pytest.approx(2, rel=1e-8) and free.ineq_multipliers == 0
    assert np.all(np.abs(forces(free.x)) == 1)

    # The least energy is 12 d^2 / T^3, and a little more for a force that is constant on stages.
    cold = solve(x0, 1.0, 0.2, blank)
    warm = solve(np.asarray(cold.x), 1.01, 0.2, pickle.loads(pickle.dumps(cold)))
    for sol, distance in (cold, 1.0), (warm, 1.01):
        best = (12 * distance**2 / (1 - STAGES**-2) / 0.2) ** (1 / 3)
        assert sol.success and sol.value == pytest.approx(best, rel=1e-7)
    assert warm.steps <= 4 < cold.steps

    assert solve(x0, 100.0, 50.0, blank).status == jmm.Status.INFEASIBLE


def stationary(x, cases):
    wells = (x**2 - 1) ** 2
    return cases[0] * jnp.sum(wells) + cases[1] * jnp.sum(wells.at[7].set(x[7] ** 3))


def below_one(x, cases):
    return x - 3 + 2 * cases[2]


@pytest.mark.parametrize(
    ("case", "start", "value"),
    [
        ("saddle", np.where(np.arange(N) == 7, 0.0, 1.0), 0),
        ("inflection", np.where(np.arange(N) == 7, 0.0, 1.0), -8),
        ("feasibility", np.full(N, 1.5), 0),
        ("nearly feasible", np.where(np.arange(N) == 7, 1 + 1e-6, -1.0), 0),
    ],
)
def test_a_stationary_start_is_no_verdict(case, start, value):
    def solve(max_steps):
        args = np.array([case == "saddle", case == "inflection", "feasib" in case], float)
        return jmm.minimax(
            stationary, start, args=(args,), ineq=below_one, bounds=(-2, 2), max_steps=max_steps
        )

    assert solve(0).status == jmm.Status.MAX_STEPS
    sol = solve(200)
    assert sol.success and sol.value == pytest.approx(value, abs=1e-8)


def test_ill_conditioned_equations_and_second_derivatives():
    """`u'' = -a^2 u`, with `u(0) = 0` and `u(1) = 1`. Its condition number is 4e7."""
    n = 10_001

    def middle(a):
        def residuals(u):
            ends = jnp.pad(u, 1, constant_values=(0, 1))
            return ends[2:] + ends[:-2] - (2 - (a / (n + 1)) ** 2) * u

        return jmm.minimax(residuals, np.zeros(n), absolute=True).x[n // 2]

    def with_derivatives(function):
        return jax.jvp(jax.value_and_grad(function), (1.0,), (1.0,))

    found, wanted = (
        with_derivatives(middle),
        with_derivatives(lambda a: jnp.sin(a / 2) / jnp.sin(a)),
    )
    np.testing.assert_allclose(found, wanted, rtol=1e-6)


def test_a_network_with_dependent_equalities_agrees_with_highs():
    """Route a demand over a torus, with the least load on any edge."""
    side, rng = 18, np.random.default_rng(1)
    demand, capacities = rng.normal(size=side**2), rng.uniform(0.5, 2, 2 * side**2)
    demand -= demand.mean()

    def outflow(x):
        east, south = x.reshape(2, side, side)
        return (east - jnp.roll(east, 1, 1) + south - jnp.roll(south, 1, 0)).ravel()

    def load(scale):
        x0 = np.zeros(capacities.size)
        sol = jmm.minimax(
            lambda x: x / capacities, x0, absolute=True, eq=lambda x: outflow(x) - scale * demand
        )
        return jnp.max(jnp.abs(sol.x / capacities)), sol

    slope, sol = jax.grad(load, has_aux=True)(1.0)
    # The greatest multiple of the demand that the capacities bear.
    rows = np.column_stack([jax.jacfwd(outflow)(capacities), -demand])
    bounds = [*zip(-capacities, capacities, strict=True), (0, None)]
    most = -optimize.linprog(
        -np.eye(rows.shape[1])[-1], A_eq=rows, b_eq=0 * demand, bounds=bounds
    ).fun
    assert sol.success and sol.value == pytest.approx(1 / most, rel=1e-7)
    assert slope == pytest.approx(1 / most, rel=1e-4)


def test_smoothing_and_its_derivative():
    """The central path of `min c . x` in a box has `2 mu x / (1 - x^2) = -c`."""
    costs, mu = np.linspace(-1, 1, N), 0.1

    def point(scale):
        return jmm.minimax(lambda x: scale * costs @ x, np.zeros(N), bounds=(-1, 1), smoothing=mu).x

    def exact(scale):
        return -scale * costs / (mu + jnp.sqrt(mu**2 + (scale * costs) ** 2))

    np.testing.assert_allclose(*(jax.jvp(f, (1.0,), (1.0,)) for f in (point, exact)), atol=1e-6)


def test_a_stepper_resumes_from_a_checkpoint():
    stepper, file = jmm.Stepper(forces, args=(1.0,), **LEAST_FORCE), io.BytesIO()
    stepper.save(file, stepper.step(stepper.init(np.zeros(N))))
    state = pickle.loads(pickle.dumps(stepper.restore(io.BytesIO(file.getvalue()))))
    for _ in range(30):
        state = stepper.step(state)
    assert state.done and stepper.solution(state).value == pytest.approx(4, rel=1e-7)


def test_multistart():
    starts = np.random.default_rng(2).normal(size=(3, N))
    found = jmm.multistart(forces, starts, args=(1.0,), **LEAST_FORCE)
    np.testing.assert_allclose(found.solutions.value, 4, rtol=1e-7)


def test_a_sharded_batch():
    command = [sys.executable, "-m", "tests.sparse.on_devices"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, cwd=ROOT)
    assert done.returncode == 0, done.stderr
    np.testing.assert_allclose(json.loads(done.stdout), np.ones((2, 2)), rtol=1e-4)
