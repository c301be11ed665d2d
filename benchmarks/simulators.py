"""The error of the derivative of `x`, for functions that have no second derivatives.

    python -m benchmarks.simulators [NAME ...]

Each lane minimises the larger of two functions `c @ g(a * x) - b @ x` of three variables. The
reference is `dx / da` with `g` in closed form, in float64 and with exact second derivatives.
"""

import sys
from functools import cache, partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.ode import odeint

import jaxminimax as jmm

LANES = 100
TOLERANCES = {"float32": 1e-5, "float64": 1e-9}  # Of the integrators.


def pole(z):
    return jax.vmap(lambda z: jnp.linalg.eigvals(jnp.array([[z, 1], [1, 0]])).real.max())(z)


def pole_formula(z):
    return (z + jnp.sqrt(z**2 + 4)) / 2


@jax.custom_jvp
def callback(z):
    return jax.pure_callback(np.exp, z, z, vmap_method="expand_dims")


callback.defjvps(lambda t, _, z: t * jax.pure_callback(np.exp, z, z, vmap_method="expand_dims"))


def by_odeint(z):
    tol, times = TOLERANCES[z.dtype.name], jnp.array([0.0, 1.0])
    return odeint(lambda y, _: z * y, jnp.ones_like(z), times, rtol=tol, atol=tol)[1]


def by_diffrax(z):
    tol, term = TOLERANCES[z.dtype.name], diffrax.ODETerm(lambda t, y, _: z * y)
    options = {"stepsize_controller": diffrax.PIDController(tol, tol), "throw": False}
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, 0.1, jnp.ones_like(z), **options).ys[0]


CASES = {
    "exact": (jnp.exp, jnp.exp),
    "callback": (callback, jnp.exp),
    "eigvals": (pole, pole_formula),
    "black_box": (jmm.black_box(np.exp, (3,)), jnp.exp),
    "odeint": (by_odeint, jnp.exp),
    "diffrax": (by_diffrax, jnp.exp),
}


@cache
def slopes(g, dtype):
    """The gradient in `a` of a random combination of `x`, for each lane."""
    random = np.random.default_rng(0)
    c = random.uniform(0.5, 1.5, (LANES, 2, 3))
    b, a = c * random.uniform(0.3, 0.7, c.shape), random.uniform(0.9, 1.1, (LANES, 3))

    def combination(a, b, c, w):
        return w @ jmm.minimax(lambda x: c @ g(a * x) - b @ x, jnp.ones(3)).x

    jax.config.update("jax_enable_x64", dtype == "float64")  # A context would miss the callbacks.
    inputs = map(partial(jnp.asarray, dtype=dtype), (a, b, c, random.normal(size=a.shape)))
    return np.asarray(jax.jit(jax.vmap(jax.grad(combination)))(*inputs))


def main(names):
    for name in names:
        g, formula = CASES[name]
        reference = slopes(formula, "float64")
        for dtype in TOLERANCES:
            gap = slopes(g, dtype) - reference
            errors = np.linalg.norm(gap, axis=1) / np.linalg.norm(reference, axis=1)
            print(
                f"{name:9} {dtype}  median {np.nanmedian(errors):.0e}",
                f"worst {np.nanmax(errors):.0e}  NaN in {np.isnan(errors).sum()} of {LANES}",
                flush=True,
            )


if __name__ == "__main__":
    main(sys.argv[1:] or CASES)
