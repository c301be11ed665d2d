"""Run by test_sharded_solves.py on four devices: `sharded_solves.py SCENE ...`. Prints JSON.

Every solve finds the point midway between its own `point` and one that all share.
"""

import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

import jaxminimax as jmm
from tests.support.scenes import report

POINTS = np.random.default_rng(0).normal(size=(8, 2)).astype(np.float32)
SHARED = np.array([3, -2], np.float32)
START = np.zeros(2, np.float32)
COLLECTIVE = r" (?:all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter)[-\w]*\("


def distances(x, point, shared):
    return jnp.stack([jnp.sum((x - point) ** 2), jnp.sum((x - shared) ** 2)])


def by_minimax(point, shared):
    return jmm.minimax(distances, START, args=(point, shared))


@jax.custom_vjp
def square(x):
    return x * x


square.defvjp(lambda x: (x * x, x), lambda x, cotangent: (2 * x * cotangent,))


def by_closure(point, shared):
    """With a loop and a custom rule, whose types are fixed when the function is traced."""

    def fn(x):
        return lax.map(lambda end: jnp.sum(square(x - end)), jnp.stack([point, shared]))

    return jmm.goal_attain(fn, START, 0.0, 1.0)


def by_stepper(point, shared):
    stepper = jmm.Stepper(distances, args=(point, shared))
    end = lax.while_loop(lambda state: ~state.done, stepper.step, stepper.init(START))
    return stepper.solution(end)


def by_multistart(point, shared):
    return jmm.multistart(distances, np.eye(2), args=(point, shared)).best


def by_semi_infinite(point, shared):
    def fn(x, y):
        return jnp.sum((x - point - y * (shared - point)) ** 2)

    return jmm.semi_infinite(fn, START, (0.0, 1.0), cells=3)


def by_continuum(point, shared):
    """The least ball around a segment, whose far end is an end of the domain."""
    length = jnp.linalg.norm(point - shared)

    def outside(x, y):
        return jnp.sum((x[:2] - shared - y * (point - shared) / length) ** 2) - x[2]

    ineq = [jmm.Continuum(outside, (0.0, length), cells=3), lambda x: -x[2]]
    sol = jmm.minimax(lambda x: x[2], np.zeros(3, np.float32), ineq=ineq)
    return sol._replace(x=sol.x[:2])


def of_the_mean(points, shared, mean=lambda part: part):
    """One solve, for the mean of the points, whose function reads them all."""

    def fn(x):
        slope = mean(jnp.mean(jnp.sum(points * x[None, :], axis=1)))
        centre = mean(jnp.mean(points, axis=0))
        return [x @ x - 2 * slope + centre @ centre, jnp.sum((x - shared) ** 2)]

    return jmm.minimax(fn, START)


def each(solve):
    return jax.vmap(solve, (0, None))


def values(solve):
    def run(points, shared):
        sol = solve(points, shared)
        return {"x": sol.x, "success": sol.success}

    return run


def with_gradients(solve, field):
    def total(points, shared):
        sol = solve(points, shared)
        return jnp.sum(getattr(sol, field)), {"x": sol.x, "success": sol.success}

    def run(points, shared):
        gradients, found = jax.grad(total, (0, 1), has_aux=True)(points, shared)
        return found | {"gradients": gradients}

    return run


def on_four_devices(function):
    """The results, and how many collectives the compiled program has outside its top level."""
    points = jax.device_put(POINTS, NamedSharding(mesh(), P("batch")))
    lowered = jax.jit(function).lower(points, SHARED)
    compiled = lowered.compile()
    inner = re.sub(r"^ENTRY .*?^}", "", compiled.as_text(), flags=re.DOTALL | re.MULTILINE)
    found = compiled(points, SHARED)
    return found | {
        "traffic": len(re.findall(COLLECTIVE, inner)),
        "has kernels": "@jaxminimax_" in lowered.as_text(),
        "is divided": not found["x"].sharding.is_fully_replicated,
    }


def mesh():
    return jax.make_mesh((4,), ("batch",))


def mapped(function, out_specs):
    return jax.shard_map(function, mesh=mesh(), in_specs=(P("batch"), P()), out_specs=out_specs)


def exported(function):
    points = jax.ShapeDtypeStruct(jax.export.symbolic_shape("size, 2"), np.float32)
    return jax.export.export(jax.jit(function))(points, SHARED).call(POINTS, SHARED)


def explicit():
    return on_four_devices(with_gradients(each(by_minimax), "x"))


def shard_map():
    return on_four_devices(with_gradients(mapped(each(by_closure), P("batch")), "x"))


def semi_infinite():
    with jax.set_mesh(mesh()):
        return on_four_devices(values(each(by_semi_infinite)))


def continuum():
    return on_four_devices(with_gradients(mapped(each(by_continuum), P("batch")), "x"))


def stepper():
    return on_four_devices(values(mapped(each(by_stepper), P("batch"))))


def multistart():
    with jax.set_mesh(mesh()):
        return on_four_devices(values(each(by_multistart)))


def sharded_data():
    return on_four_devices(values(of_the_mean))


def psum():
    def solve(points, shared):
        return of_the_mean(points, shared, lambda part: lax.pmean(part, "batch"))

    return on_four_devices(with_gradients(mapped(solve, P()), "value"))


def symbolic_batch():
    return exported(with_gradients(each(by_minimax), "x"))


def symbolic_data():
    return exported(values(of_the_mean))


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 4)
    report({scene: globals()[scene]() for scene in sys.argv[1:]})
