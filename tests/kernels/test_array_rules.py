"""The rules that move, combine and index entries give what XLA gives."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from tests.support.kernels import as_kernel, assert_matches_xla, assert_same


def whole_numbers(shape, dtype="f8"):
    real, imaginary = np.random.default_rng(0).integers(-4, 5, (2, *shape))
    return (real + 1j * imaginary if np.dtype(dtype).kind == "c" else real).astype(dtype)


@pytest.mark.parametrize(
    "lengths", [range(1, 21), [31, 32, 33, 63, 64, 65, 682, 683, 2049]], ids=["short", "long"]
)
def test_every_length_around_a_vector(lengths):
    def program(x, np=jnp):
        joined = np.concatenate([x[:, ::-1], x[:, ::2] + 1], axis=1)
        return joined.max(1), (x - 9).max(), x.sum(0), x @ x[0], (x > -5).all(1), x.argmin(1), x.T

    arrays = [whole_numbers((3, length)) for length in lengths]
    found = jax.jit(as_kernel(lambda arrays: list(map(program, arrays))))(arrays)
    assert_same(found, [program(x, np) for x in arrays])


@pytest.mark.parametrize("dtype", ["bool", "u2", "c8"])
def test_rearrangements(dtype):
    def program(x):
        filler = x[0, 0, 0]
        return (
            lax.reshape(x, (5, 6), (2, 0, 1)),
            lax.pad(x, filler, [(1, -1, 2), (-4, 2, 0), (-2, -3, 1)]),
            lax.pad(x, filler, [(3, -4, 0), (0, 0, 0), (0, 0, 0)]),
            jnp.split(x, [1, 1, 4], axis=2),
            jnp.unstack(x, axis=1),
            jnp.stack([x, x[::-1]], axis=-1),
            jnp.tile(x, (2, 1, 1, 3)),
            jnp.roll(x, 2, 2)[:, 1:2].squeeze(1),
            jnp.tril(x),
            jnp.diagonal(x, 1, 1, 2),
            x * whole_numbers(x.shape, dtype),
        )

    assert_matches_xla(program, whole_numbers((2, 3, 5), dtype))


def test_empty_arrays():
    def program(x, none, k):
        swapped = lax.fori_loop(0, k, lambda _, c: (c[0] + c[1].sum(), c[1] * 2), (x, none))
        return (
            [f(none, axis=0) for f in (jnp.sum, jnp.prod, jnp.any, jnp.all, jnp.cumsum, jnp.sort)],
            (jnp.concatenate([none, x]), jnp.pad(none, 1), none.T @ none, none.reshape(3, 0)),
            (x[none[:, 0].astype(int)], x.at[none[:, 0].astype(int)].add(none), lax.top_k(x, 0)),
            lax.dynamic_update_slice(x, none, (k, k)),
            lax.cond(k > 0, lambda: (none, x), lambda: (none * 2, -x)),
            lax.scan(lambda total, row: (total + row, total), x[0], none),
            lax.scan(lambda total, row: (total + 1, row), x[0], none.T),
            swapped,
        )

    assert_matches_xla(program, whole_numbers((2, 3)), np.zeros((0, 3)), 2)


@pytest.mark.parametrize("size", [4096, 4099])
def test_large_results_are_made_in_their_outputs(size):
    def program(x):
        last, rows = lax.scan(lambda row, k: (row[::-1] + k, row * k), x, jnp.arange(3.0))
        twice = 2 * x
        return last, rows, rows, twice, twice[:-3], twice > 0, twice.at[5].add(twice[-1]), x

    assert_matches_xla(program, whole_numbers((size,)))


@pytest.mark.parametrize("dtype", ["bool", "i1", "u4", "f8"])
def test_the_largest_few_of_many(dtype):
    x = np.random.default_rng(0).integers(-300, 300, (2, 3000)).astype(dtype)
    if dtype == "f8":
        x[0, 5:9] = np.nan, np.inf, -np.inf, np.inf
    assert_matches_xla(lambda x: (lax.top_k(x, 40), lax.top_k(x.T, 1, axis=0), lax.top_k(x, 0)), x)


@pytest.mark.parametrize("dtype", ["bool", "i1", "u4", "f4"])
def test_reductions_and_orders(dtype):
    def program(x):
        found = [f(x, axis) for f in (jnp.max, jnp.min, jnp.argmax, jnp.argmin) for axis in (0, 1)]
        found += [jnp.sort(x, 0), jnp.argsort(x, 1), jnp.argsort(x, descending=True)]
        found += [lax.top_k(x, 4), jnp.lexsort(x[:3]), jnp.sum(x, 1), jnp.prod(x[:, :5], 1)]
        if dtype != "f4":
            found += [f(x, [1]) for f in (lax.reduce_and, lax.reduce_or, lax.reduce_xor)]
        if dtype != "bool":
            found += [lax.cummax(x, 1), lax.cummin(x, 0, True), lax.cumsum(x, 1, True)]
            found += [lax.cumprod(x, 0), lax.reduce_sum(x, [1]), lax.reduce_prod(x, [0])]
        return found

    x = whole_numbers((6, 13), dtype)
    if dtype == "f4":
        x[0, [3, 12]], x[1, 5], x[2], x[3, :4], x[4, 6] = np.nan, np.inf, -np.inf, -0.0, -np.nan
        x[3, 4:] = -abs(x[3, 4:]) + 0.0
    assert_matches_xla(program, x)


def test_a_long_sum_of_float32_stays_accurate():
    x = np.full(10**6, 0.1, "f4")
    assert_same(jax.jit(as_kernel(jnp.sum))(x), x.sum(dtype="f8").astype("f4"), ulps=2)


@pytest.mark.parametrize(
    ("dtype", "index"), [("f8", "i8"), ("i4", "i1"), ("bool", "u1"), ("c16", "u8"), ("f4", "i4")]
)
def test_indices_out_of_range(dtype, index):
    # JAX's own test of a gather's range sees only 32 bits, so these are out of range in those too.
    limits = np.iinfo(index)
    places = np.array([0, 2, 2, 4, 5, 100, limits.max // 2 + 9, limits.max, limits.min + 9], index)

    def program(x, places, new):
        found = []
        gathered = lax.GatherDimensionNumbers((1, 2), (), (0,))
        scattered = lax.ScatterDimensionNumbers((1,), (0,), (0,))
        for mode in ("clip", "fill"):
            found += [lax.gather(x, places[:, None], gathered, (2, 3), mode=mode)]
            found += [lax.scatter(x, places[2:6, None], new[:4], scattered, mode="drop")]
            for name in {"c16": "add sub", "bool": "min max"}.get(
                dtype, "add sub mul min max"
            ).split():
                scatter = getattr(lax, f"scatter_{name}")
                found += [scatter(x, places[:, None], new, scattered, mode=mode)]
        for k in (1, 3, 6, 7, 8):
            starts = places[k], places[1]
            found += [lax.dynamic_slice(x, starts, (2, 3), allow_negative_indices=False)]
            found += [lax.dynamic_update_slice(x, new[:2, :3], starts)]
        return found

    x = whole_numbers((14, 7), dtype)
    assert_matches_xla(program, x[:5], places, x[5:])


def test_indices_with_batches_and_several_components():
    def one(x, i, j):
        return (
            (x[i, j], x[i[:, None], j], x.at[i, 1:3].get(mode="fill", fill_value=7), x[i[0]]),
            (x.at[i, j].add(1.0), x.at[:, j[0]].set(x[:, 0]), x.at[1::2, ::3].multiply(2.0)),
            lax.dynamic_update_slice(x, x[:2, :2] * 2, (i[0], j[1])),
            jax.grad(lambda x: (lax.dynamic_slice(x, (i[1], j[0]), (2, 3)) ** 2).sum())(x),
        )

    def program(x, i, j):
        return (
            jax.vmap(one, (None, 0, 0))(x[0], i, j),
            jax.vmap(one, (2, None, None))(x, i[0], j[0]),
            jax.vmap(one, (0, 1, None))(x, i, j[0]),
        )

    i = whole_numbers((3, 3), int)
    assert_matches_xla(program, whole_numbers((3, 4, 5)), i * 2, i.T + 2)


def test_an_index_too_narrow_for_its_axis():
    def program(x, i):
        numbers = lax.GatherDimensionNumbers((), (0,), (0,))
        return x[i], x.at[i].add(1.0), lax.gather(x, i[:, None], numbers, (1,), mode="clip")

    assert_matches_xla(program, np.arange(300.0), np.array([0, 200, 255], "u1"))


@pytest.mark.parametrize(
    ("dtype", "m", "n", "k"),
    [
        ("f8", 3, 2, 5),
        ("f8", 17, 19, 23),
        ("f4", 1, 200, 170),
        ("f8", 190, 1, 180),
        ("c8", 16, 17, 18),
    ],
)
def test_products_in_every_arrangement(dtype, m, n, k):
    orders = list(itertools.product(["bik", "kib", "ibk"], ["bkj", "bjk"]))

    def arranged(x, source, target):
        return x.transpose([source.index(axis) for axis in target]).copy()

    x, y = whole_numbers((2, m, k), dtype), whole_numbers((2, k, n), dtype)
    factors = [(arranged(x, "bik", a), arranged(y, "bkj", b)) for a, b in orders]

    def program(factors, x, y, np=jnp):
        pairs = zip(orders, factors, strict=True)
        found = [np.einsum(f"{a},{b}->bij", *pair) for (a, b), pair in pairs]
        x0, y0 = x[0], y[1]
        found += [x0 @ y0, y0.T @ x0.T, x0[::-1] @ y0[:, ::-1], x0[:, 1:] @ y0[1:], x0 @ x0.T]
        return found, np.einsum("bik,bkj->ij", x, y), np.broadcast_to(x0[0], x0.shape) @ y0

    assert_same(jax.jit(as_kernel(program))(factors, x, y), program(factors, x, y, np))


def test_products_that_widen():
    def program(x):
        wide = [("i1", "i4"), ("i4", "f8"), ("f4", "f8")]
        return [lax.dot(x.astype(a), x.astype(a).T, preferred_element_type=b) for a, b in wide]

    assert_matches_xla(program, 30 * whole_numbers((3, 9), "i4"))


@pytest.mark.parametrize("dtype", ["f8", "c8"])
def test_convolutions(dtype):
    def program(x, taps, image):
        found = [jnp.convolve(x, taps, mode) for mode in ("full", "same", "valid")]

        def strided(image, weights):
            return lax.conv_general_dilated(
                image, weights, (2, 1), [(1, 2), (-1, 1)], (1, 2), (2, 1), ("NHWC", "HWIO", "NHWC")
            )

        value, pull = jax.vjp(strided, image, image[:, :3, :2, :2].swapaxes(1, 2))
        found += [jnp.correlate(x, taps), jax.vmap(jnp.convolve, (0, None))(image[0, 0], taps)]
        return found, value, pull(value)

    x = whole_numbers((13,), dtype)
    assert_matches_xla(program, x, x[3:7], whole_numbers((2, 6, 5, 3), dtype))
