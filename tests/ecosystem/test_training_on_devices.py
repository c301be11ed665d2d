"""`training` on a batch or a model that is divided among devices, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.ecosystem.training_on_devices import GROUPS, INPUTS, SLOPE
from tests.support import scenes

MESHES = ["Explicit", "Explicit, set", "Auto"]


@pytest.fixture(scope="module")
def found():
    return scenes.run("tests.ecosystem.training_on_devices")


@pytest.mark.parametrize("way", [*MESHES, "shard_map", "unchecked", "pmap", "vmap", "outside"])
def test_means_and_gradients_are_those_of_the_whole_batch(found, way):
    parts = [INPUTS[group == GROUPS].astype(float) for group in range(3)]
    gradients = [2 * (part @ SLOPE) @ part / len(part) for part in parts]
    expected = {
        "means": [*(np.mean((part @ SLOPE) ** 2) for part in parts), -np.inf],
        "jacobian": [*gradients, np.zeros(4)],
        "gradient": np.mean(gradients, axis=0),
    }
    for name, value in found["batches"][way].items():
        assert_allclose(value, np.broadcast_to(expected[name], np.shape(value)), rtol=1e-5)


@pytest.mark.parametrize("way", [*MESHES, "shard_map"])
def test_both_transformations_update_a_divided_model(found, way):
    assert_allclose(found["models"][way]["update"], [0.75, 0.25, 0, 0], rtol=1e-5)
    shares = np.array([np.e, 1]) / (np.e + 1) / 2
    assert_allclose(found["models"][way]["weights"], [*shares, 0.25, 0.25], rtol=1e-5)
