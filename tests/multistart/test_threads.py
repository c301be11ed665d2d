"""An eager `multistart` on a CPU shares its starts among threads."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxminimax as jmm
from jaxminimax._multistart.threads import in_threads
from tests.multistart.test_multistart import LEFT, RIGHT, STARTS, wells

pytestmark = pytest.mark.skipif(jax.default_backend() != "cpu", reason="threads are for CPUs")


@pytest.fixture
def threads(monkeypatch):
    """How many threads each call has used, on a machine that seems to have three cores."""
    used = []

    def counting(solve, shares):
        used.append(len(shares))
        return in_threads(solve, shares)

    jax.clear_caches()
    monkeypatch.setattr("jaxminimax._multistart.threads._cores", lambda: 3)
    monkeypatch.setattr("jaxminimax._multistart.slices.in_threads", counting)
    return used


@pytest.mark.parametrize("count", [2, 37])
def test_results_keep_the_order_of_the_starts(threads, count):
    starts = STARTS[-count:]
    found = jmm.multistart(wells, starts).solutions
    assert threads == [min(count, 3)]
    wanted = jax.jit(lambda starts: jmm.multistart(wells, starts))(starts).solutions
    assert len(threads) == 1
    assert_array_equal(found.status, wanted.status)
    assert_allclose(found.x, wanted.x, atol=1e-12)


def test_the_functions_are_traced_once(threads):
    traces = []

    def fn(x, tilt):
        traces.append(tilt)
        return wells(x, tilt)

    found = [jmm.multistart(fn, STARTS, args=(tilt,)).best.x for tilt in (0.25, -0.25)]
    assert_allclose(found, [LEFT, -LEFT])
    assert threads == [3, 3] and len(traces) == 1


def test_the_callers_precision_holds_in_every_thread(threads):
    with jax.enable_x64(False):
        result = jmm.multistart(wells, jnp.array([-1.5, 0.9, 1.2]))
    assert threads == [3] and result.solutions.x.dtype == jnp.float32
    assert_allclose(result.solutions.x, [LEFT, RIGHT, RIGHT], rtol=1e-3)


def test_functions_that_close_over_traced_values(threads):
    def lowest(tilt):
        return jmm.multistart(lambda x: wells(x, tilt), STARTS).best.value

    assert_allclose(jax.grad(lowest)(0.25), LEFT)
    threads.clear()  # The solves carry no derivatives, so they may have used threads.
    assert_allclose(jax.vmap(lowest)(np.array([0.25, -0.25])), wells(LEFT))
    assert not threads


def test_functions_that_call_back_use_one_thread(threads):
    def fn(x):
        jax.debug.callback(id, x)
        return wells(x)

    assert_allclose(jmm.multistart(fn, STARTS).best.x, LEFT)
    assert threads == [1]


def test_derivative_rules_that_call_back_use_one_thread(threads):
    @jax.custom_jvp
    def square(x):
        return x**2

    def slope(x):
        return jax.pure_callback(lambda x: 2 * x, x, x, vmap_method="sequential")

    square.defjvps(lambda dx, _, x: dx * slope(x))
    found = jmm.multistart(lambda x: [square(x - 1), square(x + 3)], STARTS[:-1])
    assert_allclose(found.solutions.x, -1)
    assert threads == [1]


def test_constant_starts_under_jit(threads):
    assert_allclose(jax.jit(lambda: jmm.multistart(wells, STARTS).best.x)(), LEFT)
    assert not threads
