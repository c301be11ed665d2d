"""What a batch lowers to for a GPU, and that this program gives the same answers."""

import re

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import jaxminimax as jmm
from jaxminimax._core.platforms import by_platform
from jaxminimax._sensitivity.null_space import _svd_by_eigh
from tests.support.waits import count_waits


def test_an_export_for_cuda_has_nothing_that_runs_on_the_host_or_lane_by_lane(monkeypatch):
    def loss(a, b):
        return jnp.sum(jmm.minimax(lambda x: a @ x - b, jnp.zeros(70, a.dtype), absolute=True).x)

    monkeypatch.setenv("JAXMINIMAX_KERNELS", "1")
    shapes = (jax.ShapeDtypeStruct(shape, np.float32) for shape in ((8, 200, 70), (8, 200)))
    exported = jax.export.export(jax.jit(jax.vmap(jax.grad(loss))), platforms=["cuda"])(*shapes)
    text = exported.mlir_module()
    calls = " ".join(set(re.findall(r"custom_call @(\w+)", text)))
    assert "geqrf" in calls and "xla_cpu" not in text
    assert not re.search("orgqr|householder|svd|callback|lapack", calls, re.IGNORECASE)


def test_the_accelerators_program_solves_a_batch_with_few_waits():
    problem = jmm.problems.get("transformer")
    starts = np.array(problem.x0) * np.random.default_rng(0).uniform(0.95, 1.05, (16, 6))
    sol, waits = count_waits(jax.vmap(lambda x: jmm.minimax(problem.fn, x)), starts)
    assert sol.success.all() and waits <= 150
    assert_allclose(sol.value, problem.best, rtol=1e-7)


def test_singular_values_from_eigenvalues():
    matrix = np.random.default_rng(0).normal(size=(4, 6))
    matrix[3] = matrix[0] - matrix[1]
    left, values, right = _svd_by_eigh(matrix)
    assert_allclose(values, np.linalg.svd(matrix, compute_uv=False), atol=1e-14)
    assert_allclose(left @ np.diag(values) @ right, matrix, atol=1e-14)
    assert_allclose(right[:3] @ right[:3].T, np.eye(3), atol=1e-14)


def test_the_choice_by_platform_keeps_a_named_axis():
    def shifted(x):
        return x + jax.lax.psum(x, "lane") + jax.lax.axis_index("lane").astype(x.dtype)

    batch = jax.vmap(lambda x: by_platform(shifted, lambda x: -shifted(x), x), axis_name="lane")
    assert_allclose(jax.jit(batch)(jnp.array([1.0, 2.0])), [4, 6])
    assert_allclose(count_waits(batch, jnp.array([1.0, 2.0]))[0], [-4, -6])
