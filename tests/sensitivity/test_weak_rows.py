"""Degenerate solutions, where the rows with weight do not determine `x`, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxminimax as jmm

TOLERANCE = {np.float32: 2e-4, np.float64: 1e-9}
both_precisions = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def broyden(x, a):
    padded = jnp.pad(x, 1)
    return (3 - a * x) * x - padded[:-2] - 2 * padded[2:] + 1


def broyden_slope(n, a):
    """`dx/da = J^-1 x^2`, at the root that Newton's method finds."""
    x, band = -np.ones(n), 3 * np.eye(n) - np.eye(n, k=-1) - 2 * np.eye(n, k=1)
    for _ in range(10):
        slopes = band - np.diag(2 * a * x)
        x -= np.linalg.solve(slopes, band @ x - a * x**2 + 1)
    return np.linalg.solve(slopes, x**2)


def slope(function, at):
    return jax.jit(jax.jacfwd(function))(at)


@pytest.mark.parametrize(
    ("n", "dtype"), [(6, np.float32), (6, np.float64), (600, np.float32)], ids=["32", "64", "large"]
)
def test_a_square_system(n, dtype):
    def total(a):
        start, dense = -np.ones(n, dtype), jmm.SQP()
        return jmm.minimax(broyden, start, args=(a,), absolute=True, solver=dense).x.sum()

    found = jax.jit(jax.grad(total))(dtype(2))
    assert_allclose(found, broyden_slope(n, 2).sum(), rtol=TOLERANCE[dtype])


@both_precisions
@pytest.mark.parametrize("simulated", [False, True], ids=["traced", "simulated"])
def test_pairs_of_rows_written_out(simulated, dtype):
    def on_host(x, a):
        x = np.asarray(x)
        return (3 - a * x) * x - np.append(0, x[:-1]) - 2 * np.append(x[1:], 0) + 1

    def solve(a):
        def fn(x):
            residuals = equations(x, a)
            return [residuals, -residuals]

        return jmm.minimax(fn, -np.ones(4, dtype)).x

    equations = jmm.black_box(on_host, 4) if simulated else broyden
    tolerance = max(TOLERANCE[dtype], 1e-6 * simulated)  # Its gradients are differences.
    assert_allclose(slope(solve, dtype(2)), broyden_slope(4, 2), rtol=tolerance)


@pytest.mark.parametrize(
    ("n", "dtype", "simulated"),
    [
        (6, np.float32, False),
        (6, np.float64, False),
        (4, np.float64, True),
        (200, np.float64, False),
    ],
    ids=["32", "64", "simulated", "sparse"],
)
def test_an_exact_fit_written_as_squares(n, dtype, simulated):
    def on_host(x, a):
        return ((3 - a * x) * x - np.append(0, x[:-1]) - 2 * np.append(x[1:], 0) + 1) ** 2

    def solve(a):
        return jmm.minimax(squares, -np.ones(n, dtype), args=(a,)).x

    squares = jmm.black_box(on_host, n) if simulated else lambda x, a: broyden(x, a) ** 2
    tolerance = max(TOLERANCE[dtype], 1e-5 * simulated)  # Its gradients are differences.
    assert_allclose(slope(solve, dtype(2)), broyden_slope(n, 2), rtol=tolerance)


@pytest.mark.parametrize(("stiffness", "centre"), [(1, 3000), (1e6, 1)])
def test_a_kink_beside_a_stiff_variable_is_no_exact_fit(stiffness, centre):
    def solve(a):  # x - a = 2 (x + 1), in magnitude.
        def fn(v):
            kink = jnp.stack([(v[0] - a) ** 2, 4 * (v[0] + 1) ** 2])
            return kink + stiffness * (v[1] - centre) ** 2

        return jmm.minimax(fn, np.float32([0.3, 1.001 * centre])).x[0]

    assert_allclose(slope(solve, np.float32(1)), 1 / 3, rtol=1e-3)


def test_squares_that_count_by_their_magnitude():
    def solve(a):
        return jmm.minimax(lambda x: broyden(x, a) ** 2, -np.ones(4), absolute=True).x

    assert_allclose(slope(solve, 2.0), broyden_slope(4, 2), rtol=1e-7)


@both_precisions
def test_squares_of_a_fit_that_is_exact_or_only_close(dtype):
    def solve(points):  # The mid-range, which only moves as one with points that coincide.
        return jmm.minimax(lambda x: (x - points) ** 2, dtype(3)).x

    slopes = jax.jit(jax.grad(solve))
    assert_allclose(slopes(np.array([1, 1.0005, 1.002], dtype)), [0.5, 0, 0.5], atol=1e-3)
    assert_allclose(slopes(np.ones(3, dtype)).sum(), 1, atol=TOLERANCE[dtype])


