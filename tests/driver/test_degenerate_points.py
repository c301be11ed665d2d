"""Saddles, singular gradients, missing multipliers and far limits. Each `best` is a closed form."""

import jax.numpy as jnp
import numpy as np
import pytest

from tests.support.padded import Small, solver_of

INF = np.inf
CORNERS = np.array([[0.0, 0], [2, 0], [1, 0.5]])


def separations(x):
    a, b, c = x.reshape(3, 2)
    return [-jnp.sum((u - v) ** 2) for u, v in ((a, b), (b, c), (a, c))]


def squares(x):
    return x @ x


SADDLES = {
    "symmetric start": Small(0, lambda x: (x[0] - 3) ** 2 + (x[1] ** 2 - 2) ** 2, [1, 0]),
    "maximum": Small(-1, jnp.cos, [0]),
    "product": Small(0, lambda x: (x[0] * x[1] + 1) ** 2, [0, 0]),
    "inflection": Small(-1, lambda x: x**3, [0], -1, 1),
    "flat corner": Small(-1, lambda x: -jnp.prod(x), [0, 0, 0], 0, ineq=lambda x: x.sum() - 3),
    "top of a circle": Small(-1, lambda x: x[0], [1, 0], eq=lambda x: x @ x - 1),
    "idle equality": Small(-1, jnp.prod, [0, 0], -1, 1, eq=jnp.sum),
    "three points in a square": Small(4 * 3**0.5 - 8, separations, [0.5] * 6, 0, 1),
    "a tie that is a minimum": Small(0, lambda x: [-(x**2), 2 * x**2], [0]),
    "a circle of minima": Small(
        -1, lambda x: -(squares(x) ** 2), [50, 20], ineq=lambda x: jnp.log((1 + x @ x) / 2)
    ),
    "violation: hyperbola": Small(2, squares, [0, 0], eq=lambda x: x[0] * x[1] + 1),
    "violation: cubic": Small(3, squares, [0, 0, 0], eq=lambda x: jnp.prod(x) + 1),
    "violation: corner": Small(2, jnp.sum, [0, 0], 0, ineq=lambda x: 1 - x[0] * x[1]),
    "violation: two at once": Small(
        4, squares, [0] * 4, eq=lambda x: [x[0] * x[1] - 1, x[2] * x[3] + 1]
    ),
    # Waechter and Biegler's problem, whose linearisation is inconsistent at the bounds.
    "violation: at a bound": Small(
        1,
        lambda x: x[0],
        [-2, 1, 1],
        [-INF, 0, 0],
        eq=lambda x: [x[0] ** 2 - x[1] - 1, x[0] - x[2] - 0.5],
    ),
}
SINGULAR = {
    "norm at the minimiser": Small(0, lambda x: jnp.linalg.norm(x - 1) ** 2, [3, -2]),
    "norm at the start": Small(
        1, lambda x: jnp.linalg.norm(x[None] - CORNERS.astype(x.dtype), axis=1), [0, 0]
    ),
    "norm in a constraint": Small(
        -(2**0.5), jnp.sum, [0, 0], ineq=lambda x: jnp.linalg.norm(x) - 1
    ),
    "roots at the start": Small(
        -2, lambda x: -jnp.prod(x**0.5), [0, 0], 0, eq=lambda x: x.sum() - 4
    ),
    "root at the minimiser": Small(1, lambda x: 1 + x[0] ** 0.5 + (x[1] - 2) ** 2, [1, 1], 0),
    "pole": Small(2, lambda x: x + 1 / x, [0], 0),
    "entropy": Small(-np.log(3), lambda x: x @ jnp.log(x), [1, 0, 0], 0, eq=lambda x: x.sum() - 1),
    "far bound": Small(-19 * np.log(10), lambda x: -jnp.log(x), [1], 1, 1e19),
    "farther bound": Small(-1e30, jnp.negative, [1], 1, 1e30),
    "far constraint": Small(-1e18, jnp.negative, [1], ineq=lambda x: x - 1e18),
    "start next to zero": Small(0, lambda x: squares(x - 1), [1, 1e-20]),
    "huge unit": Small(0, lambda x: (x[0] / 1e9 - 1) ** 2 + (x[1] - 1) ** 2, [0, 0]),
    "tiny unit": Small(1, lambda x: jnp.cosh(x / 1e-6 - 1), [0]),
    "complementarity": Small(1, lambda x: squares(x - 1), [1, 1], 0, ineq=jnp.prod),
    "squared equality": Small(1, lambda x: x, [3], eq=lambda x: (x - 1) ** 2),
}
# Outside the constraints the objective falls without limit, and faster than the violation grows.
RUNAWAYS = {
    "flattening equality": Small(-1, lambda x: -(x**5), [30], eq=lambda x: jnp.arctan(x - 1)),
    "bounded violation": Small(
        -(2**0.5), lambda x: -x.sum(), [30, 40], ineq=lambda x: 0.5 - 1 / (1 + x @ x)
    ),
    "exponential": Small(-np.exp(2), lambda x: -jnp.exp(x.sum()), [5, 6], eq=lambda x: x @ x - 2),
    "box in an ellipsoid": Small(
        -16 * 2**0.5,
        lambda x: -jnp.prod(x),
        [100] * 3,
        ineq=lambda x: x @ (x * 2 ** jnp.arange(3, dtype=x.dtype)) - 48,
    ),
}
# A violation of `tol` moves these by its square root.
TOUCHING = {
    "discs": Small(
        0,
        lambda x: x[1],
        [0.5, 1],
        ineq=lambda x: [(x[0] + side) ** 2 + x[1] ** 2 - 1 for side in (-1, 1)],
    ),
    "line and hyperbola": Small(
        0.5, lambda x: x[0], [1, 1], 0, ineq=lambda x: [x.sum() - 1, 0.25 - x[0] * x[1]]
    ),
}
PROBLEMS = SADDLES | SINGULAR | RUNAWAYS | TOUCHING
solve = solver_of(PROBLEMS)


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-8), (np.float32, 1e-5)])
def test_the_minimum_is_reached_and_passes_again(name, dtype, tol):
    sol = solve(name, dtype).raise_on_failure()
    error = tol**0.5 if name in TOUCHING else 10 * tol
    assert sol.value == pytest.approx(PROBLEMS[name].best, rel=error, abs=error)
    assert sol.evaluations < 250
    assert solve(name, dtype, sol.x, max_steps=0).success
    assert solve(name, dtype, sol.x).success
