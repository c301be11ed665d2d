"""`smoothing=mu` gives the point of the central path, with its derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxminimax as jmm

LOWER, UPPER = np.array([0.1, -np.inf, -1, 0.5]), np.array([2, 1.5, np.inf, 0.5])


def fn(x, a, xp=jnp):
    """The first counts by its magnitude, and the last is absent."""
    return xp.stack([x[0] - a * x[1], xp.exp(x[1]) + x[2] ** 2, a - x[0] * x[3], x[0] - np.inf])


def ineq(x, a):
    return x[0] ** 2 + x[2] - a


def eq(x, a):
    return x[0] + x[1] ** 2 / 4 + x[2] - a / 2


def central(a, mu, floor):
    """`x` and the level, from the equations of the central path by SciPy's Newton method."""

    def conditions(z):
        x, level, price = np.append(z[:3], 0.5), z[3], z[4]

        def lagrangian(x, level):
            f = fn(x, a, np)
            slacks = [*(level - f[:3]), level + f[0], -ineq(x, a)]
            slacks += [x[0] - floor, 2 - x[0], 1.5 - x[1], x[2] + 1]
            return level - mu * np.sum(np.log(slacks)) + price * eq(x, a)

        steps = 1e-20j * np.eye(5)[[0, 1, 2, 4]]
        return [*(lagrangian(x + s[:4], level + s[4]).imag * 1e20 for s in steps), eq(x, a)]

    found = optimize.root(conditions, [0.85, -0.3, -0.1, 1.4, 0], tol=1e-13)
    assert np.abs(found.fun).max() < 1e-12
    return np.append(found.x[:3], 0.5), found.x[3]


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-6), (np.float32, 2e-3)])
def test_the_point_and_its_derivatives_with_every_kind_of_row(dtype, rtol):
    def solve(inputs):
        a, mu, floor = inputs
        bounds = jnp.append(floor, LOWER[1:].astype(dtype)), UPPER
        options = {"ineq": ineq, "eq": eq, "absolute": [True, False, False, False]}
        sol = jmm.minimax(fn, np.ones(4, dtype), args=(a,), bounds=bounds, smoothing=mu, **options)
        return jnp.append(sol.x, sol.value), sol

    def wanted(inputs):
        x = central(*inputs)[0]
        return np.append(x, fn(x, inputs[0], np).max())

    inputs = np.array([1.5, 0.1, 0.1])
    differentiate = jax.jit(
        (jax.jacrev if dtype is np.float32 else jax.jacfwd)(solve, has_aux=True)
    )
    slopes, sol = differentiate(inputs.astype(dtype))
    x, level = central(*inputs)
    f = fn(x, 1.5, np)
    assert_allclose(sol.raise_on_failure().x, x, atol=rtol / 10)
    assert_allclose(sol.weights, 0.1 / (level - f) - [0.1 / (level + f[0]), 0, 0, 0], atol=rtol)
    assert_allclose(sol.ineq_multipliers, -0.1 / ineq(x, 1.5), rtol=rtol)
    pressures = 0.1 / (UPPER - x)[:3] - 0.1 / (x - LOWER)[:3]
    assert_allclose(sol.bound_multipliers[:3], pressures, atol=rtol)
    differences = [(wanted(inputs + h) - wanted(inputs - h)) / 2e-5 for h in 1e-5 * np.eye(3)]
    assert_allclose(slopes.T, differences, atol=rtol)
    for mu in (0, -0.1, np.nan):
        assert not differentiate(dtype([1.5, mu, 0.1]))[1].success


def test_a_vertex_gets_derivatives_of_second_order():
    """For `c x` on [-1, 1], `c (1 - x^2) + 2 mu x = 0`, so `x = (mu - hypot(mu, c)) / c`."""

    def solve(c):
        return jmm.minimax(lambda x: c * x, 0.3, bounds=(-1, 1), smoothing=0.05).x

    def closed_form(c):
        return (0.05 - jnp.hypot(0.05, c)) / c

    def three_orders(function):
        return jax.jvp(jax.value_and_grad(function), (0.2,), (1.0,))

    assert_allclose(jax.jit(lambda: three_orders(solve))(), three_orders(closed_form), rtol=1e-7)


@pytest.mark.parametrize("mu", [0, -1.0, np.inf, np.nan, True, "small", np.float32(0)])
def test_a_mu_that_is_not_positive_is_refused(mu):
    with pytest.raises(ValueError, match="`smoothing` must be a positive number"):
        jmm.minimax(jnp.sin, 0.0, smoothing=mu)


def test_what_cannot_smooth_says_so():
    with pytest.raises(ValueError, match=r"`solver=SQP\(\)` cannot treat `smoothing`"):
        jmm.minimax(jnp.sin, 0.0, smoothing=0.1, solver=jmm.SQP())
    with pytest.raises(ValueError, match="takes no `smoothing`"):
        jmm.semi_infinite(jnp.multiply, 0.0, (0.0, 1.0), smoothing=0.1)


def test_a_maximum_is_left_and_a_failed_lane_spoils_no_gradient():
    def solve(a, mu):
        sol = jmm.minimax(lambda x: jnp.cos(x - a), 0.0, smoothing=mu)
        return jnp.where(sol.success, sol.x, 0), sol

    def total(a):
        xs, sol = jax.vmap(solve, (None, 0))(a, jnp.array([0.1, 0]))
        return jnp.sum(xs), sol

    slope, sol = jax.jit(jax.grad(total, has_aux=True))(0.0)
    assert sol.success.tolist() == [True, False]
    assert_allclose([abs(sol.x[0]), slope], [np.pi, 1])
