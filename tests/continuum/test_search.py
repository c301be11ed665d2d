"""The search for maxima on an interval: at cusps, kinks and crowded peaks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial.chebyshev import chebval
from numpy.testing import assert_allclose
from scipy.signal import remez

import jaxminimax as jmm
from jaxminimax._continuum.danskin import max_values, maximisers
from jaxminimax._continuum.lower_level import LowerLevelProblem, find_maximisers
from jaxminimax._core.pytrees import Layout
from jaxminimax._problem.tracing import Functions, Outputs

BOTH_PRECISIONS = pytest.mark.parametrize("dtype", [np.float64, np.float32])
WALL, NEXT_WALL = -np.cos(np.pi * np.array([40, 41]) / 101)
PLACES = [0.1, 0.0, 1e-17, 0.5, -0.777, 0.9999, WALL, (WALL + NEXT_WALL) / 2]


def searched(function, dtype, absolute=False, cells=101):
    """The rows and their points, for a function on [-1, 1]."""
    one = jnp.ones(1, dtype)
    functions = Functions.trace(Outputs(function, None, None), (), False, Layout.of(one[0]), one)
    lower_level = LowerLevelProblem(functions, -one, one, (cells,))
    found = find_maximisers(lower_level, jnp.array([absolute]))
    return max_values(lower_level, found), maximisers(lower_level, found)[:, 0]


def powers(t, places, exponents, left, right):
    """A sum of powers of the distance to each place, with a factor for each side."""
    return (jnp.where(t < places, left, right) * abs(t - places) ** exponents).sum()


def equioscillates(error, level, count, rtol):
    """Whether `error` reaches `level` with alternating signs `count` times, as a best fit does."""
    signs = np.sign(error[np.abs(error) >= (1 - rtol) * level])
    return 1 + np.sum(signs[1:] != signs[:-1]) >= count


@BOTH_PRECISIONS
def test_the_height_and_the_derivatives_of_a_cusp(dtype):
    def top(p, exponent, tilt):
        place, scale = p[:1], p[1]
        rows, y = searched(
            lambda t: jnp.cos(t) / 4 - scale * powers(t, place, exponent, 1, tilt), dtype
        )
        found = jnp.stack([rows, y])[:, jnp.argmin(abs(y - place) - rows)]
        return found, found

    top, eps = jax.jit(jax.jacrev(top, has_aux=True)), np.finfo(dtype).eps
    for exponent, tilt in [(1, 1), (1, 3), (0.5, 1), (0.5, 3), (0.25, 1)]:
        for place in dtype(PLACES):
            slopes, found = top(dtype([place, 1]), dtype([exponent]), dtype(tilt))
            case = f"power {exponent} at {place}"
            assert_allclose(found, [np.cos(place) / 4, place], atol=16 * eps, err_msg=case)
            wanted = [[-np.sin(place) / 4, 0], [1, 0]]
            assert_allclose(slopes, wanted, atol=16 * eps**0.5, err_msg=case)


@BOTH_PRECISIONS
def test_every_cusp_gets_a_row_whatever_its_sign_or_its_neighbours(dtype):
    def function(t, slope, *terms):
        return slope * t + powers(t, *terms)

    rows = jax.jit(lambda *a: searched(lambda t: function(t, *a), dtype, absolute=True)[0])
    for slope, places, exponents, factors in [
        (0, [0.1, 0.1003], [0.5, 0.5], [1, -1]),  # Both signs, between two samples.
        (1, [0.3, 0.31], [0.25, 0.5], [-0.1, -0.1]),
        (1, [0.9, -0.5], [0.1, 0.5], [-0.02, 0]),  # The samples only rise.
    ]:
        args = dtype(slope), dtype(places), dtype(exponents), dtype(factors), dtype(factors)
        found = np.asarray(rows(*args))
        for place in args[1][args[3] != 0]:
            assert np.min(abs(found - function(place, *args))) <= 8 * np.finfo(dtype).eps


def test_peaks_that_crowd_over_many_decades_are_found_in_order():
    def ripple(t, centre):  # Its magnitude is 1 where the phase is a multiple of pi.
        return jnp.cos(jnp.arcsinh((t - centre) / 1e-9))

    search = jax.jit(lambda centre: searched(lambda t: ripple(t, centre), np.float64, True))
    for centre in (0.0, 0.3, 1.0):
        rows, y = map(np.asarray, search(centre))
        wanted = centre + 1e-9 * np.sinh(np.pi * np.arange(-7, 8))
        assert_allclose(y[abs(rows) > 1 - 1e-12], wanted[abs(wanted) <= 1], atol=1e-12)


def test_few_cells_keep_the_highest_peaks_and_a_jump_counts_as_one():
    def function(t, jump):
        return jnp.cos(4 * np.pi * t) - (t - 0.5) ** 2 + jnp.where(t > 0.01, jump, 0) / (1 + t**2)

    search = jax.jit(lambda jump: searched(lambda t: function(t, jump), np.float64, cells=2)[0])
    assert_allclose(search(0.0).max(), 1, rtol=1e-14)
    assert_allclose(search(5.0).max(), function(np.nextafter(0.01, 1), 5.0), rtol=1e-12)


def chebyshev(x, t):
    def step(pair, coefficient):
        return (coefficient + 2 * t * pair[0] - pair[1], pair[0]), None

    (last, before), _ = jax.lax.scan(step, (0 * t, 0 * t), x[:0:-1])
    return x[0] + t * last - before


@BOTH_PRECISIONS
def test_whole_fits_to_cusps_are_best_and_have_derivatives(dtype):
    def fit(p, exponent, left):
        def error(x, t):
            return p[1] * powers(t, p[:1], exponent, left, 1) - chebyshev(x, t)

        sol = jmm.semi_infinite(error, np.zeros(7, dtype), (-1 + p[2], 1 + p[2]), absolute=True)
        return jnp.append(sol.x, sol.value), sol

    fit, tol = jax.jit(jax.jacfwd(fit, has_aux=True)), 1e-8 if dtype is np.float64 else 1e-5
    for exponent, left in [(0.5, 1), (0.25, 1), (1, 1), (1 / 3, -1)]:
        for place in dtype([0.1, 0, WALL, -0.777]):
            slopes, sol = fit(dtype([place, 1, 0]), dtype([exponent]), dtype(left))
            t = np.sort(np.append(np.linspace(-1, 1, 1_000_001), place))
            x = np.asarray(sol.x, float)
            error = np.where(t < place, left, 1) * abs(t - place) ** exponent - chebval(t, x)
            assert sol.success
            assert abs(error).max() <= float(sol.value + 16 * np.finfo(dtype).eps)
            assert equioscillates(error, float(sol.value), 8, 100 * tol)
            if place != 0:  # There symmetry leaves more peaks active than the variables need.
                # The fit is proportional to the target, and moves with the cusp and the domain.
                assert_allclose(slopes[:, 1], np.append(x, sol.value), atol=100 * tol)
                moved = np.append(-np.polynomial.chebyshev.chebder(x), [0, 0])
                assert_allclose(slopes[:, 0] + slopes[:, 2], moved, atol=1000 * tol)


@pytest.mark.parametrize(("dtype", "degree"), [(np.float64, 100), (np.float32, 50)])
def test_whole_fits_of_high_degree_near_bernsteins_constant(dtype, degree):
    x0 = np.zeros(degree + 1, dtype)
    sol = jmm.semi_infinite(lambda x, t: abs(t) - chebyshev(x, t), x0, (-1, 1), absolute=True)
    t = np.sin(np.linspace(-np.pi / 2, np.pi / 2, 200_001))
    error = abs(t) - chebval(t, np.asarray(sol.x, float))
    assert sol.success
    assert abs(error).max() <= float(sol.value + 16 * np.finfo(dtype).eps)
    assert equioscillates(error, float(sol.value), degree + 2, 1e-3)
    assert_allclose(degree * float(sol.value), 0.2801694990, rtol=1 / degree**2 + 1e-4)


def test_whole_fits_of_rational_functions_whose_poles_cluster():
    def error(x, t, power, centre):
        s, poles = abs(t - centre) ** power, jnp.exp(x[6:])
        return (
            abs(t - centre) ** (power / 2) - x[0] - s * jnp.sum(x[1:6] * poles**0.5 / (s + poles))
        )

    x0 = np.concatenate([[0], np.full(5, 0.5), 1 - 8 * (5**0.5 - np.arange(1, 6) ** 0.5)])
    for power, centre, domain in [(1.0, 0.0, (0.0, 1.0)), (2.0, 0.25, (-0.5, 1.25))]:
        sol = jmm.semi_infinite(error, x0, domain, args=(power, centre), absolute=True)
        t = centre + np.append(0, np.geomspace(1e-12, 1, 100_000))
        errors = np.asarray(jax.vmap(error, (None, 0, None, None))(sol.x, t, power, centre))
        assert sol.success
        assert abs(errors).max() <= sol.value + 1e-14
        assert equioscillates(errors, float(sol.value), 12, 1e-5)
        assert np.count_nonzero(sol.weights) == 12
        # Varga, Ruttan and Carpenter's error of type (10, 10) for |t|.
        assert_allclose(sol.value, 2.689570601e-4, rtol=1e-7)


def test_whole_fits_of_a_long_filter():
    bands, orders = np.array([[0, 0.2], [0.215, 0.5]]), np.arange(101.0)

    def errors(x, s):
        frequencies = bands[:, 0] + s * (bands[:, 1] - bands[:, 0])
        return jnp.cos(2 * np.pi * frequencies[:, None] * orders[None, :]) @ x - np.array([1.0, 0])

    sol = jmm.semi_infinite(errors, np.zeros(101), (0, 1), absolute=True)
    taps = remez(201, bands.ravel(), [1, 0], grid_density=64)[100:]
    worst = jax.jit(lambda x: abs(jax.vmap(errors, (None, 0))(x, np.linspace(0, 1, 20_001))).max())
    assert sol.success
    assert worst(sol.x) - 1e-14 <= sol.value <= worst(np.append(taps[0], 2 * taps[1:]))


def test_a_function_that_is_level_in_y_at_the_solution():
    """The worst mixture of two functions is the greater, and they meet at `x = a / 3`."""

    def mixture(x, y, a):
        return y * jnp.exp(2 * x) + (1 - y) * jnp.exp(a - x)

    def solve(a):
        sol = jmm.semi_infinite(mixture, 0.0, (0.0, 1.0), cells=3, args=(a,))
        return (sol.x, sol.value), sol.success

    (x, _), slopes, success = jax.jit(lambda a: jax.jvp(solve, (a,), (1.0,), has_aux=True))(2.0)
    assert success
    assert_allclose([x, *slopes], [2 / 3, 1 / 3, 2 / 3 * np.exp(4 / 3)], rtol=1e-7)
