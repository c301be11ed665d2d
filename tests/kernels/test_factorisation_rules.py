"""The rules that call LAPACK. Factors that are not unique are checked by their product."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from tests.support.kernels import as_kernel, assert_matches_xla


def random(shape, dtype):
    real, imaginary = np.random.default_rng(0).normal(size=(2, *shape))
    return (real + 1j * imaginary if np.dtype(dtype).kind == "c" else real).astype(dtype)


def adjoint(a):
    return a.conj().swapaxes(-1, -2)


def assert_close(found, wanted):
    wanted = np.broadcast_to(wanted, found.shape)
    assert_allclose(found, wanted, rtol=0, atol=500 * np.finfo(found.dtype).eps)


def assert_orthonormal(q):
    assert_close(adjoint(q) @ q, np.eye(q.shape[-1]))


CASES = [
    ("f8", (1, 1)),
    ("f8", (2, 7, 3)),
    ("f4", (3, 7)),
    ("c16", (2, 1, 3, 5)),
    ("c8", (5, 1)),
    ("f8", (70, 40)),
]


@pytest.mark.parametrize(("dtype", "shape"), CASES)
def test_rectangular_factorisations(dtype, shape):
    def program(a):
        both = [
            (jnp.linalg.qr(a, m), jnp.linalg.svd(a, m == "complete"))
            for m in ("reduced", "complete")
        ]
        return both, jnp.linalg.svdvals(a), lax.linalg.lu(a)

    a, k = random(shape, dtype), min(shape[-2:])
    both, values, lu = jax.tree.map(np.asarray, jax.jit(as_kernel(program))(a))
    assert_close(values, np.linalg.svd(a, compute_uv=False))
    for (q, r), (u, s, vh) in both:
        assert_close(q @ np.triu(r), a)
        assert_close(np.tril(r, -1), 0)
        assert_close(u[..., :k] * s[..., None, :] @ vh[..., :k, :], a)
        for factor in (q, u, adjoint(vh)):
            assert_orthonormal(factor)
    for ours, theirs in zip(lu, lax.linalg.lu(a), strict=True):
        assert_allclose(ours, theirs, atol=500 * np.finfo(dtype).eps)


@pytest.mark.parametrize(("dtype", "shape"), CASES)
def test_hermitian_factorisations_read_one_triangle(dtype, shape):
    def program(lower, upper):
        return (
            lax.linalg.cholesky(lower, symmetrize_input=False),
            lax.linalg.eigh(lower, lower=True, symmetrize_input=False),
            lax.linalg.eigh(upper, lower=False, symmetrize_input=False),
        )

    root, n = random(shape, dtype), shape[-2]
    a = root @ adjoint(root) / shape[-1] + np.eye(n, dtype=dtype)
    below = np.tri(n, dtype=bool)
    found = jax.jit(as_kernel(program))(np.where(below, a, np.nan), np.where(below.T, a, np.nan))
    factor, *spectra = jax.tree.map(np.asarray, found)
    assert_close(factor, np.linalg.cholesky(a))
    for vectors, values in spectra:
        assert_close(values, np.linalg.eigvalsh(a))
        assert_close(vectors * values[..., None, :] @ adjoint(vectors), a)


@pytest.mark.parametrize(("dtype", "n", "count"), [("f8", 5, 3), ("c16", 4, 1), ("c8", 1, 2)])
def test_triangular_solves(dtype, n, count):
    names = "left_side lower transpose_a conjugate_a unit_diagonal".split()

    def program(a, b):
        return {
            flags: lax.linalg.triangular_solve(
                a, b if flags[0] else b.T, **dict(zip(names, flags, strict=True))
            )
            for flags in itertools.product([False, True], repeat=len(names))
        }

    a = random((n, n), dtype) + 3 * np.eye(n, dtype=dtype)
    assert_matches_xla(program, a, random((n, count), dtype), ulps=50, floor=1)


@pytest.mark.parametrize("dtype", ["f8", "c16"])
def test_solves_and_their_derivatives(dtype):
    def loss(a):
        found = jnp.linalg.solve(a, a[:, 0, :, None]), jnp.linalg.inv(a), jnp.linalg.slogdet(a)[1]
        return sum(abs(x).sum() for x in found) + jnp.linalg.eigvalsh(a).max()

    assert_matches_xla(jax.value_and_grad(loss), random((2, 4, 4), dtype), ulps=1e4, floor=1)


def test_a_failure_gives_nan_in_its_own_lane_only(capfd):
    def program(a):
        found = jnp.linalg.cholesky(a), jnp.linalg.eigvalsh(a), jnp.linalg.svdvals(a)
        found += jnp.linalg.qr(a)[1], jnp.linalg.inv(a)
        return [jnp.isfinite(x).reshape(len(a), -1).all(axis=1) for x in found]

    a = np.array([np.diag([1, last, 2]) for last in (3, -1, 0, np.nan, np.inf)])
    cholesky, eigh, svd, qr, inverse = np.array(jax.jit(as_kernel(program))(a)).tolist()
    assert cholesky == [True, False, False, False, False]
    assert eigh == svd == qr == [True, True, True, False, False]
    assert inverse[:4] == [True, True, False, False]
    assert capfd.readouterr() == ("", "")
