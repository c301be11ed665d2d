"""What the method reads from a problem's operations, and the matrix that holds each row once."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxminimax as jmm
from jaxminimax._api.arguments import SolveSpec
from jaxminimax._core.repeated_rows import RepeatedRows
from jaxminimax._problem.constant_parts import with_constants_hoisted
from jaxminimax._solvers.choice import first_solver
from jaxminimax._solvers.interior_point.condensed import Condensed

RNG = np.random.default_rng(0)
A = RNG.normal(size=(80, 70))


def problem_of(fn, **options):
    return SolveSpec.of(fn, **options).problem(jnp.ones(70))


@pytest.mark.parametrize(
    ("fn", "degree"),
    [
        (lambda x: [A @ x / 3 - 1, jnp.cumsum(x[::2]), jnp.where(A[0] > 0, x, 0)], 1),
        (lambda x: A @ x + x @ x + jnp.sum(x**2), 2),
        (lambda x: x * jnp.square(x), 3),
        *((fn, math.inf) for fn in (jnp.abs, jax.nn.relu, jnp.sort, jnp.reciprocal)),
        (lambda x: jnp.where(x > 0, x, 0), math.inf),
        (lambda x: x[x.astype(int)], math.inf),
    ],
)
def test_the_degree_decides_the_default(fn, degree):
    problem = problem_of(fn, absolute=True)
    assert problem.degree == degree
    assert isinstance(first_solver(problem, on_cpu=True), jmm.InteriorPoint) == (degree <= 2)


def test_the_jacobian_of_affine_rows_is_formed_once():
    functions = problem_of(lambda x: [A @ x, A @ (2 * x), jnp.sin(x)]).functions
    linearize, x = with_constants_hoisted(functions.linearize, jnp.ones(70)), RNG.normal(size=70)
    steps = jax.make_jaxpr(linearize)(x).eqns
    assert {
        step.outvars[0].aval.ndim for step in steps if step.primitive.name == "dot_general"
    } == {1}
    assert_allclose(linearize(x)[1], np.vstack([A, 2 * A, np.diag(np.cos(x))]))


def test_repeated_rows_act_as_their_matrix():
    factors, scale, v = RNG.normal(size=100), RNG.normal(size=70), RNG.normal(size=70)
    rows = RepeatedRows.of(A.T, factors, ((0, 20), (0, 80))).followed_by_rows_from(90)
    rows, w = rows.scaled(columns=scale), RNG.normal(size=110)
    matrix = (factors[:, None] * np.vstack([A[:20], A]) * scale)[[*range(100), *range(90, 100)]]
    for ours, array in (rows, matrix), (abs(rows), abs(matrix)):
        assert_allclose(ours.formed(), array)
        assert_allclose(ours @ v, array @ v)
        assert_allclose(jnp.asarray(w) @ ours, w @ array)
    assert_allclose(rows[jnp.array([105, 3])], matrix[[105, 3]])
    assert_allclose(rows.row_maxima(), abs(matrix).max(axis=1))
    assert_allclose(rows.column_maxima(), abs(matrix).max(axis=0))


def test_the_condensed_matrix_is_the_schur_complement_of_the_level():
    n, distinct = 140, RNG.normal(size=(200, 140))
    ratios, leading, right = RNG.uniform(size=350), np.arange(350) < 300, RNG.normal(size=n)
    signs = np.repeat([1.0, -1, 1], [150, 150, 50])
    rows = RepeatedRows.of(jnp.asarray(distinct.T), jnp.asarray(signs), ((0, 150), (0, 200)))
    system = Condensed.factorise(None, np.ones(n), rows, ratios, leading, np.ones(n, bool))
    lifted = np.column_stack([rows.formed(), -1.0 * leading])
    whole = lifted.T * ratios @ lifted + np.diag(np.arange(n + 1) < n)
    assert_allclose(system.solve(right), np.linalg.solve(whole, [*right, 0])[:n], rtol=1e-8)
