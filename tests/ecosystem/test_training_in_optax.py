"""The transformations with Optax's wrappers: what is refused, and that the advice works."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxminimax import training
from tests.support.defaults import jax_defaults  # noqa: F401

DIRECTION, SGD = training.minimax_direction(1.0, num_losses=2), optax.sgd(1.0)
PARAMS = {"body": np.zeros(2, np.float32), "head": np.zeros(2, np.float32)}
# With gradients that are orthogonal and of squared length `s`, the weights are 1/2 +- 1 / (4 s).
GRADIENTS = {"body": np.eye(2, dtype=np.float32), "head": np.eye(2, dtype=np.float32)}
VALUES = np.array([1.5, 1.0], np.float32)
WEIGHTS = np.array([5, 3]) / 8
FROZEN, LABELS = {"body": True, "head": False}, {"body": "slow", "head": "fast"}
WRAPPERS = {
    "masked": lambda inner: optax.masked(inner, FROZEN),
    "selective_transform": lambda inner: optax.selective_transform(inner, freeze_mask=FROZEN),
    "partition": lambda inner: optax.partition({"slow": inner, "fast": inner}, LABELS),
    "MultiSteps": lambda inner: optax.MultiSteps(inner, 2),
    "apply_if_finite": lambda inner: optax.apply_if_finite(inner, 3),
    "conditionally_mask": lambda inner: optax.conditionally_mask(inner, lambda step: step > 0),
    "conditionally_transform": lambda inner: optax.conditionally_transform(inner, jnp.isfinite),
}


@pytest.mark.parametrize("params", [PARAMS, None])
@pytest.mark.parametrize("name", WRAPPERS)
def test_a_wrapper_around_the_direction_is_refused(name, params):
    optimiser = WRAPPERS[name](optax.chain(DIRECTION, SGD))
    with pytest.raises(ValueError, match=rf"inside .*`optax\.{name}`.*optax\.chain\("):
        jax.jit(optimiser.update)(GRADIENTS, optimiser.init(PARAMS), params, values=VALUES)


def test_a_function_of_the_users_is_not_taken_for_a_wrapper():
    scope = {"__name__": "optax_user", "update": DIRECTION.update}
    exec("def apply_if_finite(*args, **extra): return update(*args, **extra)", scope)
    jax.eval_shape(scope["apply_if_finite"], GRADIENTS, DIRECTION.init(PARAMS), values=VALUES)


def test_frozen_parameters_have_no_say_in_the_weights():
    selective = optax.selective_transform(SGD, freeze_mask=FROZEN)
    optimiser = optax.chain(optax.freeze(FROZEN), DIRECTION, selective)
    updates, _ = optimiser.update(GRADIENTS, optimiser.init(PARAMS), PARAMS, values=VALUES)
    assert_array_equal(updates["body"], PARAMS["body"], strict=True)
    assert_allclose(updates["head"], [-0.75, -0.25], rtol=1e-6)


def test_the_parts_of_a_partition_share_the_weights():
    parts = optax.partition({"slow": optax.sgd(0.1), "fast": SGD}, LABELS)
    optimiser = optax.chain(DIRECTION, parts)
    updates, _ = optimiser.update(GRADIENTS, optimiser.init(PARAMS), PARAMS, values=VALUES)
    assert_allclose([updates["body"], updates["head"]], [-0.1 * WEIGHTS, -WEIGHTS], rtol=1e-6)


def test_a_broken_step_is_skipped_and_the_others_are_accumulated():
    optimiser = optax.chain(DIRECTION, optax.apply_if_finite(optax.MultiSteps(SGD, 2), 3))
    state, moves = optimiser.init(PARAMS), []
    for values in (VALUES, VALUES * np.nan, np.ones_like(VALUES)):
        updates, state = optimiser.update(GRADIENTS, state, PARAMS, values=values)
        moves.append(updates["head"])
    assert_allclose(moves, [[0, 0], [0, 0], -(WEIGHTS + 0.5) / 2], rtol=1e-6)


def test_group_weights_before_multi_steps_see_every_batch():
    optimiser = optax.chain(training.group_weights(0.1 / 2, 2), optax.MultiSteps(SGD, 2))

    def step(state, values):
        return optimiser.update(PARAMS, state, values=values)[::-1]

    (state, _), _ = jax.lax.scan(step, optimiser.init(PARAMS), jnp.array([[9.0, 1.0], [1.0, 2.0]]))
    expected = np.exp(0.1 * np.array([5, 1.5]))  # One step on the mean losses.
    assert_allclose(state.weights, expected / expected.sum(), rtol=1e-6)


@pytest.mark.parametrize("name", ["masked", "selective_transform", "partition", "apply_if_finite"])
def test_group_weights_can_stand_inside_a_wrapper(name):
    optimiser = WRAPPERS[name](training.group_weights(np.log(9), 2))
    _, state = jax.jit(optimiser.update)(PARAMS, optimiser.init(PARAMS), values=VALUES)
    copies = [leaf for leaf in jax.tree.leaves(state) if leaf.shape == (2,)]
    assert_allclose(np.exp(copies), [[0.75, 0.25]] * (2 if name == "partition" else 1), rtol=1e-6)
