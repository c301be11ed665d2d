"""A batch on an accelerator: its waits for the host, and its speed on the default device.

`python -m benchmarks.accelerator` counts the waits on any machine. With a GPU, add `--time`.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import jaxminimax as jmm
from benchmarks.report import markdown
from benchmarks.timing import warm
from tests.support.waits import count_waits

SOLVERS = {"Default": None, "`SQP()`": jmm.SQP()}
TRANSFORMER = jmm.problems.get("transformer")


def starts(count, spread):
    """Normal about the published start, with a deviation of `spread * max(|x0|, 1)`."""
    x0 = np.array(TRANSFORMER.x0)
    return x0 + spread * np.maximum(abs(x0), 1) * np.random.default_rng(0).normal(size=(count, 6))


def transformers(solver):
    return jax.vmap(lambda x0: jmm.minimax(TRANSFORMER.fn, x0, solver=solver))


def layers(solver):
    def loss(a, b):
        x0 = jnp.zeros(a.shape[1])
        return jnp.sum(jmm.minimax(lambda x: a @ x - b, x0, absolute=True, solver=solver).x)

    return jax.vmap(jax.grad(loss))


def waits(lanes, spread):
    rows = []
    for name, solver in SOLVERS.items():
        sol, count = count_waits(transformers(solver), starts(lanes, spread))
        best = np.sum(sol.success & (sol.value < TRANSFORMER.best + 1e-5))
        steps = f"{sol.steps.mean():.0f}, {sol.steps.max()}"
        rows.append([name, count, steps, int(sol.success.sum()), int(best)])
    return markdown(["Solver", "Waits", "Steps: mean, most", "Successes", "At the best"], rows)


def times(lanes, spread):
    rng = np.random.default_rng(0)
    data = jax.device_put((rng.normal(size=(lanes, 200, 50)), rng.normal(size=(lanes, 200))))
    work = {"Transformer": (transformers, [starts(lanes, spread)]), "Layer, n = 50": (layers, data)}
    rows = [
        [name, *(f"{warm(jax.jit(batch(s)), *inputs)[1] / lanes:.3g}" for s in SOLVERS.values())]
        for name, (batch, inputs) in work.items()
    ]
    return markdown([f"Seconds a lane on {jax.devices()[0].device_kind}", *SOLVERS], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lanes", type=int, default=1024)
    parser.add_argument("--spread", type=float, default=0.05)
    parser.add_argument("--float32", action="store_true")
    parser.add_argument("--time", action="store_true", help="time the batches instead")
    flags = parser.parse_args()
    jax.config.update("jax_enable_x64", not flags.float32)
    print((times if flags.time else waits)(flags.lanes, flags.spread))


if __name__ == "__main__":
    main()
