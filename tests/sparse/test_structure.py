"""What is decided when a solve is traced: its derivatives' patterns, its solver, or a refusal."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxminimax as jmm
from jaxminimax._api.arguments import SolveSpec
from jaxminimax._core.programs import equations
from jaxminimax._problem.sparse import compressed, sparse_hessian, sparse_point

LARGE = 12_000


def band(x, a=1.0):
    return a * x**2 - jnp.roll(x, 1)


def formed(matrix):
    dense = jnp.zeros(matrix.pattern.shape)
    return dense.at[matrix.pattern.rows, matrix.pattern.columns].set(matrix.entries)


def test_the_derivatives_of_every_kind_of_row_are_the_dense_ones():
    n, rng = 200, np.random.default_rng(0)

    def fn(x):
        return jax.lax.complex(x[:50] * x[50:100], x[100:150]), jnp.where(
            x > 0.5, -jnp.inf, band(x)
        )

    constraints = {"ineq": lambda x: jnp.sum(x**4), "eq": lambda x: x[0] * jnp.sin(x[1:])}
    goal_weights = np.ones(50), np.where(np.arange(n) % 7, 2.0, 0.0)
    spec = SolveSpec.of(fn, absolute=True, **constraints).with_goals(0.1, goal_weights)

    @jax.jit
    def both(x, step):
        problem = spec.problem(x)
        sparse, dense = sparse_point(problem, x, *compressed(problem, x)), problem.linearize(x)
        weights = jnp.where(sparse.counts, jnp.cos(jnp.arange(1.0 * dense.values.size)), 0)
        hessians = formed(sparse_hessian(problem, sparse, weights)), problem.hessian(x, weights)
        return [
            (weights @ point.jacobian, weights * (abs(point.jacobian) @ step), hessian)
            for point, hessian in zip((sparse, dense), hessians, strict=True)
        ]

    for found, wanted in zip(*both(*rng.normal(size=(2, n))), strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-10)


def test_no_dense_array_is_formed_in_the_solve_or_its_gradient():
    def loss(a):
        options = {"ineq": lambda x, a: x @ x - a, "bounds": (-2, 2), "absolute": True}
        return jnp.sum(jmm.minimax(band, jnp.ones(LARGE), args=(a,), **options).x)

    def sizes(jaxpr):
        for step in equations(jaxpr):
            yield from (getattr(output.aval, "size", 0) for output in step.outvars)

    assert max(sizes(jax.make_jaxpr(jax.grad(loss))(1.0).jaxpr)) < 100 * LARGE


def solver_for(fn, n, *args, **options):
    found = []

    def choose(x, *args):
        spec = SolveSpec.of(fn, args=args, **options)
        problem = spec.problem(x)
        found.append((type(spec.driver(problem).solver), problem.sparsity is not None))

    jax.eval_shape(choose, jnp.ones(n), *args)
    return found[0]


def gathered(x, places):
    return x[places] ** 2


@jax.custom_jvp
def on_the_host(x):
    return jax.pure_callback(np.sin, x, x)


on_the_host.defjvps(lambda tangent, _, x: tangent * jax.pure_callback(np.cos, x, x))


def test_the_choice():
    assert solver_for(band, 600) == (jmm.InteriorPoint, True)
    assert solver_for(band, 300) == (jmm.SQP, True)  # After a first stage.
    assert solver_for(band, 600, solver=jmm.SQP()) == (jmm.SQP, False)
    assert solver_for(gathered, 600, np.arange(600)) == (jmm.SQP, False)
    assert solver_for(lambda x: x @ x, 600) == (jmm.LimitedMemory, False)


def test_no_pattern_is_sought_for_a_small_problem(monkeypatch):
    monkeypatch.delattr("jaxminimax._api.arguments.analysed")
    assert solver_for(band, 127) == (jmm.SQP, False)


RANDOM_LINKS = np.random.default_rng(0).integers(40_000, size=(6, 40_000))


@pytest.mark.parametrize(
    ("fn", "n", "args", "reason"),
    [
        (gathered, LARGE, (np.arange(LARGE),), "Jacobian .* `gather` with a traced index"),
        (jnp.cumsum, LARGE, (), "Jacobian .* `cumsum`"),
        (lambda x: jnp.append(x, jnp.sum(x) ** 2), LARGE, (), "Hessian would have"),
        (on_the_host, LARGE, (), "no second derivatives"),
        (lambda x: x[RANDOM_LINKS].sum(axis=0), 40_000, (), "factorisation would take"),
    ],
    ids=["traced index", "dense Jacobian", "dense Hessian", "callback", "fill"],
)
def test_a_large_problem_that_is_not_sparse_is_refused_with_the_reason(fn, n, args, reason):
    with pytest.raises(ValueError, match=f"could not be treated as sparse: .*{reason}"):
        jmm.minimax(fn, jnp.ones(n), args=args)
