"""Each elementwise rule gives what XLA gives, at special values too."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax import lax

from tests.support.kernels import as_kernel, assert_matches_xla, assert_same

INTEGERS = "i1 i2 i4 i8 u1 u2 u4 u8".split()
COMPARISONS = "eq ne lt le gt ge max min"


def special(dtype):
    if np.dtype(dtype).kind == "f":
        sizes = np.array([0, 1e-9, 0.3, 0.5, 1, 1.5, 2, 2.5, 3, 40, 300, 3e9, 1e30, np.inf])
        return np.array([*sizes, *-sizes, np.nan], dtype)
    if dtype == "bool":
        return np.array([False, True])
    limits = np.iinfo(dtype)
    small = np.array([0, 1, 2, 3, 7, limits.bits - 1, limits.bits, 100, -1, -2, -7]).astype(dtype)
    return np.append(small, np.array([limits.min, limits.max], dtype))


def pairs(values):
    return np.repeat(values, len(values)), np.tile(values, len(values))


def applied(names, *arguments, module=lax):
    return {name: getattr(module, name)(*arguments) for name in names.split()}


@pytest.mark.parametrize("dtype", ["bool", "i1", "i4", "i8", "u1", "u2", "u8"])
def test_integers(dtype):
    def program(x, y):
        found = applied(f"{COMPARISONS} bitwise_and bitwise_or bitwise_xor", x, y)
        if dtype == "bool":
            return found, ~x
        shifts = "shift_left shift_right_logical shift_right_arithmetic"
        found |= applied(f"add sub mul div rem {shifts}", x, y) | applied("neg sign square", x)
        found |= applied("floor_divide remainder", x, y, module=jnp)
        which = (x % 3).astype("i4")
        return (
            found,
            ~x,
            abs(x),
            lax.clamp(y, x, y[::-1]),
            x**0,
            x**5,
            lax.select_n(which, x, y, x + y),
        )

    assert_matches_xla(program, *pairs(special(dtype)))


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_floats_that_are_exact(dtype):
    def program(x, y):
        found = applied(f"{COMPARISONS} add sub mul div rem", x, y)
        signed = applied("neg abs sign floor ceil round sqrt square", x) | {"even": jnp.round(x)}
        signed |= {"max": lax.max(x, x.dtype.type(0)), "min": lax.min(x, x.dtype.type(0))}
        found |= {f"sign of {name}": jnp.signbit(z) & (z == z) for name, z in signed.items()}
        found |= applied("copysign fmax heaviside", x, y, module=jnp)
        found["next"] = lax.nextafter(jnp.where(x == 0, 1, x), y)
        found["clamp"] = lax.clamp(y, x, y[::-1]), lax.clamp(x[2], y, x[-40])
        return found, signed, lax.is_finite(x), jnp.searchsorted(jnp.sort(y[:29]), x)

    assert_matches_xla(program, *pairs(special(dtype)))


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("count", [2, 29], ids=["scalars", "vectors"])
def test_functions_of_floats(dtype, count):
    unary = """arccos arccosh arcsin arcsinh arctan arctanh cbrt cos cosh exp exp2 expm1 log log1p
    log2 log10 sin sinh tan tanh"""

    def program(x, y, module=jnp):
        found = applied(unary, x[-count:], module=module)
        return found, applied("arctan2 power hypot logaddexp", x, y, module=module)

    x, y = (values[-(count**2) :] for values in pairs(special(dtype)))
    with np.errstate(all="ignore"):
        assert_same(jax.jit(as_kernel(program))(y, x), program(y, x, np), ulps=40, floor=1e-20)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_functions_that_numpy_lacks(dtype):
    def program(x):
        found = applied("erf erfc logistic rsqrt lgamma", x)
        found |= applied("softplus gelu elu log_sigmoid", x, module=jax.nn)
        found["cumlogsumexp"] = [lax.cumlogsumexp(x[k:], reverse=k == 1) for k in (0, 1, 14, 27)]
        found["polyval"] = jnp.polyval(x[2:5], x)
        if hasattr(lax, "polynomial"):
            found["polynomial"] = lax.polynomial(x, [1.0, 2.0, 3.0]), lax.polynomial(x, [2.0])
        return found, [x**n for n in (-3, -1, 0, 1, 2, 7)], lax.pow(x, jnp.arange(29) - 9)

    assert_matches_xla(program, special(dtype), ulps=20, floor=1)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_digamma(dtype):
    x = np.array(
        [1e-9, 0.3, 0.5, 1, 1.46, 7, 300, 1e30, np.inf, np.nan, -1e-9, -0.3, -2, -40.2], dtype
    )
    wanted = scipy.special.digamma(x.astype("f8")).astype(dtype)
    assert_same(jax.jit(as_kernel(lax.digamma))(x), wanted, ulps=10, floor=1)


def test_conversions():
    dtypes = ["bool", *INTEGERS, "f4", "f8"]

    def program(arrays):
        found = {(a, b): x.astype(b) for a, x in arrays.items() for b in dtypes}
        folded = [
            jnp.asarray(v, a).astype(b) for a in ("f8", "i4") for v in (-3, 300) for b in dtypes
        ]
        return found, folded, arrays["f4"].view("u4"), arrays["i8"].view("f8").view("u8")

    assert_matches_xla(program, {name: special(name) for name in "bool i1 i8 u1 u8 f4 f8".split()})


@pytest.mark.parametrize("dtype", ["c8", "c16"])
def test_functions_of_complex_numbers(dtype):
    unary = "abs angle conj cos cosh exp exp2 expm1 imag log log1p real sign sin sinh sqrt tan tanh"

    def program(z, w):
        found = applied(f"{unary} square negative", z, module=jnp)
        found |= applied("add subtract multiply divide equal not_equal power", z, w, module=jnp)
        found["powers"] = z**3, z**-2, z**1.5, z**0, lax.logistic(z), lax.rsqrt(z)
        return found, jnp.prod(z[:6]), jnp.cumprod(z[:6]), jnp.cumsum(z[:6])

    parts = pairs(np.array([-2.5, -1.1, -0.0, 0.0, 0.3, 1.7]))
    z = np.array([complex(*pair) for pair in zip(*parts, strict=True) if any(pair)], dtype)
    w = np.roll(z, 7)
    assert_matches_xla(program, z, w, ulps=20, floor=0.1)


def test_complex_numbers_at_extremes():
    def program(z, module=jnp):
        huge, tiny, zero = z * 1e200, z * 1e-12, z * 0
        found = applied("abs sqrt log sign", huge, module=module), huge / huge[::-1]
        near_zero = applied("expm1 tanh tan sinh", tiny, module=module)
        at_zero = applied("sqrt sign abs exp", zero, module=module), zero**2.5, zero ** (zero * 0)
        return found, near_zero, at_zero, module.tanh(z * 900), module.tan(z * 900)

    z = np.array([1 + 2j, -3 + 1j, -1 - 1j, 2 - 0.5j])
    assert_same(jax.jit(as_kernel(program))(z), program(z, np), ulps=20, floor=1e-200)


def test_complex_derivatives_and_conversions():
    def loss(x):
        z = lax.complex(x, x[::-1]) + jnp.arange(5, dtype=complex)
        return jnp.abs(jnp.tanh(z) * lax.rsqrt(z) + jnp.log1p(z) ** z + jnp.sqrt(z)).sum()

    def program(x):
        z = x.astype("c8")
        return jax.value_and_grad(loss)(x), z.astype("c16"), (z * 1j).astype(bool), jnp.conj(x)

    assert_matches_xla(program, np.linspace(0, 1, 5), ulps=100, floor=1)
