"""Solves on a mesh and in exports with symbolic sizes, in float32, against closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import jaxminimax as jmm
from jaxminimax._kernels import kernels_are_on
from tests.ecosystem.sharded_solves import POINTS, SHARED, START, distances
from tests.support import scenes
from tests.support.defaults import jax_defaults  # noqa: F401

WITH_KERNELS = ("explicit", "shard_map", "sharded_data", "symbolic_batch", "symbolic_data")
WITHOUT_KERNELS = ("semi_infinite", "stepper", "multistart", "psum")
MEAN = POINTS.mean(axis=0)


@functools.cache
def _results(group):
    return scenes.run("tests.ecosystem.sharded_solves", *group, kernels=group is WITH_KERNELS)


def checked(scene, points):
    """The scene's results, after a comparison with the middles of `points` and the shared one."""
    found = _results(WITH_KERNELS if scene in WITH_KERNELS else WITHOUT_KERNELS)[scene]
    assert np.all(found["success"])
    assert_allclose(found["x"], (points + SHARED) / 2, atol=1e-4)
    return found


@pytest.mark.parametrize("scene", ["explicit", "shard_map", "symbolic_batch"])
def test_a_shared_input_gets_the_gradients_of_all_lanes(scene):
    own, shared = checked(scene, POINTS)["gradients"]
    assert_allclose(own, np.full_like(POINTS, 0.5), atol=1e-4)
    assert_allclose(shared, [len(POINTS) / 2] * 2, atol=1e-3)


def test_a_continuum_whose_domain_varies_between_devices():
    found = scenes.run("tests.ecosystem.sharded_solves", "continuum", kernels=False)["continuum"]
    assert np.all(found["success"]) and found["traffic"] == 0
    assert_allclose(found["x"], (POINTS + SHARED) / 2, atol=1e-4)
    assert_allclose(found["gradients"][0], np.full_like(POINTS, 0.5), atol=1e-4)
    assert_allclose(found["gradients"][1], [len(POINTS) / 2] * 2, atol=1e-3)


def test_the_gradient_of_a_solve_that_devices_share():
    own, shared = checked("psum", MEAN)["gradients"]  # Of |MEAN - SHARED|^2 / 4.
    assert_allclose(own, np.tile((MEAN - SHARED) / 2 / len(POINTS), (len(POINTS), 1)), atol=1e-4)
    assert_allclose(shared, (SHARED - MEAN) / 2, atol=1e-4)


@pytest.mark.parametrize(
    "scene", ["explicit", "shard_map", "semi_infinite", "stepper", "multistart"]
)
def test_each_device_solves_its_own_lanes(scene, monkeypatch):
    found = checked(scene, POINTS)
    assert found["traffic"] == 0 and found["is divided"]
    monkeypatch.delenv("JAXMINIMAX_KERNELS", raising=False)
    assert found["has kernels"] == (scene in WITH_KERNELS and kernels_are_on())


@pytest.mark.parametrize("scene", ["sharded_data", "psum"])
def test_devices_share_the_data_of_one_solve(scene):
    assert checked(scene, MEAN)["traffic"] > 0


def test_devices_with_solves_of_their_own_must_not_communicate():
    def solve(point):
        return jmm.minimax(lambda x: distances(x, point, jax.lax.psum(x * point, "a")), START).x

    mesh = jax.make_mesh((1,), ("a",))
    with jax.set_mesh(mesh), pytest.raises(ValueError, match="Communicate before the solve"):
        jax.jit(jax.shard_map(solve, out_specs=P("a")))(jax.device_put(SHARED, P("a")))


def test_an_export_takes_data_of_any_size():
    assert np.shape(checked("symbolic_data", MEAN)["x"]) == START.shape


@pytest.mark.parametrize(
    "solve",
    [
        lambda data: jmm.minimax(lambda x: jnp.sum(x**2), data),
        lambda data: jmm.minimax(lambda x: (x - data) ** 2, 0.0),
        lambda data: jmm.minimax(jnp.square, 0.0, ineq=lambda x: data - x),
        lambda data: jmm.Stepper(lambda x: (x - data) ** 2).init(0.0),
        lambda data: jmm.multistart(jnp.square, data),
        lambda data: jmm.semi_infinite(lambda x, y: (x - y * data) ** 2, 0.0, (0.0, 1.0)),
    ],
)
def test_the_sizes_of_the_problem_itself_cannot_be_symbolic(solve):
    data = jax.ShapeDtypeStruct(jax.export.symbolic_shape("size"), np.float32)
    with pytest.raises(ValueError, match="cannot be symbolic"):
        jax.export.export(jax.jit(solve))(data)
