"""Loops, branches, calls and batches in a kernel, and what no kernel may hold."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxminimax._core.platforms import by_platform
from jaxminimax._kernels import as_kernels, as_one_kernel
from jaxminimax._kernels.support import fits
from tests.support.kernels import as_kernel, assert_matches_xla, assert_same

X = np.random.default_rng(0).integers(-4, 5, (3, 4, 5)).astype(float)


@pytest.mark.parametrize("shape", [(), (5, 5), (50, 50)])
def test_what_a_loop_carries_may_be_swapped_repeated_or_unchanged(shape):
    def program(x, turns):
        def body(_, carry):
            a, b, c, same, _, dead = carry
            return b, a.T, a + c.T, same, a, dead + 1

        start = x, x + 1, x, x, x, x
        return [lax.fori_loop(0, n, body, start)[:-1] for n in (turns, turns - 3, 4)], x

    assert_matches_xla(program, np.resize(X, shape), 3)


@pytest.mark.parametrize("length", [7, 2100])
def test_an_update_leaves_the_old_value_to_those_that_read_it(length):
    def program(x, k):
        def body(i, carry):
            x, total = carry
            shifted = lax.dynamic_update_slice(x, x[:-2], [i])
            new = lax.cond(i == 1, lambda: shifted, lambda: shifted.at[i].set(x[i + 1]))
            return new, total + x * new[::-1]

        return x.at[k].set(9.0) - x, x.at[1:].add(x[:-1]), lax.fori_loop(0, k, body, (x, x))

    assert_matches_xla(program, np.resize(X, length), 3)


def test_lanes_of_a_loop_end_at_their_own_times():
    def one(x):
        def body(carry):
            return (
                carry[0] + 1,
                carry[1] * (1 + 1j),
                lax.cond(carry[0] > 2, jnp.abs, jnp.negative, x),
            )

        return lax.while_loop(lambda c: c[0] < x[0], body, (0.0, 1j, x))

    assert_matches_xla(lambda x: (jax.vmap(jax.vmap(one))(x), jax.vmap(one)(x[0, :1])), X)


def test_calls_and_derivatives():
    @jax.custom_vjp
    def doubled(x):
        return 2 * x

    doubled.defvjp(lambda x: (2 * x, None), lambda _, g: (3 * g,))
    table = jnp.asarray(X[1])

    def loss(x):
        def step(total, row):
            return jax.nn.relu(total + row), jax.checkpoint(jnp.square)(total)

        total, rows = lax.scan(step, x[0], doubled(x), reverse=True, unroll=2)
        here = lax.platform_dependent(x, tpu=jnp.sin, cpu=jnp.abs, default=jnp.cos)
        scaled = jax.jit(lambda x: x * table)(lax.stop_gradient(x) + here)
        return total.sum() + rows.max() + lax.optimization_barrier(scaled).sum()

    assert_matches_xla(lambda x: (loss(x), doubled(x), jax.grad(loss)(x)), X[0], ulps=4)


@pytest.mark.parametrize("is_nested", [False, True])
def test_batches_of_a_kernel(is_nested):
    def one(x, y, z):
        return lax.while_loop(lambda v: v.sum() < 9, lambda v: v + abs(y) + 1, x), y * 2, z * 1j

    def batches(function):
        inner = jax.vmap(function, (1, None, None))
        return lambda x, z: (
            jax.vmap(inner, (0, 0, None))(x, x[:, 0, 0], z),
            jax.vmap(inner, (None, None, 0))(x[0], x[0, 0, 0], z[:1]),
            inner(x[0, :, :0], x[0, 0, 0], z),
        )

    kernels, z = batches(as_kernel(one)), X[0] + 1j * X[1]
    found = jax.jit(as_kernel(kernels) if is_nested else kernels)(X, z)
    assert_same(found, jax.jit(batches(one))(X, z))


def test_without_float64():
    def program(x):
        order = jnp.argsort(x[0])
        rows = lax.map(lambda row: row[order] * X[1, 0], x)
        return rows, jnp.argmax(x), jnp.resize(x, 3000).sum(), jnp.linalg.cholesky(x @ x.T)

    with jax.enable_x64(False):
        assert_matches_xla(program, X[0].astype("f4"), ulps=20, floor=1)


def test_a_program_that_no_kernel_can_hold_still_runs_lane_by_lane():
    def one(x):
        return jnp.fft.fft(jnp.interp(x, np.arange(20.0), X[0].ravel()))

    in_turn = jax.vmap(lambda x: as_kernels(lambda: one(x), in_turn=True))
    assert_same(jax.jit(in_turn)(X[0] + 4.5), jax.vmap(one)(X[0] + 4.5), ulps=10, floor=1)


def test_what_newer_releases_of_jax_keep_as_one_primitive():
    def loss(x):
        root = lax.custom_root(
            lambda y: y * y - x[5], 1.0, lambda *_: x[5] ** 0.5, lambda g, y: y / g(1.0)
        )
        return root + jnp.interp(x, np.arange(20.0), X[0].ravel()).sum() + jnp.ldexp(x, 2).sum()

    def program(x):
        return loss(x), jax.grad(loss)(x), jnp.nonzero(x > 3, size=4)

    x = np.linspace(-1, 21, 9)
    assert_matches_xla(program, x, ulps=10)
    assert_matches_xla(lambda x: by_platform(loss, loss, x), x, ulps=10)
    slope = jax.jit(jax.grad(lambda x: as_one_kernel(lambda: loss(x))))(x)
    assert_same(slope, jax.jit(jax.grad(loss))(x), ulps=10)


@pytest.mark.parametrize("other", [np.float16(X), jax.random.key(0)], ids=["float16", "key"])
def test_a_type_is_refused_even_if_no_equation_reads_it(other):
    assert not fits(jax.make_jaxpr(lambda x, other: (x + 1, other))(X, other).jaxpr)


REFUSED = {
    "real part of a product": lambda x: lax.dot(
        x.astype(complex), x.T.astype(complex), preferred_element_type=float
    ),
    "half precision": lambda x: x.astype(jnp.bfloat16) * 2,
    "callback": lambda x: jax.pure_callback(np.sin, x, x),
    "effect in a loop": lambda x: lax.map(lambda row: jax.debug.print("{}", row), x),
    "random key": lambda x: jax.random.normal(jax.random.key(0)),
    "narrowing bitcast": lambda x: lax.bitcast_convert_type(x, jnp.int32),
    "scatter of a function": lambda x: x.at[jnp.array([0, 0])].apply(jnp.sin),
    "order of complex numbers": lambda x: jnp.sort(x.astype(complex)),
    "long sort": lambda x: jnp.sort(jnp.resize(x, 5000)),
    "product of flags": lambda x: (x > 0) @ (x > 0).T,
    "pivoted QR": lambda x: lax.linalg.qr(x, pivoting=True),
    "other method of SVD": lambda x: lax.linalg.svd(x, algorithm=lax.linalg.SvdAlgorithm.QR),
    "empty factorisation": lambda x: lax.linalg.qr(x[:, :0]),
    "grouped convolution": lambda x: jax.vmap(jnp.convolve)(x, x),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_has_no_rule_is_refused(name):
    assert not fits(jax.make_jaxpr(REFUSED[name])(X[0]).jaxpr)
