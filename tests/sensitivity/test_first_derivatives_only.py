"""Derivatives of a solution, for functions that JAX can differentiate only once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammainc
from numpy.testing import assert_allclose
from scipy import special

import jaxminimax as jmm


def on_host(function, *arguments):
    like = jax.ShapeDtypeStruct(arguments[0].shape, arguments[0].dtype)
    return jax.pure_callback(function, like, *arguments, vmap_method="sequential")


@jax.custom_jvp
def foreign_slope(x):
    return on_host(np.exp, x)


@jax.custom_jvp
def foreign_tangent(x):
    return on_host(np.exp, x)


@jax.custom_vjp
def foreign_adjoint(x):
    return on_host(np.exp, x)


@jax.custom_jvp
def refusing(x):
    return jnp.exp(x)


@jax.custom_jvp
def refusing_slope(x):
    return jnp.exp(x)


@refusing_slope.defjvp
def _(primals, tangents):
    raise LookupError("an error of the user's own")


def times_exp(x, factor):
    return np.exp(x) * np.asarray(factor)


foreign_slope.defjvps(lambda t, _, x: t * on_host(np.exp, x))
foreign_tangent.defjvps(lambda t, _, x: on_host(times_exp, x, t))
foreign_adjoint.defvjp(lambda x: (foreign_adjoint(x), x), lambda x, t: (on_host(times_exp, x, t),))
refusing.defjvps(lambda t, _, x: t * refusing_slope(x))


def pole(x):
    return jnp.max(jnp.linalg.eigvals(jnp.array([[x, 1.0], [1.0, 0.0]])).real)


def tail(x):
    return -gammainc(x, 2.0)


# Increasing functions, each with an independent twin.
RISING = {
    "eigvals": (pole, lambda x: (x + np.sqrt(x**2 + 4)) / 2),
    "gammainc": (tail, lambda x: -special.gammainc(x, 2.0)),
    "foreign tangent": (foreign_tangent, np.exp),
    "foreign adjoint": (foreign_adjoint, np.exp),
    "own error": (refusing, np.exp),
}


def meeting(name):
    """A solve whose functions meet at `x = a / 2`, and the slope of its value at `a = 3`."""
    rising, twin = RISING[name]

    def solve(a):
        def fn(x):
            return [rising(x), rising(a - x)], (rising(x), 7)

        return jmm.minimax(fn, 1.2, has_aux=True)

    return solve, (twin(1.5 + 1e-5) - twin(1.5 - 1e-5)) / 4e-5


@pytest.mark.parametrize("name", RISING)
def test_forward_mode_with_aux(name):
    solve, expected = meeting(name)
    _, tangents = jax.jvp(solve, (3.0,), (1.0,))
    assert_allclose([tangents.value, *tangents.values, tangents.aux[0]], expected, rtol=1e-6)
    assert_allclose(tangents.x, 0.5, rtol=1e-6)


@pytest.mark.parametrize("name", ["eigvals", "foreign tangent", "foreign adjoint"])
def test_reverse_mode_in_a_batch(name):
    solve, expected = meeting(name)

    def loss(a):
        sol = solve(a)
        return sol.value + sol.x + sol.values[1]

    slopes = jax.jit(jax.vmap(jax.grad(loss)))(jnp.full(2, 3.0))
    assert_allclose(slopes, 2 * expected + 0.5, rtol=1e-6)


def pair(x, a):
    return jnp.stack([foreign_slope(x), foreign_slope(a - x)])


def segment(x, y, a):
    return y * foreign_adjoint(x) + (1 - y) * foreign_adjoint(a - x)


@pytest.mark.parametrize(
    "solve",
    [
        lambda a: jmm.goal_attain(pair, 0.0, 0.0, 1.0, args=(a,)),
        lambda a: jmm.multistart(pair, jnp.array([0.0, 2.0]), args=(a,)).best,
        lambda a: jmm.semi_infinite(segment, 0.0, (0.0, 1.0), cells=2, args=(a,)),
    ],
    ids=["goal_attain", "multistart", "semi_infinite"],
)
def test_value_from_the_other_entry_points(solve):
    assert_allclose(jax.jit(jax.grad(lambda a: solve(a).value))(2.0), np.e / 2, rtol=1e-6)


def test_a_solver_that_needs_hessians_says_so():
    with pytest.raises(LookupError, match="needs second derivatives"):
        jmm.minimax(lambda x: [refusing(x), refusing(-x)], 1.0, solver=jmm.SQP(hessian="exact"))
