"""Run by test_training_on_devices.py in a process of its own, with four devices. Prints JSON."""

import contextlib
import functools
import json

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

from jaxminimax import training

# Row `i` goes to device `i`. The groups are uneven, only one device has group 2, and none group 3.
GROUPS = np.repeat([0, 1, 0, 1, 2, -1], [150, 30, 100, 5, 15, 20]).reshape(4, 80)
INPUTS = np.random.default_rng(0).random((4, 80, 4), np.float32)
SLOPE = np.array([1, -2, 3, 0.5], np.float32)
WEIGHTS = training.group_weights(1.0, 4)
DIRECTION = training.minimax_direction(1.0, 4)


def losses(slope, inputs, groups, axis_name=None):
    return training.group_losses(jnp.sum(inputs * slope, -1) ** 2, groups, 4, axis_name=axis_name)


def derivatives(slope, inputs, groups, axis_name=None):
    """The means, their gradients, and the gradient of their weighted mean."""
    means = functools.partial(losses, inputs=inputs, groups=groups, axis_name=axis_name)
    gradient = jax.grad(lambda slope: WEIGHTS.init(slope).weighted_loss(means(slope)))
    return {
        "means": means(slope),
        "jacobian": jax.jacrev(means)(slope),
        "gradient": gradient(slope),
    }


def averaged(*arguments):
    return lax.pmean(derivatives(*arguments, axis_name="a"), "a")


def meshes():
    for kind, is_set in [("Explicit", False), ("Explicit", True), ("Auto", False)]:
        mesh = jax.make_mesh((2, 2), ("a", "b"), (AxisType[kind],) * 2)
        with jax.set_mesh(mesh) if is_set else contextlib.nullcontext():
            yield f"{kind}, set" if is_set else kind, mesh


def put(array, mesh, *spec):
    return jax.device_put(array, NamedSharding(mesh, P(*spec)))


def batches():
    found = {}
    for name, mesh in meshes():
        # The groups are not placed, or are divided in another way than the inputs.
        groups = put(GROUPS, mesh, "a") if name.endswith("set") else GROUPS
        found[name] = jax.jit(derivatives)(SLOPE, put(INPUTS, mesh, "a", "b"), groups)
    mesh = jax.make_mesh((4,), ("a",))
    specs = {"mesh": mesh, "in_specs": (P(), P("a"), P("a")), "out_specs": P()}
    batch = SLOPE, put(INPUTS, mesh, "a"), put(GROUPS, mesh, "a")
    inside = functools.partial(derivatives, axis_name="a")
    found["shard_map"] = jax.jit(jax.shard_map(inside, **specs))(*batch)
    found["unchecked"] = jax.jit(jax.shard_map(averaged, **specs, check_vma=False))(*batch)
    axes = {"axis_name": "a", "in_axes": (None, 0, 0)}
    found["pmap"] = jax.pmap(averaged, **axes)(SLOPE, INPUTS, GROUPS)
    found["vmap"] = jax.jit(jax.vmap(averaged, **axes))(SLOPE, INPUTS, GROUPS)
    means = jax.shard_map(functools.partial(losses, axis_name="a"), **specs)
    found["outside"] = {"jacobian": jax.jit(jax.jacrev(means))(*batch)}
    return found


def steps(gradients, values):
    """Two updates by each transformation, whose states must keep their types under `scan`."""
    optimiser = optax.chain(WEIGHTS, DIRECTION)

    def step(state, _):
        return optimiser.update(gradients, state, values=values)[::-1]

    (weights, _), updates = lax.scan(step, optimiser.init(gradients), length=2)
    return {"update": updates[1], "weights": weights.weights}


def models():
    gradients, found = np.eye(4, dtype=np.float32), {}
    values = np.array([1.5, 1, -np.inf, -np.inf], np.float32)
    for name, mesh in meshes():
        found[name] = jax.jit(steps)(put(gradients, mesh, "a", "b"), put(values, mesh, "a"))
    mapped = jax.shard_map(steps, mesh=jax.make_mesh((4,), ("a",)), in_specs=P(), out_specs=P())
    found["shard_map"] = jax.jit(mapped)(gradients, values)
    return found


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 4)
    results = {"batches": batches(), "models": models()}
    print(json.dumps(jax.tree.map(lambda array: np.asarray(array).tolist(), results)))
