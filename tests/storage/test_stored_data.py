"""What earlier releases stored still opens. `samples.py` gives the closed forms."""

import pathlib
import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxminimax as jmm
from tests.storage import samples

STORED = pathlib.Path(__file__).parent / "format1"
FORMAT_2 = STORED.with_name("format2")
STEPPERS = samples.steppers()


def unpickled(name):
    return pickle.loads((STORED / f"{name}.pickle").read_bytes())


def leaves(name):
    with np.load(STORED / f"{name}.npz") as saved:
        return list(saved.values())


def into(template, name):
    """The stored leaves in the structure of `template`, whose shapes and dtypes they must have."""
    stored, (wanted, structure) = leaves(name), jax.tree.flatten(template)
    assert [(a.shape, a.dtype) for a in stored] == [(a.shape, a.dtype) for a in wanted]
    return jax.tree.unflatten(structure, stored)


def finished(stepper, state):
    while not state.done:
        state = stepper.step(state)
    return stepper.solution(state).raise_on_failure()


def assert_solves(name, sol):
    x, value = ([1 / 2, 7 / 6], 65 / 18) if name in ("sqp", "finished") else ([1, 4 / 3], 25 / 9)
    assert_allclose(np.hstack(jax.tree.leaves(sol.x)), x, rtol=1e-4)
    assert_allclose(sol.value, value, rtol=1e-5)


def test_pickled_results():
    results = unpickled("results")
    assert results["status"] is jmm.Status.STALLED
    assert_allclose(results["goal_attain"].raise_on_failure().x, 2)
    assert isinstance(results["semi_infinite"], jmm.SemiInfiniteSolution)
    assert_allclose(results["semi_infinite"].x, [-1 / 8, 1], atol=1e-7)
    assert isinstance(results["multistart"], jmm.MultistartResult)
    for minima in (results["minima"], results["multistart"].minima()):
        assert_allclose(sorted(minimum.x for minimum in minima), [-1, 1], atol=1e-6)


@pytest.mark.parametrize("kind", ["pickle", "leaves"])
def test_a_solution_is_whole_and_serves_as_a_warm_start(kind):
    template = jax.eval_shape(samples.solution)
    sol = unpickled("results")["minimax"] if kind == "pickle" else into(template, "solution")
    assert jax.tree.structure(sol) == jax.tree.structure(template)
    assert_solves("sqp", sol)
    assert_allclose(sol.aux["sum"], 5 / 3)
    assert_array_equal(sol.history.x[0], samples.START)
    assert str(sol).startswith("Converged")
    options = {"ineq": samples.left, "bounds": (-9, 9)}
    again = jmm.minimax(samples.distances, sol.x, warm_start=sol, **options)
    assert_solves("sqp", again.raise_on_failure())
    assert again.steps <= 1


def test_pickled_solvers():
    assert unpickled("solvers") == samples.solvers()
    assert list(map(hash, unpickled("solvers"))) == list(map(hash, samples.solvers()))


def test_a_pickled_stepper():
    stepper = unpickled("stepper")
    assert finished(stepper, stepper.init(0.0)).x == 1


@pytest.mark.parametrize("name", [*STEPPERS, "finished"])
def test_a_run_goes_on_from_its_leaves_and_from_its_pickle(name):
    stepper, start = STEPPERS.get(name, STEPPERS["sqp"])
    pickled = unpickled("stepper_states")[name]
    restored = stepper.restore(STORED / f"stepper_{name}.npz", start if name == "tree" else None)
    for field in ("x", "value", "violation", "steps", "done"):
        jax.tree.map(assert_allclose, getattr(restored, field), getattr(pickled, field))
    assert restored.done == (name == "finished")
    later = [pickle.loads((FORMAT_2 / "stepper_states.pickle").read_bytes())[name]]
    if name != "finished":
        later.append(stepper.restore(FORMAT_2 / f"checkpoint_{name}.npz"))
    for state in (restored, pickled, *later):
        assert stepper.step(state).steps == (state.steps if state.done else samples.STEPS + 1)
        assert_solves(name, finished(stepper, state))


def test_an_interior_point_run_goes_on():
    stepper = jmm.Stepper(samples.distances, solver=jmm.InteriorPoint())
    state = stepper.restore(FORMAT_2 / "checkpoint_interior_point.npz")
    assert_solves("interior_point", finished(stepper, state))


def test_a_run_keeps_its_history_and_its_curvature():
    stepper, start = STEPPERS["sqp"]
    state = stepper.restore(STORED / "stepper_sqp.npz")
    history = finished(stepper, state).history
    assert_array_equal(history.x[0], start)
    assert_array_equal(history.x[samples.STEPS], state.x)
    stored = unpickled("stepper_states")
    for name in ("sqp", "mayne_polak", "gqp"):
        assert np.any(stored[name]._run.warm_start.metric)


def test_leaves_of_another_problem_or_of_no_state_are_refused():
    with pytest.raises(ValueError, match="another problem"):
        jmm.Stepper(lambda x: 2 * samples.distances(x)).restore(STORED / "stepper_barrier.npz")
    with pytest.raises(ValueError, match="no checkpoint"):
        STEPPERS["sqp"][0].restore(STORED / "solution.npz")
    with pytest.raises(ValueError, match="like=x0"):
        STEPPERS["tree"][0].restore(STORED / "stepper_tree.npz")


@pytest.mark.parametrize("name", samples.optimisers())
def test_optax_states_go_on_as_an_unbroken_run_does(name):
    optimiser = samples.optimisers()[name]
    unbroken = samples.updated(optimiser, optimiser.init(np.zeros(2)))
    for state in (unpickled("optax_states")[name], into(unbroken, name)):
        after = samples.updated(optimiser, state), samples.updated(optimiser, unbroken)
        jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-6), *after)
