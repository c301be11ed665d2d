"""Rows that are absent, and rows that are complex."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxminimax as jmm

POINTS = np.float32([[7, 0, 2, 50], [1, 5, -3, 0], [1, 1, 1, 1]])
PRESENT = np.array([[0, 1, 1, 0], [1, 1, 0, 0], [0, 0, 0, 0]], bool)


@pytest.mark.parametrize("absolute", [False, True])
def test_a_padded_batch(absolute):
    """The centre of the points that are present, unless a finite cap holds it."""

    def centre(points, present, cap):
        def fn(x):
            return jnp.where(present, x - points if absolute else (x - points) ** 2, -jnp.inf)

        sol = jmm.minimax(fn, np.float32(9), ineq=lambda x: x - cap, absolute=absolute)
        return sol.x, sol

    caps = np.float32([np.inf, 2.5, np.inf])
    slopes, sol = jax.jit(jax.vmap(jax.grad(centre, (0, 2), has_aux=True)))(POINTS, PRESENT, caps)
    assert sol.status.tolist() == [jmm.Status.CONVERGED] * 2 + [jmm.Status.NONFINITE]
    assert_allclose(sol.x[:2], [1, 2.5], rtol=1e-5)
    assert_allclose(abs(sol.weights[:2]), [[0, 0.5, 0.5, 0], [0, 1, 0, 0]], atol=1e-5)
    assert not np.any(sol.weights[~PRESENT]) and sol.ineq_multipliers[0] == 0
    assert np.all(sol.values[~PRESENT] == -np.inf)
    assert_allclose(slopes[0], [[0, 0.5, 0.5, 0], [0] * 4, [0] * 4], atol=1e-5)
    assert_allclose(slopes[1], [0, 1, 0], atol=1e-5)


def test_a_pole_is_not_an_absent_row():
    sol = jmm.minimax(lambda x: [jnp.log(x), (x - 1) / 2], 0.0, bounds=(0, 3), absolute=True)
    assert_allclose(sol.raise_on_failure().x, 1)


def circle(points):
    def fn(x):
        return {"far": jax.lax.complex(x[0], x[1]) - points, "real": x[0] / 100}

    return jmm.minimax(fn, np.float32([5, 5]), absolute=True)


def test_the_largest_modulus():
    """The least circle round a triangle, round two points, and round one: an exact fit."""
    points = np.complex64([[0, 2, 1 + 3j], [-1j, 4 - 1j, 2], [2j, 2j, 2j]])

    def radius(points):
        sol = circle(points)
        return sol.value, sol

    slopes, sol = jax.jit(jax.vmap(jax.grad(radius, has_aux=True)))(points)
    assert sol.success.all()
    centres = np.array([1 + 4j / 3, 2 - 1j, 2j])
    assert_allclose(sol.x, np.c_[centres.real, centres.imag], atol=2e-3)
    assert_allclose(sol.value, [5 / 3, 2, 0], atol=1e-5)
    assert_allclose(sol.values["far"], centres[:, None] - points, atol=2e-3)
    assert_allclose(sol.weights["far"][1], [0.5, -0.5, 0], atol=2e-3)
    assert_allclose(slopes[:2], -np.conj(sol.weights["far"][:2]), atol=1e-5)


def test_a_complex_filter_and_the_derivative_of_its_taps():
    """On the unit circle, the polynomial nearest to `1 / (z - a)` has a circular error curve.

    For degree `n` its radius is `1 / (a^n (a^2 - 1))`, and the constant term is `-1 / a`.
    """
    z = np.exp(2j * np.pi * np.arange(64) / 64)

    def design(a):
        def fn(c):
            return jnp.polyval(c.astype(complex), z) - 1 / (z - a.astype(complex))

        sol = jmm.minimax(fn, np.zeros(3), absolute=True)
        return sol.x[-1], sol

    slope, sol = jax.jit(jax.grad(design, has_aux=True))(2.0)
    assert_allclose([sol.raise_on_failure().value, sol.x[-1], slope], [1 / 12, -0.5, 0.25], 1e-5)


def test_complex_goals():
    """The point of the segment from 0 to 3 + 3i that is twice as far from its end."""

    def fn(x):
        return jnp.full(2, jax.lax.complex(x[0], x[1]))

    sol = jmm.goal_attain(fn, [5.0, 0], np.array([0, 3 + 3j]), [1, 2], absolute=True)
    assert_allclose(sol.raise_on_failure().x, [1, 1], rtol=1e-6)
