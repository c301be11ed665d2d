"""Solves of NumPy code, in JAX's default settings."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxminimax as jmm
from tests.support.defaults import jax_defaults  # noqa: F401

UNITS = np.array([1e-9, 1e4])


class Simulator:
    """In its units, `max(u^2, 4 v^2)` with `u + v >= a` is least at `(2 a, a) / 3`."""

    def __init__(self):
        self.points, self.fails, self.offset = [], False, 0

    def __call__(self, x, a):
        if self.fails:
            raise RuntimeError("the mesh did not converge")
        self.points.append((*x, float(a)))
        return [1, 4] * (x / UNITS) ** 2 + self.offset

    def has_repeated(self):
        return len(self.points) > len(set(self.points))


@pytest.mark.parametrize(("x64", "rtol"), [(False, 1e-4), (True, 1e-7)])
def test_a_solve_in_odd_units_from_a_corner(x64, rtol):
    simulator, upper = Simulator(), 3 * UNITS
    fn = jmm.black_box(simulator, 2)
    ineq = jmm.black_box(lambda x, a: a - np.sum(x / UNITS), ())

    @jax.jit
    def solve(a):
        return jmm.minimax(fn, upper, args=(a,), ineq=ineq, bounds=(0, upper))

    with jax.enable_x64(x64):
        sol = solve(3.0)
        assert sol.success and not simulator.has_repeated()
        np.testing.assert_allclose(np.asarray(sol.x) / UNITS, [2, 1], rtol=rtol)
        points = np.array(simulator.points)[:, :2]
        assert (points >= 0).all() and (points <= upper.astype(sol.x.dtype)).all()

        simulator.offset = 1  # The next solve remembers nothing.
        np.testing.assert_allclose(solve(3.0).value, 5, rtol=rtol)

        simulator.fails = True
        with pytest.raises(Exception, match="the mesh did not converge"):
            jax.block_until_ready(solve(3.0))
        simulator.fails = False
        assert solve(3.0).success


def test_multistart_with_a_jacobian_and_an_equality():
    points, slopes = [], []

    def height(x):
        points.append(tuple(x))
        return x[0] + x[1]

    def jac(x):
        slopes.append(tuple(x))
        return [1, 1]

    fn, circle = jmm.black_box(height, (), jac=jac), jmm.black_box(lambda x: x @ x - 2, ())
    result = jmm.multistart(fn, jnp.array([[1.0, -2.0], [0.0, 0.5], [-3.0, 1.0]]), eq=circle)
    assert result.solutions.success.all()
    np.testing.assert_allclose(result.solutions.x, -1, rtol=1e-3)
    assert len(points) == len(set(points)) and len(slopes) == len(set(slopes))
    assert set(slopes) <= set(points) and len(points) <= result.solutions.evaluations.sum()


def test_a_stepper_remembers_from_step_to_step():
    points = []
    box = jmm.black_box(lambda x: points.append(float(x)) or [np.exp(x), np.exp(2 - x)], 2)
    stepper = jmm.Stepper(box)
    state = stepper.init(0.0)
    while not state.done:
        state = stepper.step(state)
    np.testing.assert_allclose(state.x, 1, rtol=1e-4)
    assert len(points) == len(set(points))


def test_derivatives_of_a_solution():
    """The rows meet at `x[0] = a / 2`, and only curvature holds `x[1]` at `a^2`."""
    box = jmm.black_box(lambda x, a: np.exp([x[0], a - x[0]]) + np.cosh(x[1] - a * a), 2)

    def solve(a):
        sol = jmm.minimax(box, [0.1, 0.1], args=(a,), bounds=(-5, 5))
        return jnp.append(sol.x, sol.value)

    found = jax.jit(jax.jacrev(solve))(1.0)
    np.testing.assert_allclose(found, [0.5, 2, np.exp(0.5) / 2], rtol=1e-4)
