"""`multistart`, `semi_infinite` and `Stepper` take the inputs that `minimax` takes."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxminimax as jmm
from tests.support.defaults import jax_defaults  # noqa: F401


def assert_frees_its_data(use, value):
    data = jnp.full(1000, value)
    use(data)
    reference = weakref.ref(data)
    del data
    gc.collect()
    assert reference() is None


def test_multistart_with_goals_from_starts_that_hold_a_function():
    def solve(data):
        def fn(model):  # (x - 1) / 1 = (4 - x) / 2 at x = 2.
            x = model["activation"](model["x"])
            return [x, data.mean() - x]

        starts = {"x": np.array([0.0, 1, 2], np.float32), "activation": jnp.exp}
        result = jmm.multistart(fn, starts, goal=[1, 1], weight=[1, 2])
        assert_allclose(result.solutions.value, 1, rtol=1e-4)
        (minimum,) = result.minima()
        for model in (minimum.x, result.best.x, result.solutions.x):
            assert model["activation"] is jnp.exp
            assert_allclose(model["x"], np.log(2), rtol=1e-4)

    assert_frees_its_data(solve, 5.0)


@pytest.mark.parametrize(("given", "missing"), [("goal", "weight"), ("weight", "goal")])
def test_goal_and_weight_come_together(given, missing):
    with pytest.raises(TypeError, match=f"`{missing}` is missing"):
        jmm.multistart(jnp.square, np.zeros(3), **{given: 1.0})


def test_a_stepper_frees_its_closure():
    def start(data):
        assert jmm.Stepper(lambda x: (x - data.mean()) ** 2).init(0.0).value == 4

    assert_frees_its_data(start, 2.0)


def test_semi_infinite_with_complex_and_absent_outputs_and_a_function_in_x0():
    """The smallest circle around an arc of the unit circle has the arc's chord as its diameter."""

    def solve(data):
        def circle(end, hole=0.0):
            def fn(model, y):
                z = model["centre"](*model["parts"]) - data.mean() * jnp.exp(1j * y)
                padding = jnp.where(y < hole, 0, -jnp.inf)
                return {"absent": padding, "errors": jnp.where(np.array([0, 1]), z, -jnp.inf)}

            x0 = {"centre": jax.lax.complex, "parts": jnp.zeros(2)}
            sol = jmm.semi_infinite(fn, x0, (0.0, end), absolute=True, cells=3)
            assert sol.x["centre"] is jax.lax.complex
            return sol.x["parts"], sol._replace(x=None, bound_multipliers=None)

        run = jax.jit(jax.jacfwd(circle, has_aux=True))
        slope, sol = run(2.0, 0.0)
        assert sol.success
        assert_allclose(sol.value, np.sin(1), rtol=1e-4)
        assert_allclose(slope, [-np.sin(2) / 2, np.cos(2) / 2], rtol=1e-3)
        assert_array_equal(sol.y[:2], [0, 2])
        chord = (np.exp(2j) - 1) / (2 * np.sin(1))
        assert_allclose(sol.weights["errors"][:2], [[0, chord / 2], [0, -chord / 2]], atol=1e-3)
        assert_array_equal(sol.weights["absent"], 0)

        _, sol = run(2.0, 1.0)
        assert sol.status == jmm.Status.NONFINITE
        assert "only for every `y`" in sol.message and "`fn[" not in sol.message

    assert_frees_its_data(solve, 1.0)


def test_semi_infinite_refuses_complex_outputs_without_absolute():
    with pytest.raises(TypeError, match="absolute=True"):
        jmm.semi_infinite(lambda x, y: x - 1j * y, 0.0, (0.0, 1.0))
