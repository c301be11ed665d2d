"""Inputs as other libraries have them, with JAX's default settings."""

import functools
import gc
import subprocess
import sys
import weakref

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import serialization
from numpy.testing import assert_allclose
from scipy.optimize import Bounds

import jaxminimax as jmm
from jaxminimax._api.arguments import SolveSpec
from jaxminimax._api.revision import compiled
from tests.support.defaults import jax_defaults  # noqa: F401

T = np.linspace(-1, 1, 21, dtype=np.float32)


def errors(model):
    return jax.vmap(model)(T) - T**2


def line():
    """A network that is a line. The best one for `t^2` on [-1, 1] is the constant 1/2."""
    return eqx.nn.MLP("scalar", "scalar", 1, 0, jax.nn.tanh, key=jax.random.key(0))


def test_an_equinox_model_is_the_start_and_comes_back_callable():
    model = line()
    upper = jax.tree.map(lambda leaf: 9 + 0 * leaf if eqx.is_array(leaf) else leaf, model)
    sol = jmm.minimax(errors, model, absolute=True, bounds=(-9, upper)).raise_on_failure()
    assert sol.x.activation is jax.nn.tanh
    assert_allclose([sol.value, sol.x(0.3)], 0.5, atol=1e-5)

    restored = serialization.from_bytes(sol, serialization.to_bytes(sol))
    assert isinstance(restored, jmm.Solution) and eqx.tree_equal(restored, sol, typematch=False)
    again = eqx.filter_eval_shape(jmm.minimax, errors, sol.x, absolute=True, warm_start=restored)
    assert again.x.activation is jax.nn.tanh
    with pytest.raises(ValueError, match="`value` has the shape"):
        serialization.from_bytes(sol._replace(value=np.ones(2)), serialization.to_bytes(sol))


def test_a_stepper_carries_what_is_no_number(tmp_path):
    stepper = jmm.Stepper(errors, absolute=True)
    stepper.save(tmp_path / "run.npz", stepper.step(stepper.init(line())))
    state = stepper.restore(tmp_path / "run.npz", like=line())
    while not state.done:
        state = stepper.step(state)
    assert_allclose(stepper.solution(state).x(0.3), 0.5, atol=1e-5)


def test_flax_may_be_imported_later():
    program = """
import sys, numpy, jaxminimax
assert "flax" not in sys.modules
history = jaxminimax.History(*numpy.eye(5))
from flax.serialization import from_bytes, to_bytes
assert from_bytes(history, to_bytes(history)).value[1] == 1
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=120)


def constant(x):
    return 0.0


def box(x0, bounds):
    return SolveSpec.of(constant, bounds=bounds).problem(x0)


@pytest.mark.parametrize(
    ("x0", "bounds", "lower", "upper"),
    [
        (np.ones((2, 3)), ([1, 2, 3], np.array([[4], [5]])), [1, 2, 3] * 2, [4] * 3 + [5] * 3),
        ({"a": np.ones(2), "b": np.ones((1, 2))}, (np.array([1, 2]), 3), [1, 2] * 2, [3] * 4),
        (np.ones(2), Bounds([0, 1], 2), [0, 1], [2, 2]),
        (1.0, Bounds(0), [0], [np.inf]),
    ],
)
def test_bounds_broadcast(x0, bounds, lower, upper):
    problem = box(x0, bounds)
    assert (problem.lower.tolist(), problem.upper.tolist()) == (lower, upper)


def test_transposed_bounds_are_refused_whatever_chex_says():
    chex.disable_asserts()
    try:
        with pytest.raises(ValueError, match=r"`bounds\[0\]`"):
            jmm.minimax(jnp.ravel, np.ones((2, 3)), bounds=(np.zeros((3, 2)), None))
    finally:
        chex.enable_asserts()


def test_no_tracer_leaks():
    def loss(a):
        return jmm.minimax(lambda x: [x**2, (x - a) ** 2], 0.0).x

    with jax.checking_leaks():
        shapes = jax.eval_shape(jax.vmap(jax.grad(loss)), jnp.ones(3))
    assert shapes.shape == (3,)


class Owner:
    def __init__(self, data):
        self.data = data

    def method(self, x):
        return self.data[0] * x


@compiled
def at_one(spec):
    return spec.evaluate(1.0)[0].fn


@pytest.mark.parametrize(
    "closing_over",
    [
        lambda data: lambda x: data[0] * x,
        lambda data: functools.partial(lambda d, x: d[0] * x, data),
        lambda data: Owner(data).method,
    ],
    ids=["closure", "partial", "method"],
)
@pytest.mark.parametrize("make", [np.full, jnp.full])
def test_a_function_that_is_dropped_frees_its_data(closing_over, make):
    references = []
    for value in (1.0, 2.0, 3.0):
        fn = closing_over(data := make(1000, value))
        references.append(weakref.ref(data))
        assert at_one(SolveSpec.of(fn).current(SolveSpec.evaluate, 1.0)) == value
    del fn, data
    gc.collect()
    assert [reference() for reference in references] == [None] * 3


def test_a_solve_frees_its_closure():
    def solve():
        data = jnp.linspace(0, 2, 1000)
        assert_allclose(jmm.minimax(lambda x: (x - data) ** 2, 0.0).x, 1, rtol=1e-5)
        return weakref.ref(data)

    reference = solve()
    gc.collect()
    assert reference() is None