@both_precisions
def test_consistent_systems_in_mixed_units_in_a_batch(dtype):
    rng = np.random.default_rng(0)
    units = np.array([1e-4, 1, 1e4, 1], dtype)
    matrices = dtype(rng.normal(size=(24, 7, 4)) * 10 ** rng.uniform(-1, 1, (24, 7, 1)))
    matrices[::2, 4:] = 0  # These are square.
    roots = dtype(rng.normal(size=(24, 4)))
    roots[:4], roots[4:8, 1] = 0, 0

    def solve(root, matrix):
        def fn(x):
            return matrix @ (x / units) - matrix @ root

        return jmm.minimax(fn, units, absolute=True).x / units

    found = jax.jit(jax.vmap(jax.jacrev(solve)))(roots, matrices)
    assert_allclose(found, [np.eye(4)] * 24, atol=TOLERANCE[dtype])


@both_precisions
def test_complex_equations_to_second_order(dtype):
    def solve(a):
        def fn(x):
            u, v = jax.lax.complex(x[:2], x[2:])
            target = jnp.exp(jax.lax.complex(0 * a, a))
            return jnp.stack([u * u - target, u * v - 1])

        x = jmm.minimax(fn, np.array([1, 1, 0.1, 0], dtype), absolute=True).x
        return jax.lax.complex(x[:2], x[2:])

    at, rates = np.linspace(0.1, 1.5, 12, dtype=dtype), np.array([0.5j, -0.5j])
    first, second = jax.jit(jax.vmap(lambda a: jax.jvp(jax.jacfwd(solve), (a,), (1 + 0 * a,))))(at)
    roots = np.exp(np.outer(at, rates))
    assert_allclose(first, rates * roots, atol=TOLERANCE[dtype])
    assert_allclose(second, rates**2 * roots, atol=TOLERANCE[dtype])


@both_precisions
def test_a_fit_with_constraints_to_second_order(dtype):
    def solve(a):  # x = (a, a^2, a^3, 1 / a, 2 a), which only touches the inequality.
        sol = jmm.minimax(
            lambda x: [x[0] - a, x[1] - x[0] ** 2, x[3] * x[0] - x[4] / (2 * a)],
            np.ones(5, dtype),
            absolute=True,
            eq=lambda x: [x[2] - x[0] * x[1], 3 * (x[2] - x[0] * x[1]), 0 * x[0]],
            ineq=lambda x: x[1] - 4,
            bounds=(
                jnp.full(5, -9, dtype).at[4].set(2 * a),
                jnp.full(5, 9, dtype).at[4].set(2 * a),
            ),
        )
        return jnp.append(sol.x, sol.value)

    def both(a):
        return (jax.jacrev(solve)(a),) * 2

    second, first = jax.jit(jax.jacfwd(both, has_aux=True))(dtype(2))
    assert_allclose(first, [1, 4, 12, -1 / 4, 2, 0], atol=TOLERANCE[dtype])
    assert_allclose(second, [0, 2, 12, 1 / 4, 0, 0], atol=TOLERANCE[dtype])


@both_precisions
def test_a_degenerate_vertex_beside_a_curved_variable(dtype):
    def solve(a):  # The apex of a pyramid, on a floor that can take all the weight.
        def faces(x):
            u, v = x[0] - a, x[1] - 3 * a
            return jnp.stack([0 * u, u, v, -u - v]) + a - x[2]

        return jmm.minimax(lambda x: x[2] + (x[3] - a) ** 2, np.zeros(4, dtype), ineq=faces).x

    assert_allclose(slope(solve, dtype(0.7)), [1, 3, 1, 1], atol=TOLERANCE[dtype])


@both_precisions
def test_no_weak_row_is_held_where_curvature_determines_x(dtype):
    corners = np.array([[1, 0], [-1, 0], [0, 1], [0, -1]], dtype)

    def centre(points):  # Of the least circle round a square. One diagonal takes the weight.
        sol = jmm.minimax(lambda x: jnp.sum((x[None] - points) ** 2, axis=1), corners[0] / 3)
        return sol.x, sol.weights

    found, weights = jax.jit(jax.jacfwd(centre, has_aux=True))(corners)
    assert_allclose(np.sort(weights), [0, 0, 0.5, 0.5], atol=TOLERANCE[dtype])
    assert_allclose(found, np.einsum("k,ij->ikj", weights, np.eye(2)), atol=TOLERANCE[dtype])
