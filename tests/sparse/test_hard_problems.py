"""Curved constraints by the thousand. A value is IPOPT's, unless its closed form is given."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxminimax as jmm
from benchmarks.control_problems import CONTROLS


@pytest.mark.parametrize(
    ("kind", "dtype", "value", "rtol"),
    [
        ("steering", "float64", 0.554571263, 1e-7),
        ("catalyst", "float64", -0.0480557584, 1e-6),  # IPOPT's gap is 2,666 times its `mu`.
        ("catalyst", "float32", -0.0480557584, 1e-2),
        ("orbit", "float64", -1.5252757, 1e-7),
        ("quadrotor", "float64", 5.77184302, 1e-7),
    ],
)
def test_a_control_problem_whose_bounds_fix_its_ends(kind, dtype, value, rtol):
    problem = CONTROLS[kind](4000)
    with jax.enable_x64(dtype == "float64"), jax.numpy_dtype_promotion("standard"):
        sol = jax.device_get(problem.solve(problem.x0.astype(dtype), max_steps=80))
    assert sol.success and sol.value == pytest.approx(value, rel=rtol)


def test_a_hanging_chain_from_links_that_are_too_short():
    """It has length 2 and span 1, and its joints tend to a catenary `y = a cosh(x / a)`."""
    joints = 5000
    t = np.arange(1, joints + 1) / (joints + 1)

    def stretches(x):
        across, up = jnp.diff(jnp.pad(x[0], 1, constant_values=(0, 1))), jnp.diff(jnp.pad(x[1], 1))
        return (across**2 + up**2) * ((joints + 1) / 2) ** 2 - 1

    x0 = np.stack([t, -2 * t * (1 - t)])
    sol = jmm.minimax(lambda x: jnp.mean(x[1]), x0, eq=stretches, max_steps=80)
    a = optimize.brentq(lambda a: a * np.sinh(0.5 / a) - 1, 0.1, 1)
    assert sol.success and sol.value == pytest.approx(a / 4 - a * np.cosh(0.5 / a) / 2, rel=1e-3)


def test_a_start_far_outside_thousands_of_inequalities():
    """The largest convex cam whose radius changes slowly enough. Each step meets many rows."""
    n = 2000
    angle = 2 * np.pi / 5 / (n + 1)

    def limits(x):
        r = jnp.pad(x, (2, 1), constant_values=(1, 2))
        dents = 2 * r[:-2] * r[2:] * np.cos(angle) - r[1:-1] * (r[:-2] + r[2:])
        return dents, jnp.diff(r)[1:] - 1.5 * angle, -jnp.diff(r)[1:] - 1.5 * angle

    x0 = np.full(n, 1.5)
    with jax.numpy_dtype_promotion("standard"):
        sol = jmm.minimax(lambda x: -jnp.mean(x), x0, ineq=limits, bounds=(1, 2), max_steps=150)
    assert sol.success and sol.value == pytest.approx(-1.36027374, rel=1e-6)


def test_limits_whose_room_is_tiny_beside_their_slopes():
    """On a fine grid, a curvature of at most 20 rounds a right angle off to within `1 / 80`."""
    n = 5000
    corner = np.abs(np.linspace(-0.5, 0.5, n))

    def limits(x):
        return jnp.diff(x, 2) * n**2 - 20, -jnp.diff(x, 2) * n**2 - 20

    sol = jmm.minimax(lambda x: x - corner, np.zeros(n), ineq=limits, absolute=True, max_steps=400)
    assert sol.success and sol.value == pytest.approx(1 / 80, abs=1 / n)
