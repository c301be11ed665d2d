import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import jaxminimax as jmm
from benchmarks.many_functions import by_highs, by_minimax, by_remez, low_pass, ripple
from jaxminimax._core.programs import equations


def test_a_linear_phase_filter_agrees_with_highs_and_remez():
    problem = low_pass(25, 3000)
    ours, highs, remez = (method(*problem) for method in (by_minimax, by_highs, by_remez))
    assert_allclose(*(np.abs(ripple(x, *problem)).max() for x in (ours, highs)), atol=1e-7)
    assert_allclose(ours, highs, atol=1e-6)
    assert_allclose(ours, remez, atol=1e-5)


def test_nothing_grows_faster_than_the_number_of_functions():
    def solve(t):
        return jmm.minimax(lambda x: jnp.polyval(x, t) - jnp.exp(t), jnp.zeros(4), absolute=True).x[
            0
        ]

    p = 1_000_000
    jaxpr = jax.make_jaxpr(jax.grad(solve))(jax.ShapeDtypeStruct((p,), float)).jaxpr
    sizes = [out.aval.size for equation in equations(jaxpr) for out in equation.outvars]
    assert max(sizes) <= 20 * p
