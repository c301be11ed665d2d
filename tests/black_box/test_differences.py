"""The Jacobian by differences, against closed forms. Nothing is compiled here."""

import numpy as np
import pytest

from jaxminimax._black_box.differences import Scales, differences
from jaxminimax._black_box.memory import Memory


def jacobian(function, x, lower=-np.inf, upper=np.inf, start=None):
    """The Jacobian at `x`, in a solve from `start`, and the other points that it took."""
    x, points = np.array(x, float, ndmin=1), set()
    lower, upper = np.broadcast_to(lower, x.shape), np.broadcast_to(upper, x.shape)

    def recorded(point):
        points.add(tuple(point))
        with np.errstate(all="ignore"):
            return np.array(function(*point), float, ndmin=1)

    scales = Scales(np.zeros_like(x), np.zeros_like(recorded(x)))
    if start is not None:
        differences(recorded, np.array(start, float, ndmin=1), lower, upper, scales)
        points.clear()
    found = differences(recorded, x, lower, upper, scales)
    return found, np.array(list(points - {tuple(x)}))


@pytest.mark.parametrize("unit", [1e-15, 1e-9, 1e-3, 1, 1e9])
@pytest.mark.parametrize("x", [0, 1e-12, 1e-5, 1])
def test_any_units(unit, x):
    found, _ = jacobian(lambda x: np.exp(x / unit), x * unit)
    np.testing.assert_allclose(found * unit, np.exp(x), rtol=1e-5)


def test_steps_are_in_proportion_and_take_two_runs_a_variable():
    x = np.array([2e-12, 0.3, 5e7])
    found, points = jacobian(lambda *point: (point / x) ** 3, x, start=2 * x)
    np.testing.assert_allclose(found * x, 3 * np.eye(3), rtol=1e-9)
    assert np.abs(points / x - 1).max() <= 0.25
    found, points = jacobian(lambda *point: np.sum((point / x) ** 3), x, start=2 * x)
    np.testing.assert_allclose(found * x, 3, rtol=1e-9)
    assert len(points) == 6 and np.abs(points / x - 1).max() < 1e-5


@pytest.mark.parametrize("x", [0, 1e-17, 1e-14, 1e-12, 1e-8, 1e-4])
@pytest.mark.parametrize("start", [None, 1])
def test_a_variable_near_zero_is_not_taken_for_a_small_one(x, start):
    found, _ = jacobian(lambda x: [1 + (x - 1) ** 2, x, np.exp(x) - 1], x, start=start)
    np.testing.assert_allclose(found[:, 0], [2 * (x - 1), 1, np.exp(x)], rtol=1e-5)


@pytest.mark.parametrize("sharpness", [1e2, 1e4, 1e6])
def test_a_resonance_is_resolved_and_not_taken_for_noise(sharpness):
    found, _ = jacobian(lambda x: 1 / (1 + (sharpness * (x - 1)) ** 2), 1 + 0.5 / sharpness)
    np.testing.assert_allclose(found, -0.64 * sharpness, rtol=1e-6)


@pytest.mark.parametrize("x", [0, 0.3])
@pytest.mark.parametrize(
    "rounded", [lambda x: np.exp(np.float32(x)), lambda x: np.round(np.exp(x), 6)]
)
def test_a_function_with_few_digits(rounded, x):
    np.testing.assert_allclose(jacobian(rounded, x)[0], np.exp(x), rtol=3e-4)


def test_four_decimals_still_show_a_slope():
    for x in np.linspace(0.1, 2, 50):
        found, _ = jacobian(lambda x: np.round(np.exp(x), 4), x)
        np.testing.assert_allclose(found, np.exp(x), rtol=0.05)


@pytest.mark.parametrize(
    ("x", "lower", "upper"), [(0, 0, 1), (1, 0, 1), (1 - 1e-9, 0, 1), (1, 1, 1 + 1e-7), (0, -1, 0)]
)
def test_points_stay_inside_the_limits(x, lower, upper):
    found, points = jacobian(np.exp, x, lower, upper)
    np.testing.assert_allclose(found, np.exp(x), rtol=1e-7)
    assert lower <= points.min() and points.max() <= upper


def test_a_fixed_variable_is_not_moved():
    found, points = jacobian(lambda a, b: a * b, [2, 3], [0, 3], [9, 3])
    np.testing.assert_allclose(found, [[3, 0]])
    assert (points[:, 1] == 3).all()


def test_the_edge_of_a_domain_and_an_absent_output():
    found, _ = jacobian(lambda x: [x * x if x <= 1 else np.nan, -np.inf], 1)
    np.testing.assert_allclose(found, [[2], [0]], rtol=1e-8)


def test_an_overflow_has_no_slope():
    assert np.isnan(jacobian(np.exp, 1000)[0]).all()


def test_the_memory_drops_the_least_recently_used():
    memory, runs = Memory(), []

    def ask(key):
        memory.recall(key, lambda: runs.append(key) or np.broadcast_to(0.0, 3_000_000))

    for key in "abacab":  # Two of these fit.
        ask(key)
    assert runs == list("abcb")
