"""The derivative of `x` by differences of gradients, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxminimax as jmm
from jaxminimax._core.programs import equations
from jaxminimax._sensitivity.differences import GradientDifferences
from jaxminimax._sensitivity.missing import nan_unless
from tests.sensitivity.test_first_derivatives_only import on_host, refusing, segment

VISITED = []


@jax.custom_jvp
def watched_exp(x):
    return on_host(np.exp, x)


def slope(x):
    VISITED.append(np.array(x))
    return np.exp(x)


watched_exp.defjvps(lambda t, _, x: t * on_host(slope, x))


def capped(a, cap):
    """While `cap` holds `x[1]`, `x[0]` is `log(a - cap)`. The bound on `x[0]` is near, but idle."""

    def fn(x):
        jax.debug.callback(id, x, ordered=True)  # No compiler may drop what has a side effect.
        return jnp.sum(watched_exp(x)) + x[0] * (x[1] - a) - 9 * x[1]

    upper = jnp.stack([jnp.log(2.0) + 1e-6, cap])
    return jmm.minimax(fn, jnp.zeros(2), bounds=(None, upper), tol=1e-10)


def test_differences_stay_inside_the_bounds():
    def fields(a, cap):
        sol = capped(a, cap)
        return jnp.append(sol.x, sol.bound_multipliers[1])  # The last is 9 - exp(cap) - x[0].

    VISITED.clear()
    by_a, by_cap = jax.jit(jax.jacfwd(fields, (0, 1)))(3.0, 1.0)
    assert_allclose(by_a, [0.5, 0, -0.5], atol=1e-8)
    assert_allclose(by_cap, [-0.5, 1, 0.5 - np.e], atol=1e-8)
    assert np.all(np.array(VISITED) <= [np.log(2) + 1e-6, 1])


def test_the_value_takes_no_differences_even_before_dead_code_is_removed():
    def loops(function):
        steps = equations(jax.make_jaxpr(function)(3.0).jaxpr)
        return sum(step.primitive.name in ("while", "deferred_tangent") for step in steps)

    def value(a):
        return capped(a, 1.0).value

    assert loops(jax.grad(value)) == loops(value)


def test_a_second_derivative_is_refused():
    with pytest.raises(TypeError, match="only once"):
        jax.eval_shape(jax.hessian(lambda a: capped(a, 1.0).x), 3.0)


def test_an_error_that_the_conditioning_magnifies_is_nan():
    @jax.custom_jvp
    def bowl(x, weak):
        return x[0] ** 2 / 2 + weak * x[1] ** 2 / 2

    @bowl.defjvp
    def _(primals, tangents):  # A gradient that is off by a thousandth.
        x, weak = primals
        slopes = jnp.stack([x[0], weak * x[1] + 1e-3 * x[0]])
        return bowl(x, weak), on_host(np.array, slopes) @ tangents[0]

    def first(a, weak):
        return jmm.minimax(lambda x: bowl(x - a, weak), jnp.ones(2)).x[0]

    fair, poor = jax.jit(jax.vmap(jax.grad(first), (None, 0)))(1.0, jnp.array([1, 1e-3]))
    assert_allclose(fair, 1, rtol=2e-3)
    assert np.isnan(poor)


def test_a_masked_lane_puts_no_nan_into_a_gradient():
    def total(a, mask):
        return jnp.sum(nan_unless(jnp.array([True, False]), a * jnp.ones(2)), where=mask)

    assert jax.grad(total)(1.0, jnp.array([True, False])) == 1
    assert np.isnan(jax.grad(total)(1.0, jnp.array([True, True])))


def test_a_maximiser_that_would_move_gives_nan():
    def solve(a):  # The two ends meet at x[0] = a / 2, but only curvature holds x[1].
        def fn(x, y):
            return segment(x[0], y, a) + (x[1] - a) ** 2

        return jmm.semi_infinite(fn, jnp.zeros(2), (0.0, 1.0), cells=1).x[1]

    assert np.isnan(jax.jit(jax.grad(solve))(2.0))


def differences(gradient, x, sizes):
    far, centre = jnp.full_like(x, jnp.inf), gradient(x)
    return GradientDifferences(gradient, x, -far, far, sizes, centre, abs(centre)).derivatives()


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float32, 1e-3), (np.float64, 1e-8)])
def test_steps_suit_small_units_large_units_and_a_variable_near_zero(dtype, rtol):
    units, x = dtype([1e-6, 1e6, 1]), dtype([1e-6, 1e6, 1e-9])
    found, is_settled = differences(
        lambda x: refusing(x / units) / units, jnp.array(x), jnp.array(x)
    )
    assert is_settled.all()
    assert_allclose(found, np.diag(np.exp(x / units) / units**2), rtol=rtol)


def test_a_jump_in_the_gradient_does_not_settle():
    _, is_settled = differences(jnp.sign, jnp.array([0.0, 1.0]), jnp.ones(2))
    assert is_settled.tolist() == [False, True]


def test_a_mixed_derivative_must_settle_too():
    def gradient(x):
        return jnp.append(x, jnp.sin(3000 * x))

    found, _ = differences(gradient, jnp.zeros(1), jnp.ones(2))
    assert_allclose(found, [[1, 3000]], rtol=1e-4)
