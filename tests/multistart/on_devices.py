"""Run by test_devices.py in a process of its own: `on_devices.py SCENE [port rank]`.

Prints JSON.
"""

import contextlib
import json
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxminimax as jmm
from tests.multistart.test_multistart import STARTS, wells

CENTRES = np.random.default_rng(0).normal(size=(12, 5))


def _mesh(kind):
    return jax.make_mesh((jax.device_count(),), ("any name",), (kind,))


def _multistart(mesh, context):
    def solve(tilt):
        result = jmm.multistart(wells, STARTS, args=(tilt,), mesh=mesh)
        return result.best.value, result.solutions

    with context:
        slope, solutions = jax.jit(jax.grad(solve, has_aux=True))(0.25)
    return {"slope": slope, "x": solutions.x, "status": solutions.status, "devices": mesh.size}


def mesh_set(kind):
    jax.config.update("jax_num_cpu_devices", 3)
    mesh = _mesh(AxisType[kind])
    return _multistart(mesh, jax.set_mesh(mesh))


def one_of_two_hosts(port, rank):
    jax.config.update("jax_num_cpu_devices", 2)
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
    return _multistart(_mesh(AxisType.Explicit), contextlib.nullcontext())


def divided_or_not():
    """The middle of all the centres and of each row of them, on one device and on three."""
    jax.config.update("jax_num_cpu_devices", 3)

    def middle(centres):
        return jmm.minimax(lambda x, c: (x - c) ** 2, 0.0, args=(centres,)).x

    sharding = NamedSharding(_mesh(AxisType.Auto), PartitionSpec("any name"))
    placed = {"whole": jnp.asarray(CENTRES), "divided": jax.device_put(CENTRES, sharding)}
    both, found = jax.jit(lambda c: (middle(c.ravel()), jax.vmap(middle)(c))), {}
    for name, centres in placed.items():
        found[f"{name} has kernels"] = "@jaxminimax_" in both.lower(centres).as_text()
        found[f"{name} all"], found[f"{name} rows"] = both(centres)
    exported = jax.export.export(both)(placed["whole"])
    found["exported all"], found["exported rows"] = exported.call(placed["divided"])
    return found


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    found = globals()[sys.argv[1]](*sys.argv[2:])
    print(json.dumps({name: np.asarray(value).tolist() for name, value in found.items()}))
