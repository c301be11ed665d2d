"""The arguments of `minimax` and the fields of `Solution`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxminimax as jmm

CENTRES = np.array([[0.0, 0.0], [2.0, 0.0], [1.0, 3.0]])


def distances(x, centres=CENTRES):
    """The smallest circle around `CENTRES` is their circumcircle, centred at (1, 4/3)."""
    return jnp.sum((x[None, :] - centres) ** 2, axis=1)


def test_pytrees_everywhere():
    def fn(x, settings):
        assert settings["name"] == "text is compiled in"
        return {"near": (x["a"] - settings["target"]) ** 2, "far": [jnp.sum(x["b"] ** 2)]}, x["b"].T

    sol = jmm.minimax(
        fn,
        {"a": 0, "b": np.ones((1, 2)), "c": [1, 2]},
        args=({"target": 9.0, "name": "text is compiled in"},),
        bounds=({"a": None, "b": 0.5, "c": [3, None]}, {"a": 7, "b": None, "c": 5}),
        ineq=lambda x, _: {"cap": x["c"] - 4},
        eq=lambda x, _: (x["b"][0, 0] - 3,),
        has_aux=True,
    ).raise_on_failure()
    assert_allclose(sol.value, 9.25)
    assert_allclose(sol.aux, [[3], [0.5]])
    assert_allclose([sol.weights["near"], sol.weights["far"][0]], [0, 1], atol=1e-15)
    assert_allclose(sol.eq_multipliers, [-6])
    assert_allclose(sol.bound_multipliers["b"], [[0, -1]])
    assert_array_equal(sol.ineq_multipliers["cap"], [0, 0])
    assert sol.x["c"][0] >= 3
    assert sol.values["near"].shape == sol.x["a"].shape == ()


def test_absolute_mask_and_signed_weights():
    sol = jmm.minimax(
        lambda x: jnp.stack([x - 4, x - 100, 2 * x - 2]), 0, absolute=[True, False, False]
    )
    assert_allclose([sol.x, sol.value], [2, 2])
    assert_allclose(sol.values, [-2, -98, 2])
    assert_allclose(sol.weights, [-2 / 3, 0, 1 / 3])


def test_history():
    sol = jmm.minimax(distances, [5.0, 5.0], history=True, max_steps=30)
    history, steps = sol.history, int(sol.steps)
    assert history.x.shape == (31, 2)
    assert_array_equal(history.x[0], [5, 5])
    assert_array_equal(history.x[steps:], np.tile(sol.x, (31 - steps, 1)))
    assert_allclose(history.value, [distances(x).max() for x in history.x])
    assert history.step_size[0] == 0
    assert np.all(history.step_size[1 : steps + 1] > 0)
    assert history.evaluations[0] == 1
    assert np.all(np.diff(history.evaluations[: steps + 1]) > 0)


def test_evaluations_counts_the_points_that_fn_sees():
    seen = set()

    def fn(x):
        jax.debug.callback(lambda x: seen.add(tuple(x.tolist())), x)
        return jnp.exp(distances(x))

    sol = jmm.minimax(fn, [2.0, 2.0]).raise_on_failure()
    jax.effects_barrier()
    assert sol.evaluations == len(seen)


def test_max_steps_and_the_words_for_it():
    sol = jmm.minimax(distances, [50.0, 5.0], max_steps=1)
    assert (sol.status, sol.steps, sol.success) == (jmm.Status.MAX_STEPS, 1, False)
    assert sol.value < distances(jnp.array([50.0, 5.0])).max()
    assert "max_steps" in str(sol)
    with pytest.raises(RuntimeError, match="max_steps"):
        sol.raise_on_failure()
    assert_array_equal(jmm.minimax(distances, [50.0, 5.0], max_steps=0).x, [50, 5])


def test_warm_start_saves_steps_under_scan():
    problem = jmm.problems.get("charalambous_conn_4")

    def fn(x, shift):
        return problem.fn(x) + shift * x[0]

    def follow(last, shift):
        warm = jmm.minimax(fn, last.x, args=(shift,), warm_start=last)
        return warm, warm

    shifts = jnp.array([0.01, 0.02, 0.03])
    first = jmm.minimax(fn, problem.x0, args=(0.0,))
    warm = jax.lax.scan(follow, first, shifts)[1].raise_on_failure()
    cold = jmm.minimax(fn, warm.x[1], args=(0.03,))
    assert_allclose(warm.value[2], cold.value, rtol=1e-12)
    assert warm.steps[2] < cold.steps


def test_repeated_calls_trace_once():
    traces = []

    def fn(x, shift):
        traces.append(None)
        return distances(x - shift)

    for shift in range(100):
        solver, limit = jmm.SQP(dual=jmm.ActiveSet()), 200.0 + shift
        sol = jmm.minimax(fn, [0.0, 0.0], args=(float(shift),), bounds=(-1.0, limit), solver=solver)
        assert_allclose(sol.x - shift, [1, 4 / 3], atol=1e-7)
    assert len(traces) == 1


def test_callable_objects_and_closed_over_tracers():
    @dataclasses.dataclass
    class Unhashable:
        index: jax.Array
        scale: jax.Array

        def __call__(self, x):
            return (x - self.scale * jnp.arange(3.0)[self.index]) ** 2

    solve = jax.vmap(lambda index, scale: jmm.minimax(Unhashable(index, scale), 0.5).x)
    assert_allclose(jax.jit(solve)(jnp.array([1, 2]), jnp.array([3.0, 5.0])), [3, 10])


def simulator():
    """`distances` behind host callbacks, with nothing but a reverse rule."""

    def on_host(function, shape, *arguments):
        return jax.pure_callback(function, jax.ShapeDtypeStruct(shape, float), *arguments)

    @jax.custom_vjp
    def simulate(x):
        return on_host(lambda x: np.sum((np.asarray(x) - CENTRES) ** 2, axis=1), (3,), x)

    def adjoint(x, w):
        return (on_host(lambda x, w: 2 * np.asarray(w) @ (np.asarray(x) - CENTRES), (2,), x, w),)

    simulate.defvjp(lambda x: (simulate(x), x), adjoint)
    return simulate


def test_a_function_with_only_a_reverse_rule():
    simulate = simulator()

    def solve(scale):
        return jmm.minimax(lambda x: scale * simulate(x), [5.0, 5.0])

    assert_allclose(solve(1.0).raise_on_failure().x, [1, 4 / 3], atol=1e-8)
    assert_allclose(jax.grad(lambda scale: solve(scale).value)(2.0), 25 / 9)


def test_a_function_with_only_a_forward_rule():
    def fn(x, a):
        moved = jax.lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1] - a), (0, x))[1]
        return moved @ moved

    def solve(a):
        return jmm.minimax(fn, [1.0, 2.0], args=(a,)).x

    assert_allclose(jax.jit(lambda a: jax.jvp(solve, (a,), (1.0,)))(2.0), [[6, 6], [3, 3]])


def test_without_x64_the_default_is_float32():
    with jax.enable_x64(False):
        sol = jmm.minimax(distances, [5, 5], args=(CENTRES.copy(),)).raise_on_failure()
        assert sol.x.dtype == np.float32
        assert_allclose(sol.x, [1, 4 / 3], atol=1e-5)


def test_stepping_by_hand_takes_the_steps_of_minimax(tmp_path):
    whole = jmm.minimax(distances, [5.0, 5.0], history=True, max_steps=30)
    stepper = jmm.Stepper(distances)
    state = stepper.init([5.0, 5.0])
    assert stepper.solution(state).status == jmm.Status.MAX_STEPS
    while not state.done:
        assert_allclose(state.x, whole.history.x[state.steps], atol=1e-10)
        leaves, structure = jax.tree.flatten(state)
        np.savez(tmp_path / "state.npz", *leaves)
        with np.load(tmp_path / "state.npz") as saved:
            state = stepper.step(structure.unflatten(saved.values()))
    assert stepper.solution(stepper.step(state)).raise_on_failure().steps == whole.steps


def test_progress_bar(capsys):
    def solve(x, progress):
        return jmm.minimax(distances, x, progress=progress).steps

    steps = jax.jit(solve, static_argnums=1)(jnp.array([5.0, 5.0]), True)
    jax.effects_barrier()
    assert f" {steps}/" in capsys.readouterr().err
    assert "callback" not in str(jax.make_jaxpr(lambda x: solve(x, False))(jnp.ones(2)))


def test_only_the_solver_asks_for_full_precision(monkeypatch):
    monkeypatch.setenv("JAXMINIMAX_KERNELS", "0")  # They would hide the products.

    def lowered(fn):
        text = jax.jit(lambda x: jmm.minimax(fn, x).x).lower(jnp.ones(2, "float32")).as_text()
        return [line for line in text.splitlines() if "dot_general" in line]

    assert all("HIGHEST" in line for line in lowered(lambda x: jnp.stack([x[0], x[1] ** 2])))
    assert not all("HIGHEST" in line for line in lowered(lambda x: x @ x))
