"""Derivatives of solutions, against closed forms and central differences."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.experimental.ode import odeint
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import jaxminimax as jmm

THETA = np.array([0.3, 1.1, 0.2, 0.4, -0.5])


def everything(theta):
    """Every differentiable field, with two functions and every kind of constraint active."""
    a, b, c, d, e = theta

    def fn(x, a):
        shared = jnp.sum((x[2:] - 2) ** 2) + x[0] * x[5] / 10
        rows = jnp.stack([(x[0] - a) ** 2 + x[1] ** 2, jnp.exp(b * (1 - x[0])) + (x[1] - 1) ** 2])
        return jnp.append(rows + shared, -1.0 + 0 * a), a * x[0] ** 2

    sol = jmm.minimax(
        fn,
        jnp.full(6, 0.1, theta.dtype),
        args=(a,),
        ineq=lambda x, _: jnp.stack([x[2] ** 2 + x[1] ** 2 - 1 - c, x[0] - 50]),
        eq=lambda x, _: x[3] ** 3 + x[3] - x[0] * d,
        bounds=(None, jnp.full(6, 9, theta.dtype).at[4].set(1 + e)),
        has_aux=True,
    )
    fields = sol.value, sol.x, sol.values, sol.aux, sol.weights
    return ravel_pytree((*fields, sol.ineq_multipliers, sol.eq_multipliers, sol.bound_multipliers))[
        0
    ]


def differences(function, at, step=1e-4):
    shifts = step * np.eye(at.size)
    return np.stack([(function(at + h) - function(at - h)) / (2 * step) for h in shifts], axis=-1)


@pytest.fixture(scope="module")
def expected():
    solve = jax.jit(everything)
    weights, ineq, eq, bound = np.split(solve(THETA)[11:], [3, 5, 6])
    assert min(*weights[:2], ineq[0], abs(eq[0]), bound[4]) > 0.05
    return differences(solve, THETA)


forward = jax.jit(jax.jacfwd(everything))


def test_first_derivatives_in_both_modes_and_both_precisions(expected):
    assert_allclose(forward(THETA), expected, atol=2e-5)
    reverse = jax.jit(jax.jacrev(everything))
    assert_allclose(reverse(THETA), expected, atol=2e-5)
    single = reverse(np.float32(THETA))
    assert single.dtype == np.float32
    assert_allclose(single, expected, atol=2e-3)


def test_second_derivatives():
    assert_allclose(jax.jit(jax.hessian(everything))(THETA), differences(forward, THETA), atol=1e-4)


def slope(function, at):
    return jax.jit(jax.jacrev(function))(at)


def test_closure():
    assert_allclose(jax.grad(lambda a: jmm.minimax(lambda z: (6 - a * z) ** 2, 1.0).x)(2.0), -1.5)


@pytest.mark.parametrize(
    "limit",
    [
        lambda a: {"bounds": (None, a)},
        lambda a: {"bounds": (a, a)},
        lambda a: {"ineq": lambda x: x - a},
        lambda a: {"ineq": lambda x: [x - a, x - a, 2 * (x - a)], "eq": lambda x: [a - x, x - a]},
    ],
    ids=["bound", "fixed", "ineq", "dependent rows"],
)
def test_at_an_active_limit(limit):
    def solve(a):
        sol = jmm.minimax(lambda x: [(x - 2) ** 2] * 2, 0.0, **limit(a))
        return sol.x, sol.value

    assert_allclose(slope(solve, 1.0), [1, -2])


def test_a_weakly_active_row_gives_a_one_sided_derivative():
    def solve(a):
        return jmm.minimax(lambda x: (x - a) ** 2, 0.0, ineq=lambda x: x - 1).x

    assert min(abs(slope(solve, 1.0) - side) for side in (0, 1)) < 1e-9


def test_a_line_of_minimisers_moves_by_the_shortest_way_and_the_start_has_no_effect():
    def solve(inputs):
        return jmm.minimax(lambda x: (x[0] + x[1] - inputs[0]) ** 2, inputs[1:]).x

    assert_allclose(slope(solve, jnp.array([3.0, 0.0, 7.0])), [[0.5, 0, 0]] * 2, atol=1e-9)


def test_units_do_not_hide_a_variable():
    def solve(a):
        return jmm.minimax(lambda x: jnp.sum((x / units - a) ** 2), units).x

    units = np.float32([1e-6, 1, 1e6])
    assert_allclose(slope(solve, np.float32(2)), units, rtol=1e-5)


def test_the_value_through_an_ode():
    def solve(a):  # The decay ends at x / e^a, so the value is 1 / (1 + e^(2 a)).
        def fn(x):
            end = odeint(lambda y, _: -a * y, x, jnp.array([0.0, 1.0]), rtol=1e-11, atol=1e-11)[1]
            return end**2 + (x - 1) ** 2

        return jmm.minimax(fn, 1.0, tol=1e-6).value

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        assert_allclose(slope(solve, 0.5), -2 * np.e / (1 + np.e) ** 2, rtol=1e-5)


def test_goals_and_their_weights():
    # (x - g0) / w0 = (-x - g1) / w1 gives these closed forms.
    def closed_form(goal, weight):
        x = (goal[0] * weight[1] - goal[1] * weight[0]) / weight.sum()
        return jnp.stack([x, -goal.sum() / weight.sum()])

    def solve(goal, weight):
        sol = jmm.goal_attain(lambda x: jnp.stack([x, -x]), 0.0, goal, weight)
        return jnp.stack([sol.x, sol.value])

    at = jnp.array([1.0, -3.0]), jnp.array([2.0, 0.5])
    found, wanted = (jax.jit(jax.jacrev(f, (0, 1)))(*at) for f in (solve, closed_form))
    assert_allclose(found, wanted, atol=1e-12)


def test_a_chebyshev_fit_with_many_rows():
    # The best line through a t^2 on [0, 1] is a (t - 1/8), with the error a / 8.
    t = np.linspace(0, 1, 2001)

    def solve(a):
        sol = jmm.minimax(lambda c: c[0] + c[1] * t - a * t**2, [0.0, 0.0], absolute=True)
        return jnp.append(sol.x, sol.value)

    assert_allclose(slope(solve, 3.0), [-1 / 8, 1, 1 / 8], atol=1e-10)


def test_the_gradient_of_value_needs_no_linear_solve(monkeypatch):
    monkeypatch.setenv("JAXMINIMAX_KERNELS", "0")  # They would hide the factorisation.

    def lowered(field):
        def solve(a):
            sol = jmm.minimax(lambda x: [jnp.exp(x[0] - a), x @ x], [1.0, 1.0])
            return jnp.sum(getattr(sol, field))

        return jax.jit(jax.grad(solve)).lower(1.0).as_text()

    assert "getrf" in lowered("x")
    assert "getrf" not in lowered("value")


def test_a_failed_lane_puts_no_nan_in_a_shared_gradient():
    def total(a):
        sol = jax.vmap(lambda x0: jmm.minimax(lambda x: x - a * jnp.log(x), x0))(
            jnp.array([1, -1.0])
        )
        return jnp.sum(jnp.where(sol.success, sol.x + sol.value, 0))

    assert_allclose(jax.jit(jax.grad(total))(2.0), 1 - np.log(2), atol=1e-7)


def test_one_solve_inside_another():
    def inner(y, a):  # The point midway between y and a.
        return jmm.minimax(lambda x: [(x - y) ** 2, (x - a) ** 2], 0.0).x

    def outer(a):
        return jmm.minimax(lambda y: (inner(y, a) - 1) ** 2 + y**2, 0.5).x

    assert_allclose(jax.jit(jax.value_and_grad(outer))(7.0), [-1, -0.2], atol=1e-7)


def test_under_scan_and_vmap():
    def halved(x, _):
        return jmm.minimax(lambda z: [z - x, -z], 0.0).x, None

    slopes = jax.vmap(jax.grad(lambda x: jax.lax.scan(halved, x, length=3)[0]))
    assert_allclose(jax.jit(slopes)(jnp.array([1.0, 5.0])), 1 / 8)


def test_optax_learns_a_parameter_through_the_solve():
    def loss(a):  # The minimiser is (a + 1) / 2, so a = 5 puts it at 3.
        return (jmm.minimax(lambda x: [(x - a) ** 2, (x - 1) ** 2], 0.0).x - 3) ** 2

    optimiser = optax.sgd(0.5, momentum=0.5)

    def update(carry, _):
        a, state = carry
        change, state = optimiser.update(jax.grad(loss)(a), state)
        return (optax.apply_updates(a, change), state), None

    start = jnp.array(2.0)
    (a, _), _ = jax.lax.scan(update, (start, optimiser.init(start)), length=60)
    assert_allclose(a, 5, atol=1e-6)
