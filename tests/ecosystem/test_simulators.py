"""Derivatives through integrators, with JAX's default settings."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose

import jaxminimax as jmm
from tests.support.defaults import jax_defaults  # noqa: F401


def by_diffrax(rate):  # Four steps of Euler's method.
    term = diffrax.ODETerm(lambda t, y, _: rate * y)
    return diffrax.diffeqsolve(term, diffrax.Euler(), 0, 1, 0.25, 1.0).ys[0]


def by_odeint(rate):
    return odeint(lambda y, _: rate * y, 1.0, jnp.array([0.0, 1.0]), rtol=1e-6, atol=1e-6)[1]


# `growth(a * x) - 2 x` is least where `a * x` is `rate(2 / a)`, the inverse of its slope.
@pytest.mark.parametrize(
    ("growth", "formula", "rate"),
    [
        (by_diffrax, lambda r: (1 + r / 4) ** 4, lambda slope: 4 * np.cbrt(slope) - 4),
        (by_odeint, np.exp, np.log),
    ],
    ids=["diffrax", "odeint"],
)
def test_the_gradients_of_value_and_x(growth, formula, rate):
    def solve(a):
        sol = jmm.minimax(lambda x: growth(a * x) - 2 * x, 1.0)
        return sol.x, sol.value

    def exact(a):
        x = rate(2 / a) / a
        return np.array([x, formula(a * x) - 2 * x])

    expected = (exact(1 + 1e-6) - exact(1 - 1e-6)) / 2e-6
    assert_allclose(jax.jit(jax.jacrev(solve))(1.0), expected, rtol=1e-3)


def test_a_black_box_is_never_run_outside_the_bounds():
    def simulate(x):
        assert x >= 0
        return np.exp(x)

    box = jmm.black_box(simulate, ())

    def best(a):  # log(a), which is nearer to the bound than a step is long.
        return jmm.minimax(lambda x: box(x) - a * x, 1.0, bounds=(0, None)).x

    assert_allclose(jax.jit(jax.grad(best))(1.01), 1 / 1.01, rtol=1e-3)
