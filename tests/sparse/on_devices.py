"""Run in a process of its own, with two devices: a sparse problem in a sharded batch."""

import json

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec

import jaxminimax as jmm

N = 12_000  # Too many for the dense way.
BEFORE = np.roll(np.arange(N), 1)


def mean_root(a):
    """Each variable is `a`, so its derivative is one."""

    def residuals(x):
        mapped = lax.map(lambda pair: 3 * pair, x.reshape(-1, 2)).ravel()
        return mapped - jnp.linspace(0, 1, N) * (x[BEFORE] - x) - 3 * a

    return jnp.mean(jmm.minimax(residuals, jnp.zeros(N), absolute=True).x)


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 2)
    mesh, lanes = jax.make_mesh((2,), ("lanes",)), PartitionSpec("lanes")
    batch = jax.device_put(jnp.array([1.0, 2.0]), NamedSharding(mesh, lanes))
    slopes = jax.grad(lambda batch: jnp.sum(jax.vmap(mean_root)(batch)))
    by_device = jax.shard_map(slopes, mesh=mesh, in_specs=lanes, out_specs=lanes)
    print(json.dumps([jax.jit(function)(batch).tolist() for function in (slopes, by_device)]))
