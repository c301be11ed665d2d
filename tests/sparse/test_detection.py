"""Patterns against dense derivatives. One may hold too much, but never too little."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxminimax._problem.autodiff import Modes, linearized
from jaxminimax._sparse.colouring import Colouring
from jaxminimax._sparse.detection.dependence import NotSparse
from jaxminimax._sparse.detection.interpreter import find_pattern

N = 12
RNG = np.random.default_rng(0)
PLACES, MASK = RNG.integers(N, size=N), RNG.random(N) < 0.5
BAND = np.triu(np.tril(RNG.normal(size=(N, N)), 1), -1)


@jax.custom_jvp
def shifted_rule(x):
    """Its rule reads other entries than its value does."""
    return jnp.sin(x)


shifted_rule.defjvp(lambda x, t: (shifted_rule(*x), jnp.cos(*x) * jnp.roll(*t, 3)))


@jax.custom_vjp
def shifted_adjoint(x):
    return jnp.sin(x)


shifted_adjoint.defvjp(lambda x: (jnp.sin(x), jnp.cos(x)), lambda c, g: (jnp.roll(c * g, 2),))


def previous_stage(x, reverse=False):
    return lax.scan(lambda last, here: (here, here * last), x[0] ** 2, x, reverse=reverse)[1]


def running_total(x):
    total, squares = lax.scan(lambda total, here: (total + here**3, here**2), 0.0, x)
    return squares.at[0].set(total)


def by_counter(x):
    return lax.scan(lambda i, _: (i + 1, x[i] * x[(i + 5) % N]), 0, length=N)[1]


def filled_in_a_loop(x):
    return lax.fori_loop(1, N, lambda i, out: out.at[i].set(x[i] * x[i - 1]), x**2)


def small_solves(x):
    blocks = x.reshape(-1, 2)
    matrices = 3 * jnp.eye(2)[None] + jnp.tanh(blocks[:, :, None] * blocks[:, None, :])
    return jnp.linalg.solve(matrices, blocks[..., None]).ravel()


# Each maps N numbers to N. The patterns of these are exact.
EXACT = {
    "roll": lambda x: x * jnp.roll(x, 1),
    "pad": lambda x: jnp.exp(jnp.pad(x, 1)[2:]) - x[::-1],
    "reshape": lambda x: jnp.sin(x.reshape(3, 4).T).ravel(),
    "split": lambda x: jnp.stack(jnp.split(x, 2), axis=1).ravel() ** 2,
    "tile": lambda x: jnp.tile(x[:4], 3) * x,
    "gather": lambda x: x[PLACES] * x,
    "gather with a fill": lambda x: x.at[PLACES + 3].get(mode="fill", fill_value=2.0) ** 2,
    "scatter-add": lambda x: x.at[PLACES].add(x**2),
    "scatter": lambda x: x.at[np.array([7, 2])].set(x[:2] ** 2),
    "segment_sum": lambda x: jax.ops.segment_sum(x**2, PLACES, N),
    "update": lambda x: lax.dynamic_update_slice(x, lax.dynamic_slice(x, (1,), (3,)) ** 2, (8,)),
    "constant mask": lambda x: jnp.where(MASK, x**2, jnp.roll(x, 2)),
    "computed mask": lambda x: jnp.where(jnp.linspace(0, 1, N) > 0.3, x**2, jnp.roll(x, 2)),
    "interpolation": lambda x: jnp.interp(np.linspace(0.1, 0.9, N), np.linspace(0, 1, N), x),
    "constant factors": lambda x: (1.0 * MASK) * jnp.roll(x, 1) ** 2 + x,
    "band matrix": lambda x: jnp.sin(BAND @ x) + x @ BAND[::-1],
    "blocks": lambda x: jnp.tanh(x.reshape(4, 3) @ BAND[:3, :3]).ravel(),
    "batched product": lambda x: jnp.einsum("bij,bjk->bik", *[x.reshape(3, 2, 2)] * 2).ravel(),
    "sum": lambda x: (x.reshape(3, 4) * jnp.sum(x.reshape(3, 4), 0, keepdims=True)).ravel(),
    "convolve": lambda x: jnp.convolve(x**2, np.array([1.0, 0.0, -2.0]), "same"),
    "complex": lambda x: jnp.abs(lax.complex(x, jnp.roll(x, 1))),
    "checkpoint": jax.checkpoint(lambda x: jnp.sin(x * jnp.roll(x, -1))),
    "custom_jvp": shifted_rule,
    "custom_vjp": shifted_adjoint,
    "map": lambda x: lax.map(lambda pair: pair * pair[0], x.reshape(-1, 2)).ravel(),
    "scan": previous_stage,
    "reversed scan": lambda x: previous_stage(x, reverse=True),
    "recurrence": lambda x: lax.scan(lambda c, here: (jnp.sin(c) + here,) * 2, 0.5, x)[1],
    "running total": running_total,
    "counter": by_counter,
    "fori_loop": filled_in_a_loop,
    "solve": small_solves,
}
# Those of these depend on `x`, or are found only roughly.
ROUGH = {
    "where": lambda x: jnp.where(x > 0, x**2, jnp.roll(x, 1) ** 3),
    "cond": lambda x: lax.cond(x[0] > 0, lambda: x**2, lambda: jnp.roll(x, 4) ** 3),
    "maximum": lambda x: jnp.maximum(x, jnp.roll(x, 1)) ** 2,
    "sort": lambda x: jnp.sort(x.reshape(4, 3), axis=1).ravel() ** 2,
    "traced gather": lambda x: x[jnp.argsort(x)] * x,
    "traced scatter": lambda x: x.at[jnp.argmax(x)].set(x[3] ** 2),
    "traced slice": lambda x: x * lax.dynamic_slice(x, (jnp.argmin(x),), (1,)),
    "traced update": lambda x: lax.dynamic_update_slice(x, x[:2] ** 2, (jnp.argmin(x),)),
    "repeated scatter": lambda x: x.at[PLACES].set(x**2),
    "cumsum": lambda x: jnp.cumsum(x.reshape(3, 4) ** 2, axis=1).ravel(),
    "fft": lambda x: jnp.fft.fft(x.reshape(3, 4) ** 2).real.ravel(),
    "own kernel": lambda x: jnp.convolve(x, x[:3], "same"),
    "mask at a tie": lambda x: jnp.where(jnp.arange(1.0 * N) * 0.1 - 0.5 > 0, x, jnp.roll(x, 1)),
    "index at a tie": lambda x: x[(jnp.arange(29.0, 29 + N) * 0.01 * 100).astype(int) - 29],
    "relu": lambda x: jax.nn.relu(x) * jnp.roll(x, 1),
}
FUNCTIONS = EXACT | ROUGH


def linear_map(function):
    modes = Modes.of(jax.make_jaxpr(function)(jnp.zeros(N)).jaxpr)
    return lambda x, v: linearized(function, modes, x)(v)


def found(function, limit=10**6):
    return find_pattern(linear_map(function), jnp.zeros(N), limit).toarray() != 0


def seen(function, differentiate=jax.jacrev):
    points = np.random.default_rng(1).normal(size=(64, N))
    return np.any(jax.jit(jax.vmap(differentiate(function)))(points) != 0, axis=0)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_one_operation(name):
    pattern, entries = found(FUNCTIONS[name]), seen(FUNCTIONS[name])
    assert np.all(pattern == entries if name in EXACT else pattern >= entries)


@pytest.mark.parametrize("seed", range(24))
def test_random_functions_and_their_hessians(seed):
    rng = np.random.default_rng(seed)
    first, second, third = (FUNCTIONS[name] for name in rng.choice(list(FUNCTIONS), 3))
    order, weights = rng.permutation(N), rng.normal(size=N)

    def function(x):
        return first(second(x)[order]) + third(x)

    slopes = jax.grad(lambda x: weights @ function(x))
    assert np.all(found(function) >= seen(function))
    assert np.all(found(slopes) >= seen(slopes))


def test_a_traced_mask_or_matrix_may_be_anything():
    def inside_jit(mask, matrix):
        assert found(lambda x: jnp.where(mask, x, 0.0)).sum() == N
        assert found(lambda x: matrix @ x).all()

    jax.eval_shape(inside_jit, MASK, BAND)


def test_a_while_loop_may_take_any_number_of_turns():
    def function(x):
        def body(state):
            return state[0] + 1, jnp.roll(state[1].reshape(3, 4), 1, axis=1).ravel()

        return lax.while_loop(lambda state: state[0] < 3 * x[0], body, (0.0, x))[1]

    assert np.all(found(function) == seen(function, jax.jacfwd))


def test_a_mutable_array_is_not_followed():
    def function(x):
        store = jax.new_ref(jnp.zeros(N))
        store[...] = x**2
        return store[...]

    with pytest.raises(NotSparse, match="cannot be followed"):
        found(function)


def test_a_constant_may_pass_through_nan():
    def function(x):
        k = jnp.arange(1.0 * N)
        return x * jnp.where(k > 0, jnp.sin(k) / k, 1)

    with jax.debug_nans(True):
        assert found(function).sum() == N


def test_a_dense_pattern_is_given_up_with_its_cause():
    with pytest.raises(NotSparse, match="`gather` with a traced index"):
        found(ROUGH["traced gather"], limit=5 * N)


@pytest.mark.parametrize("has_border", [False, True])
def test_colouring_recovers_a_band_and_its_border_in_a_few_passes(has_border):
    n = 200

    def function(x):
        band = x * jnp.roll(x, 1) + jnp.roll(x, -1) ** 2
        return jnp.append(band * x[0], jnp.sum(x**3)) if has_border else band

    def push(x, v):
        return jax.jvp(function, (x,), (v,))[1]

    x = jnp.cos(jnp.arange(1.0, n + 1))
    colouring, pull = Colouring.of(find_pattern(push, x, n * n)), jax.vjp(function, x)[1]
    matrix = colouring.recovered(colouring.pushed(lambda v: push(x, v), x), lambda w: pull(w)[0])
    dense = np.zeros(matrix.pattern.shape)
    dense[matrix.pattern.rows, matrix.pattern.columns] = matrix.entries
    np.testing.assert_allclose(dense, jax.jacfwd(function)(x), atol=1e-14)
    assert colouring.column_colours <= 6 and colouring.row_colours == has_border
