"""Compare gradients through layers in float32 with those in float64, and those with differences.

A layer maps a parameter `theta` to a solution, and the loss is a fixed linear function of that.
Every variable has its own unit. Float64 is judged along one random direction, by central
differences, and float32 by float64's whole gradient.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxminimax as jmm
from benchmarks import report

LARGE = 520  # Above the sizes at which the solver and the derivative stop forming matrices.
CHUNK = 10  # Lanes of a small layer under one `vmap`. Large ones are twice as fast in turn.
STEP = 1e-5  # Of the differences, for a `theta` of order one.
TIGHT = 1e-11  # The tolerance of their solves, whose errors they divide by `STEP`.
FAR_OFF = 1e-2
SHARES = 0.5, 0.99, 1  # The quantiles of the errors that are shown.


class Layer(NamedTuple):
    name: str
    variables: int
    parameters: int
    solve: Callable  # Of `theta`, the variables' units and further options.


def chebyshev_fit(theta, units, **options):
    """A linear program: the polynomial nearest to noisy data."""
    t = np.linspace(-1, 1, theta.size)
    basis = np.polynomial.chebyshev.chebvander(t, units.size - 1).astype(theta.dtype)
    data = np.exp(t).astype(theta.dtype) + 0.1 * theta
    return jmm.minimax(lambda x: basis @ (x / units) - data, 0 * units, absolute=True, **options)


def quadratic_program(theta, units, **options):
    """The nearest smooth point that is not negative and has a given mean and first moment."""
    ramp = jnp.linspace(-1, 1, theta.size, dtype=theta.dtype)

    def cost(x):
        return jnp.sum((x / units - theta) ** 2) + 0.5 * jnp.sum(jnp.diff(x / units) ** 2)

    def moments(x):
        return [jnp.mean(x / units) - 0.5, jnp.mean(ramp * x / units)]

    return jmm.minimax(cost, units, bounds=(0, None), eq=moments, **options)


def nonlinear_minimax(theta, units, **options):
    """The centre of three points, in a distance that is convex but not quadratic."""

    def distances(x):
        gaps = (x / units)[None, :] - theta.reshape(3, -1)
        return jnp.mean(jnp.sqrt(1 + gaps**2) + 0.1 * gaps**2, axis=1)

    return jmm.minimax(distances, units, **options)


LAYERS = [
    Layer("Chebyshev fit", 6, 40, chebyshev_fit),
    Layer("QP", 12, 12, quadratic_program),
    Layer("Nonlinear minimax", 5, 15, nonlinear_minimax),
    Layer("QP", LARGE, LARGE, quadratic_program),
    Layer("Nonlinear minimax", LARGE, 3 * LARGE, nonlinear_minimax),
]


def over_lanes(function, thetas):
    chunk = CHUNK if thetas.shape[1] < LARGE else None
    mapped = jax.jit(lambda thetas: jax.lax.map(function, thetas, batch_size=chunk))
    return jax.tree.map(np.asarray, mapped(thetas))


def measure(layer, lanes, decades):
    """The table's two rows for one layer."""
    rng = np.random.default_rng(0)
    units = np.float32(rng.permutation(np.logspace(-decades, decades, layer.variables)))
    weights = np.float32(rng.normal(size=layer.variables))
    thetas = np.float32(rng.normal(size=(lanes, layer.parameters)))
    directions = rng.normal(size=thetas.shape) / np.sqrt(layer.parameters)

    def loss(theta, units=units, **options):
        own_units = jnp.asarray(units, theta.dtype)
        sol = layer.solve(theta, own_units, **options)
        active = jnp.append(sol.weights, sol.bound_multipliers) != 0
        return jnp.asarray(weights, theta.dtype) @ (sol.x / own_units), (sol.success, active)

    gradient = jax.grad(loss, has_aux=True)
    with jax.enable_x64(False):
        single, (single_solved, single_active) = over_lanes(gradient, thetas)
    with jax.enable_x64(True):
        double, (solved, active) = over_lanes(gradient, np.float64(thetas))
        shifted = np.concatenate([thetas + STEP * directions, thetas - STEP * directions])
        # The loss does not depend on the units, and solves are most accurate without them.
        plain = partial(loss, units=np.ones(layer.variables), tol=TIGHT)
        values, (_, shifted_active) = over_lanes(plain, shifted)
        ahead, behind = np.split(values, 2)

    size = np.linalg.norm(double, axis=1)
    along = np.sum(double * directions, axis=1) - (ahead - behind) / (2 * STEP)
    double_errors = np.abs(along) * np.sqrt(layer.parameters) / size
    single_errors = np.linalg.norm(single - double, axis=1) / size
    # Where the active set changes, the gradient jumps.
    straddles = np.not_equal(*np.split(shifted_active, 2)).any(axis=1)
    differs = (single_active != active).any(axis=1)
    for label, found, errors, success, at_kink in (
        ("float64 against differences", double, double_errors, solved, straddles),
        ("float32 against float64", single, single_errors, single_solved, differs),
    ):
        judged = success & solved & np.isfinite(errors)
        spread = [f"{np.quantile(errors[judged], q):.0e}" if judged.any() else "-" for q in SHARES]
        far_off = judged & (errors > FAR_OFF)
        counts = far_off, far_off & at_kink, np.isnan(found).any(axis=1), ~success
        yield [layer.name, layer.variables, label, *spread, *map(np.sum, counts)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lanes", type=int, default=1000, help="for each layer")
    parser.add_argument("--decades", type=float, default=3, help="units span 10^-d to 10^d")
    parser.add_argument("--small", action="store_true", help="leave out the large layers")
    options = parser.parse_args()
    start = time.perf_counter()
    header = ["Layer", "Variables", "Gradient", "Median error", "99th percentile", "Worst"]
    header += [f"Over {FAR_OFF:.0%}", "Of those, on another active set", "NaN", "Failed solves"]
    print(report.markdown(header, []))
    for layer in (layer for layer in LAYERS if layer.variables < LARGE or not options.small):
        for row in measure(layer, options.lanes, options.decades):
            print(report.line(row), flush=True)
    print(f"\n{options.lanes} lanes for each layer, in {time.perf_counter() - start:.0f} s.")
    print("Errors are relative, over the lanes that were solved and are not NaN.")


if __name__ == "__main__":
    main()
