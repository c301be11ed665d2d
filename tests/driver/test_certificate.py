"""The stopping test by itself, at points whose verdict is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxminimax._api.arguments import SolveSpec
from jaxminimax._driver.termination.certificate import certify


def judge_of(fn, **options):
    @jax.jit
    def judge(x, *args, guess=None, tol=1e-8):
        problem = SolveSpec.of(fn, args=args, **options).problem(x)
        point = problem.linearize(x)
        guess = jnp.zeros_like(point.values) if guess is None else guess
        return certify(problem, point, guess, jnp.asarray(tol, x.dtype), jnp.array(True))

    return judge


# At (1, 1, 0), 1/4 of the first, 3/4 of the second, 2 of the constraint and -3 of the bound cancel.
VERTEX = np.array([1.0, 1, 0])
SLOPES = np.array([[3.0, -2, 3], [-1, -2, 3], [5, 5, 5]])
at_vertex = judge_of(
    lambda x, factor, units: factor * (SLOPES @ (x * units - VERTEX) - np.array([0, 0, 1.0])),
    ineq=lambda x, factor, units: x[1] * units[1] - 1,
    bounds=([-np.inf, -np.inf, 0], None),
)


@pytest.mark.parametrize("guess", [[0, 0, 0, 0], [0, 0, 1, 0], [1, 0, 0, 1e9]])
def test_the_multipliers_do_not_depend_on_the_guess(guess):
    certificate = at_vertex(VERTEX, 1.0, np.ones(3), guess=np.array(guess, float))
    assert certificate.passes
    assert_allclose(certificate.multipliers, [1 / 4, 3 / 4, 0, 2], atol=1e-12)
    assert_allclose(certificate.bound_multipliers, [0, 0, -3], atol=1e-12)
    assert certificate.evaluations == 0


@pytest.mark.parametrize("factor", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize("units", [[1, 1, 1], [1e-9, 1e9, 1], [1e9, 1e9, 1e9]])
def test_the_verdict_does_not_depend_on_the_units(factor, units):
    units = np.array(units, float)
    assert at_vertex(VERTEX / units, factor, units).passes
    for offset in (*np.eye(3), -np.eye(3)[1]):
        assert not at_vertex((VERTEX + 1e-5 * offset) / units, factor, units).passes


def test_nothing_passes_at_a_tolerance_of_nan():
    assert not at_vertex(VERTEX, 1.0, np.ones(3), tol=np.nan).passes


AXES = np.linalg.qr(np.random.default_rng(0).normal(size=(12, 12)))[0]
CENTRE = np.linspace(1, 2, 12)
quadratic = judge_of(lambda x, curvatures: 1 + curvatures @ (AXES @ (x - CENTRE)) ** 2)


@pytest.mark.parametrize("axis", range(12))
def test_one_negative_curvature_among_twelve_is_found(axis):
    curvatures = np.geomspace(1, 1e4, 12)
    assert quadratic(CENTRE, curvatures).passes
    curvatures[axis] = -0.01
    certificate = quadratic(CENTRE, curvatures)
    assert not certificate.passes
    assert curvatures @ (AXES @ (certificate.better - CENTRE)) ** 2 < 0


def test_a_valley_is_followed_to_its_minimum():
    curvatures = np.geomspace(1, 1e10, 12)
    certificate = quadratic(CENTRE + 0.01 * AXES[0], curvatures)
    assert certificate.optimality < 1e-8
    assert not certificate.passes
    assert_allclose(certificate.better, CENTRE, atol=1e-4)


def test_equal_curvatures_need_one_probe_and_flat_directions_do_no_harm():
    assert judge_of(lambda x: jnp.sum((x - 1) ** 2))(np.ones(12)).evaluations == 1
    assert quadratic(CENTRE + AXES[0], np.r_[np.zeros(4), np.ones(8)]).passes


@pytest.mark.parametrize("axis", range(3))
def test_a_slope_among_several_flat_directions_is_found_in_float32(axis):
    axes, centre = np.float32(AXES), np.float32(CENTRE)

    def fn(x, slope):  # It falls by half of its value along a straight valley.
        z = axes @ (x - centre)
        return 1 + slope * (z[axis] + z[axis] ** 2 / 2e3) + 10 * z[3:] @ z[3:]

    judge = judge_of(fn)
    assert judge(centre, np.float32(0), tol=1e-5).passes
    assert not judge(centre, np.float32(1e-3), tol=1e-5).passes


def test_a_value_near_zero_keeps_its_accuracy():
    """Both points are within `tol` of the minimiser, but the second has twice the least value."""
    judge = judge_of(lambda x: 1e-18 + (x - 1) @ (x - 1))
    assert judge(np.array([1, 1 + 1e-12])).passes
    assert not judge(np.array([1, 1 + 1e-9])).passes


def test_a_kink_is_no_curvature():
    judge = judge_of(lambda x: 10 * jnp.abs(x[0] - x[1]) + (x[0] - 2) ** 2)
    assert not judge(np.array([1.0, 1.0])).passes


def test_only_a_minimum_of_the_violation_passes_as_infeasible():
    judge = judge_of(lambda x, sign: x[0], ineq=lambda x, sign: 1 + x[0] ** 2 + sign * x[1] ** 2)
    minimum, saddle = judge(np.zeros(2), 1.0), judge(np.zeros(2), -1.0)
    assert (minimum.passes, minimum.feasible) == (True, False)
    assert_allclose(minimum.multipliers, [0, 1])
    assert not saddle.passes
