"""The solves behind the stored fixtures, in public names only, so that any release can run them.

`python -m tests.storage.samples DIRECTORY` writes a set. A set is written once, by the release
that introduces its format, and never again.
"""

import operator
import pickle
import sys
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxminimax as jmm

CENTRES = np.array([[0.0, 0.0], [2.0, 0.0], [1.0, 3.0]])
MATRICES = np.stack([np.eye(2)] * 3)
START = np.array([5.0, 5.0])
TREE_START = {"a": np.float32(5), "b": np.float32([5])}
STEPS = 1  # Taken before a state is saved.


def distances(x):
    """Their maximum is least at the centre (1, 4/3) of the circumcircle, where it is 25/9."""
    return jnp.sum((x[None, :] - CENTRES.astype(x.dtype)) ** 2, axis=1)


def of_tree(x):
    return distances(jnp.append(x["a"], x["b"]))


def left(x):
    """With `left(x) <= 0`, the least maximum is at (1/2, 7/6), where it is 65/18."""
    return x[0] - 0.5


def with_aux(x):
    return distances(x), {"sum": jnp.sum(x)}


def wells(x):
    return (x**2 - 1) ** 2


def line_error(x, y):
    """The best line through y^2 on [0, 1] is y - 1/8."""
    return y**2 - x[0] - x[1] * y


def solvers():
    return [
        jmm.SQP(),
        jmm.SQP("exact", jmm.ProjectedGradient(20)),
        jmm.LimitedMemory(),
        jmm.MaynePolak(),
        jmm.GQP(order=1),
        jmm.GQP(order=2),
        jmm.PolakMayneTrahan(),
        jmm.Newton("reduced"),
        jmm.Han(),
        jmm.VariableMetric(MATRICES),
        jmm.Pshenichnyi(2.0, "exact", near_active=50.0),
        jmm.Barrier(MATRICES),
        jmm.CharalambousConn(),
    ]


def solution():
    options = {"ineq": left, "bounds": (-9, 9), "has_aux": True, "history": True, "max_steps": 20}
    return jmm.minimax(with_aux, START, **options)


def steppers():
    """A stepper and its start, for each kind of state."""
    return {
        "sqp": (jmm.Stepper(distances, ineq=left, history=True, max_steps=20), START),
        "tree": (jmm.Stepper(of_tree), TREE_START),
        "limited_memory": (jmm.Stepper(distances, solver=jmm.LimitedMemory()), START),
        "mayne_polak": (jmm.Stepper(distances, solver=jmm.MaynePolak()), START),
        "gqp": (jmm.Stepper(distances, solver=jmm.GQP(order=2)), START),
        "barrier": (jmm.Stepper(distances, solver=jmm.Barrier()), START),
        "charalambous_conn": (jmm.Stepper(distances, solver=jmm.CharalambousConn()), START),
    }


def optimisers():
    return {
        "minimax_direction": jmm.training.minimax_direction(1.0, num_losses=2),
        "group_weights": jmm.training.group_weights(1.0, num_groups=2),
    }


def updated(optimiser, state):
    return optimiser.update(jnp.eye(2), state, values=jnp.array([1.5, 1.0]))[1]


def write_checkpoints(directory):
    """These exist from format 2 on."""
    for name, (stepper, start) in steppers().items():
        stepper.save(directory / f"checkpoint_{name}.npz", stepper.step(stepper.init(start)))
    stepper = jmm.Stepper(distances, solver=jmm.InteriorPoint())
    stepper.save(directory / "checkpoint_interior_point.npz", stepper.step(stepper.init(START)))


def write(directory):
    def save_leaves(name, tree):
        np.savez_compressed(directory / f"{name}.npz", *jax.tree.leaves(tree))

    def save_pickle(name, value):
        (directory / f"{name}.pickle").write_bytes(pickle.dumps(value))

    directory.mkdir()
    many = jmm.multistart(wells, jnp.array([-1.5, 0.9, 1.2]))
    results = {
        "minimax": solution(),
        "goal_attain": jmm.goal_attain(lambda x: [x, -x], 0.0, [1, -3], [1, 1]),
        "semi_infinite": jmm.semi_infinite(line_error, [0, 0], (0, 1), absolute=True, cells=5),
        "multistart": many,
        "minima": many.minima(),
        "status": jmm.Status.STALLED,
    }
    save_pickle("results", results)
    save_pickle("solvers", solvers())
    save_leaves("solution", results["minimax"])

    states = {}
    for name, (stepper, start) in steppers().items():
        states[name] = stepper.init(start)
        for _ in range(STEPS):
            states[name] = stepper.step(states[name])
    stepper, states["finished"] = steppers()["sqp"][0], states["sqp"]
    while not states["finished"].done:
        states["finished"] = stepper.step(states["finished"])
    for name, state in states.items():
        save_leaves(f"stepper_{name}", state)
    save_pickle("stepper_states", states)
    write_checkpoints(directory)
    save_pickle("stepper", jmm.Stepper(partial(operator.neg), bounds=(None, 1.0), solver=jmm.SQP()))

    states = {name: updated(item, item.init(jnp.zeros(2))) for name, item in optimisers().items()}
    for name, state in states.items():
        save_leaves(name, state)
    save_pickle("optax_states", states)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    write(Path(sys.argv[1]))
