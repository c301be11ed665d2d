"""A black box as a JAX function: its arguments, its derivatives, its limits and its errors."""

import gc
import pickle
import weakref
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxminimax as jmm
from jaxminimax._api.arguments import SolveSpec


def test_arguments_arrive_as_numpy_in_double_precision():
    seen = []

    def function(x, *args):
        seen.append((x["a"].copy(), *args))
        x["a"][:] = 7  # It is the function's own copy.
        return 1.0

    args = jnp.int32(3), jnp.array([True]), jnp.array([1 + 2j]), "mode", None
    found = jmm.black_box(function, ())({"a": jnp.ones(2, jnp.float32)}, *args)
    assert found == 1 and found.dtype == jnp.float32
    ((a, count, flags, pole, *others),) = seen
    assert type(a) is np.ndarray and a.dtype == np.float64
    assert (count, flags.tolist(), pole.tolist(), others) == (3, [True], [1 + 2j], ["mode", None])


@pytest.mark.parametrize("has_jac", [False, True])
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_derivatives_of_a_pytree_and_of_args(has_jac, mode):
    def function(x, a, np=np):
        return a * x["gain"] * np.sin(x["angles"])

    def jac(x, a):
        angles = np.diag(a * x["gain"] * np.cos(x["angles"]))
        return {"angles": angles, "gain": a * np.sin(x["angles"])}

    box = jmm.black_box(function, 2, jac=jac if has_jac else None)
    x = {"angles": jnp.array([0.3, 2.0]), "gain": jnp.array(1.5)}
    found, exact = mode(box, (0, 1))(x, 0.7), mode(function, (0, 1))(x, 0.7, jnp)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-8), found, exact)


def test_a_batch_and_a_pickle():
    box = pickle.loads(pickle.dumps(jmm.black_box(np.sin, ())))
    x = jnp.array([0.0, 1.0, 2.0])
    np.testing.assert_allclose(jax.vmap(jax.grad(box))(x), np.cos(x), rtol=1e-8)


def test_a_simulator_is_freed_with_its_box():
    def simulator(x):
        return 2 * x

    alive = weakref.ref(simulator)
    jax.eval_shape(partial(jmm.minimax, jmm.black_box(simulator, ())), 1.0)
    del simulator
    gc.collect()
    assert alive() is None


def in_a_loop(box, x):
    return jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, box(x)), (0, x))[1]


@pytest.mark.parametrize(
    "use",
    [
        lambda box, x: box(x[::-1])[::-1],
        lambda box, x: box(jnp.sqrt(1 - x / 2)),
        lambda box, x: jax.jit(box)(x),
        lambda box, x: jax.vmap(box)(jnp.stack([x, x]))[1],
        lambda box, x: jax.lax.map(lambda scale: box(scale * x), jnp.ones(2))[1],
        lambda box, x: jax.lax.cond(x[0] < 5, box, jnp.sin, x),
        in_a_loop,
    ],
)
def test_the_bounds_reach_a_box_inside_fn(use):
    points = []
    box = jmm.black_box(lambda x: points.append(x) or np.exp(x), 2)
    x = jnp.array([0.0, 1.0])

    def fn(x):
        return use(box, x)

    spec = SolveSpec.of(fn, bounds=(0, 1))
    found = jax.jit(lambda x: spec.problem(x).functions.linearize(x)[1])(x)
    np.testing.assert_allclose(found, jax.jacfwd(lambda x: use(jnp.exp, x))(x), rtol=1e-8)
    assert np.min(points) >= 0 and np.max(points) <= 1
    assert len(points) == len({point.tobytes() for point in points})


@pytest.mark.parametrize(
    ("function", "jac", "message"),
    [
        (lambda x: x[:1], None, r"returned shape \(1,\), but its `shape` is \(3,\)"),
        (lambda x: None, None, "must return an array of real numbers, but it returned None"),
        (lambda x: np.ones(3) * 1j, None, "real and imaginary parts"),
        (lambda x: np.ones(3), lambda x: np.ones((2, 3)), r"but it must be \(3, 2\)"),
    ],
)
def test_a_wrong_result_is_explained(function, jac, message):
    with pytest.raises(Exception, match=message):
        jax.block_until_ready(jax.jacfwd(jmm.black_box(function, 3, jac=jac))(jnp.ones(2)))


@pytest.mark.parametrize(
    ("function", "shape", "jac", "message"),
    [(3, 1, None, "`function`"), (abs, 2.5, None, "`shape`"), (abs, 1, True, "`jac`")],
)
def test_wrong_options_are_refused(function, shape, jac, message):
    with pytest.raises(TypeError, match=message):
        jmm.black_box(function, shape, jac=jac)


def test_a_solver_that_needs_second_derivatives_is_refused():
    with pytest.raises(TypeError, match="`black_box` has no second derivatives"):
        jmm.minimax(jmm.black_box(np.exp, 2), [1.0, 2.0], solver=jmm.Newton())


def test_the_error_for_numpy_points_here():
    with pytest.raises(TypeError, match=r"jmm\.black_box"):
        jmm.minimax(lambda x: np.exp(x), 1.0)
