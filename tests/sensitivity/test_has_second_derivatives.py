"""Which functions have a Hessian, as told when they are traced."""

import jax
import jax.numpy as jnp
import pytest

from jaxminimax._problem.autodiff import Modes, has_second_derivatives
from tests.sensitivity.test_first_derivatives_only import RISING, foreign_adjoint, foreign_slope


@jax.custom_vjp
def own_adjoint(x):
    return jnp.exp(x)


@jax.custom_jvp
def hidden_adjoint(x):
    return jnp.exp(x)


own_adjoint.defvjp(lambda x: (own_adjoint(x), x), lambda x, t: (t * jnp.exp(x),))
hidden_adjoint.defjvps(lambda t, _, x: t * own_adjoint(x))


def looping(x):
    return jax.lax.while_loop(lambda y: y < 9, jnp.exp, x)


def beside_a_simulation(x):
    return x**2 * foreign_adjoint(jnp.ones(()))


TWICE = [jnp.exp, jax.nn.softplus, own_adjoint, looping, beside_a_simulation]
ONCE = [rising for rising, _ in RISING.values()] + [foreign_slope]


@pytest.mark.parametrize("function", TWICE + ONCE + [hidden_adjoint])
def test_it_agrees_with_what_can_be_compiled(function):
    def fn(x):
        return function(x[0] * x[1])[None]

    x = jnp.ones(2)
    found = has_second_derivatives(fn, x, Modes.of(jax.make_jaxpr(fn)(x).jaxpr))
    assert found == (function in TWICE)
