"""LimitedMemory: large problems with known answers, its scaling, and the size of what it forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxminimax as jmm
from jaxminimax._core.programs import equations
from jaxminimax._qp.subproblem import Subproblem
from jaxminimax._solvers.sqp.box_qp import Box, solve_in_box
from jaxminimax._solvers.sqp.lbfgs import PAIRS, LBFGSMemory

N = 2000
WEIGHTS = np.array([0.4, 0.3, 0.2, 0.1, 0.0, 0.0])
INEQ_MULTIPLIERS, EQ_MULTIPLIER = np.array([0.5, 0.0]), -0.7


def planted(seed=0):
    """A convex problem in [0, 1]^N, built backwards from its KKT conditions. Its value is zero."""
    rng = np.random.default_rng(seed)
    best = np.clip(rng.uniform(-0.3, 1.3, N), 0, 1)
    pressures = rng.uniform(0.1, 1, N) * ((best == 1) * 1.0 - (best == 0))
    slopes, walls, normal = rng.normal(size=(6, N)), rng.normal(size=(2, N)), rng.normal(size=N)
    slopes -= WEIGHTS @ slopes + INEQ_MULTIPLIERS @ walls + EQ_MULTIPLIER * normal + pressures
    return {"best": best, "slopes": slopes, "walls": walls, "normal": normal}


def objectives(x, data):
    d = x / data["units"] - data["best"]
    curved = jnp.mean(jnp.cosh(d) - 1) + 10 * jnp.mean(jnp.diff(d) ** 2)
    rank = jnp.arange(6, dtype=x.dtype)
    values = data["slopes"] @ d / N + (1 + rank) * curved - jnp.maximum(rank - 3, 0)
    return data["scale"] * values + data["offset"]


def inequalities(x, data):
    d = x / data["units"] - data["best"]
    return data["walls"] @ d / N + jnp.mean(d**2) - data["slack"]


def equality(x, data):
    return jnp.mean(data["normal"] * (x / data["units"] - data["best"]))


def posed(dtype=np.float64, **changes):
    plain = {"units": np.ones(N), "scale": 1, "offset": 0, "slack": [0, 1]}
    data = {**planted(), **plain, "lower": np.zeros(N), "upper": np.ones(N), **changes}
    return {name: np.asarray(value, dtype) for name, value in data.items()}


def solve(data, start=0.5, warm_start=None):
    x0 = (start * data["units"]).astype(data["units"].dtype)
    return compiled(data, x0, warm_start)


@jax.jit
def compiled(data, x0, warm_start):
    return jmm.minimax(
        objectives,
        x0,
        args=(data,),
        bounds=(data["lower"] * data["units"], data["upper"] * data["units"]),
        ineq=inequalities,
        eq=equality,
        solver=jmm.LimitedMemory(),
        warm_start=warm_start,
    )


@pytest.mark.parametrize(("dtype", "accuracy"), [(np.float64, 1e-6), (np.float32, 5e-3)])
@pytest.mark.parametrize(
    "changes",
    [{}, {"scale": 1e6}, {"scale": 1e-6}, {"offset": 10}, {"units": np.logspace(-4, 4, N)}],
    ids=["plain", "large", "small", "offset", "units"],
)
def test_finds_the_planted_point_and_multipliers(dtype, accuracy, changes):
    data = posed(dtype, **changes)
    sol = jax.device_get(solve(data))
    assert sol.success
    assert sol.x.dtype == dtype
    close = functools.partial(np.testing.assert_allclose, rtol=0, atol=accuracy)
    close(sol.x / data["units"], data["best"])
    close(sol.weights, WEIGHTS)
    close(sol.ineq_multipliers / data["scale"], INEQ_MULTIPLIERS)
    close(sol.eq_multipliers / data["scale"], EQ_MULTIPLIER)
    assert np.all(sol.weights[WEIGHTS == 0] == 0)
    held = np.isin(data["best"], [0, 1])
    np.testing.assert_array_equal(sol.x[held], (data["best"] * data["units"])[held])


@pytest.mark.parametrize("start", [np.zeros(N), np.ones(N), np.random.default_rng(1).random(N)])
def test_starts_on_the_bounds_or_scattered(start):
    data = posed()
    sol = solve(data, start)
    assert sol.success
    np.testing.assert_allclose(sol.x, data["best"], atol=1e-6)


def test_fixed_variables_and_infinite_bounds():
    best, fixed = planted()["best"], np.arange(N) % 3 == 0
    lower = np.where(fixed, best, np.where(best == 0, 0, -np.inf))
    upper = np.where(fixed, best, np.where(best == 1, 1, np.inf))
    sol = solve(posed(lower=lower, upper=upper))
    assert sol.success
    np.testing.assert_array_equal(np.asarray(sol.x)[fixed], best[fixed])
    np.testing.assert_allclose(sol.x, best, atol=1e-6)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_reports_the_least_violation_of_an_infeasible_problem(dtype):
    data = posed(dtype, slack=[-5, 10])
    sol = solve(data)
    assert sol.status == jmm.Status.INFEASIBLE
    # The first inequality is separable, so its minimum over the box has a closed form.
    d = np.clip(data["best"] - data["walls"][0] / 2, 0, 1) - data["best"]
    np.testing.assert_allclose(sol.violation, 5 + np.mean(data["walls"][0] * d + d**2), rtol=1e-5)


def test_a_warm_start_reaches_the_same_point_in_fewer_steps():
    first, moved = solve(posed()), posed(slack=[1e-4, 1])
    cold, warm = solve(moved, first.x), solve(moved, first.x, first)
    assert cold.success
    assert warm.success
    np.testing.assert_allclose(warm.x, cold.x, atol=1e-6)
    # The saving is that of the start. Between `cold` and `warm`, only rounding moves the count.
    assert int(warm.steps) < 0.9 * int(solve(moved).steps)


def test_a_warm_start_spares_the_first_subproblem_its_search_for_the_active_functions():
    guesses = []

    class Watched(jmm.ActiveSet):
        def _solve(self, subproblem, guess):
            jax.debug.callback(guesses.append, guess[: WEIGHTS.size], ordered=True)
            return super()._solve(subproblem, guess)

    data = posed()
    first = solve(data)
    options = {"bounds": (0, 1), "ineq": inequalities, "eq": equality, "warm_start": first}
    jmm.minimax(
        objectives, first.x, args=(data,), solver=jmm.LimitedMemory(dual=Watched()), **options
    )
    jax.effects_barrier()
    np.testing.assert_allclose(guesses[0], WEIGHTS, atol=1e-6)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_an_ill_conditioned_obstacle_problem_agrees_with_scipy(dtype):
    n = 100
    t = np.linspace(0, 1, n + 2)[1:-1]
    floor, load = 0.3 * np.sin(3 * np.pi * t) - 0.1, np.full(n, -2 / (n + 1) ** 2)
    differences = np.diff(np.eye(n + 2)[:, 1:-1], axis=0)
    target = np.linalg.lstsq(differences.T, load)[0]
    expected = scipy.optimize.lsq_linear(differences, target, (floor, np.inf), method="bvls").x

    def energy(x):
        return jnp.sum(jnp.diff(jnp.pad(x, 1)) ** 2) / 2 - load.astype(dtype) @ x

    sol = jmm.minimax(energy, np.ones(n, dtype), bounds=(floor, None), solver=jmm.LimitedMemory())
    assert sol.success
    np.testing.assert_allclose(sol.x, expected, atol=1e-6 if dtype == np.float64 else 1e-3)


@pytest.mark.parametrize("name", ["maratos", "transformer"])
def test_solves_small_problems(name):
    problem = jmm.problems.get(name)
    sol = jmm.minimax(problem.fn, problem.x0, solver=jmm.LimitedMemory(), **problem.options)
    assert sol.success
    np.testing.assert_allclose(sol.value, problem.best, rtol=1e-5, atol=1e-8)


def test_inconsistent_linearisations():
    """At the start the constraint needs a step far outside the box."""
    n = 600
    target = np.linspace(0.2, 0.6, n)
    sol = jmm.minimax(
        lambda x: jnp.sum((x - target) ** 2),
        np.full(n, 1e-3),
        bounds=(0, 1),
        eq=lambda x: jnp.mean(x**2) - 0.25,
    )
    assert sol.success
    np.testing.assert_allclose(sol.x, target * 0.5 / np.sqrt(np.mean(target**2)), atol=1e-6)


def enclosing(centres, **options):
    """The least ball in a box around two points. Its centre is their clipped mean, by symmetry."""

    def distances(x):
        return jnp.sum((x[None, :] - centres) ** 2, axis=1)

    return jmm.minimax(distances, jnp.full(centres.shape[1], 0.1), bounds=(-1, 1), **options)


def test_derivatives_of_the_value_and_the_point():
    """Two quadratics tie at a planted point. Their Hessian is tridiagonal, of condition near 50."""
    n = 1000
    rng = np.random.default_rng(0)
    best = np.clip(np.linspace(-2, 2, n), -1, 1)
    free = abs(best) < 1
    pressures, tilt = np.where(free, 0, best), rng.normal(size=n)
    diagonal = rng.permutation(np.geomspace(1, 100, n))

    def results(shift):
        def quadratics(x):
            d = x - best
            shared = (diagonal @ d**2 + jnp.sum(jnp.diff(d) ** 2)) / 2 - pressures @ d - shift @ x
            return jnp.stack([shared + tilt @ d, shared - tilt @ d])

        sol = jmm.minimax(quadratics, jnp.full(n, 0.1), bounds=(-1, 1))
        return jnp.stack([sol.value, jnp.sum(sol.x**2)])

    # The free variables move by H dx = shift - t tilt, with the t that keeps tilt . dx = 0.
    differences = np.diff(np.eye(n), axis=0)
    hessian = (np.diag(diagonal) + differences.T @ differences)[np.ix_(free, free)]
    u, v = np.linalg.solve(hessian, np.c_[2 * best, tilt][free]).T
    expected = np.zeros(n)
    expected[free] = u - v * (tilt[free] @ u) / (tilt[free] @ v)

    of_value, of_point = jax.jit(jax.jacrev(results))(np.zeros(n))
    np.testing.assert_allclose(of_value, -best, atol=1e-6)
    np.testing.assert_allclose(of_point, expected, atol=1e-6)


@pytest.mark.parametrize("field", ["value", "x"])
def test_neither_the_solve_nor_its_derivative_forms_a_square_matrix(field):
    n = 1_000_000
    derivative = jax.grad(lambda centres: jnp.sum(getattr(enclosing(centres), field)))
    program = jax.make_jaxpr(derivative)(jax.ShapeDtypeStruct((2, n), float))
    sizes = [
        getattr(variable.aval, "size", 0)
        for equation in equations(program.jaxpr)
        for variable in equation.outvars
    ]
    assert n <= max(sizes) <= 2 * PAIRS * n


def test_a_dense_solver_is_refused_for_a_huge_problem():
    centres = jax.ShapeDtypeStruct((2, 25_600), float)
    with pytest.raises(ValueError, match=r"the limit is .* Use `LimitedMemory\(\)`"):
        jax.eval_shape(functools.partial(enclosing, solver=jmm.SQP()), centres)


@pytest.mark.parametrize(
    ("n", "p", "name"), [(500, 12, "SQP"), (501, 12, "LimitedMemory"), (600, 1000, "SQP")]
)
def test_the_default_follows_the_shapes(n, p, name):
    sol = jax.eval_shape(enclosing, jax.ShapeDtypeStruct((p, n), float))
    assert sol._memory.solver == name


def test_options():
    assert jmm.LimitedMemory() == jmm.LimitedMemory(dual=jmm.ActiveSet())
    assert hash(jmm.LimitedMemory()) == hash(jmm.LimitedMemory())
    with pytest.raises(TypeError, match="`dual` must be"):
        jmm.LimitedMemory(dual="active set")


def test_the_factor_is_that_of_the_bfgs_recursion_on_the_free_variables():
    rng, n = np.random.default_rng(0), 15
    steps, diagonal, free = rng.normal(size=(PAIRS, n)), rng.uniform(1, 2, n), np.arange(n) > 2
    changes = steps * rng.uniform(1, 10, n)
    changes[4] *= -1  # A pair with negative curvature is left out.
    expected = np.diag(free * diagonal**2)
    for s, y in zip(steps * free, changes * free, strict=True):
        if s @ y > 0:
            projector = np.eye(n) - np.outer(s, y) / (s @ y)
            expected = projector @ expected @ projector.T + np.outer(s, s) / (s @ y)

    @jax.jit
    def inverse_metric(memory):
        factor = memory.factor(free)
        return jax.vmap(factor.unwhiten)(factor.whiten(jnp.eye(n)))

    np.testing.assert_allclose(
        inverse_metric(LBFGSMemory(diagonal, steps, changes)), expected, atol=1e-12
    )


@pytest.mark.parametrize("method", [jmm.ActiveSet(), jmm.ProjectedGradient()])
def test_the_step_in_a_box_closes_the_duality_gap(method):
    rng, n, p = np.random.default_rng(0), 5000, 12
    box, guess = Box(-rng.random(n), rng.random(n)), np.eye(p)[0]
    step = jax.jit(lambda problem: solve_in_box(problem, box, jnp.zeros(n), method, guess)[0])
    for steepness in (0.1, 1, 100):
        rows, offsets = steepness * (1 + rng.normal(size=(p, n))), rng.normal(size=p)
        dual = jax.device_get(step(Subproblem(rows, offsets, np.zeros(p), (p,))))
        z = np.clip(-dual.weights @ rows, box.low, box.high)
        lowest = z @ z / 2 + dual.weights @ (offsets + rows @ z)
        reached = dual.z @ dual.z / 2 + np.max(offsets + rows @ dual.z)
        assert np.all((box.low <= dual.z) & (dual.z <= box.high))
        assert abs(reached - lowest) <= 0.02 * (z @ z)
