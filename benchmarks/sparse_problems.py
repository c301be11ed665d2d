"""Sparse problems, written once for `jax.numpy` and for NumPy arrays of CasADi's symbols."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxminimax as jmm
from jaxminimax.problems import _tube


class SparseProblem(NamedTuple):
    """Each function takes the array module, `x`, and a number `a` that perturbs the problem."""

    name: str
    x0: np.ndarray
    fn: Callable
    eq: Callable | None = None
    ineq: Callable | None = None
    lower: Any = None
    upper: Any = None
    absolute: bool = False

    def solve(self, x0, a=0.0, **options):
        fn, eq, ineq = (
            f and (lambda x, a, f=f: f(jnp, x, a)) for f in (self.fn, self.eq, self.ineq)
        )
        if self.lower is not None:
            options["bounds"] = self.lower, self.upper
        return jmm.minimax(fn, x0, args=(a,), eq=eq, ineq=ineq, absolute=self.absolute, **options)


def after(xp, first, states):
    """The state before each stage."""
    return xp.concatenate([xp.reshape(xp.asarray(first), (1, *states.shape[1:])), states[:-1]])


def broyden(n):
    """Broyden's tridiagonal equations."""

    def residuals(xp, x, a):
        neighbours = xp.pad(x, 1)
        return x * (3 - 2 * x) - neighbours[:-2] - 2 * neighbours[2:] + 1 + a

    return SparseProblem("Broyden's equations", np.full(n, -1.0), residuals, absolute=True)


def oscillator(n):
    """Stop a Van der Pol oscillator in time 5 with the least peak force, by the midpoint rule."""
    stages = n // 3
    h = 5 / stages

    def defects(xp, x, a):
        ends, speeds, forces = x.reshape(3, stages)

        def acceleration(p, v):
            return (1 - p * p) * v - (1 + a) * p + forces

        p, v = after(xp, 1.0, ends), after(xp, 0.0, speeds)
        middle = p + h / 2 * v, v + h / 2 * acceleration(p, v)
        steps = p + h * middle[1] - ends, v + h * acceleration(*middle) - speeds
        return xp.concatenate([*steps, ends[-1:], speeds[-1:]])

    x0 = np.pad(1 - np.arange(1, stages + 1) / stages, (0, 2 * stages))
    return SparseProblem("Oscillator", x0, lambda xp, x, a: x[-stages:], defects, absolute=True)


def plate(n):
    """Heat a radiating plate with cold edges, as near as can be to a wanted temperature."""
    side = round((n / 2) ** 0.5)
    wave = np.sin(np.pi * np.arange(1, side + 1) / (side + 1))

    def errors(xp, x, a):
        return x[: side**2] - np.outer(wave, wave**2).ravel()

    def balance(xp, x, a):
        u, heating = x.reshape(2, side, side)
        frame = xp.pad(u, 1)
        around = frame[2:, 1:-1] + frame[:-2, 1:-1] + frame[1:-1, 2:] + frame[1:-1, :-2]
        return (4 * u - around + ((1 + a) * u * u * u - heating) / (side + 1) ** 2).ravel()

    lower, upper = (np.repeat(limits, side**2) for limits in ([-np.inf, 0], [np.inf, 20]))
    x0 = np.zeros(lower.size)
    return SparseProblem("Heated plate", x0, errors, balance, None, lower, upper, absolute=True)


def tube(n):
    """That of `jaxminimax.problems`."""
    stages = n // 6
    h, (centres, radii), model = 10 / stages, _tube.centres_and_radii(stages), _tube.tube(stages)

    def excess(xp, x, a):
        errors = x.reshape(stages, 6)[:, :2] - centres
        return xp.sqrt((errors * errors).sum(axis=1)) - radii

    def defects(xp, x, a):
        ends, speeds, forces = x.reshape(stages, 3, 2).swapaxes(0, 1)
        p, v = after(xp, [1.1, 0.0], ends), after(xp, [0.0, 1.0], speeds)
        forces = (1 + a) * forces
        steps = p + h * v + h * h / 2 * forces - ends, v + h * forces - speeds
        return xp.concatenate(steps).ravel()

    x0, lower, upper = map(np.array, (model.x0, model.lower, model.upper))
    return SparseProblem("Tube", x0, excess, defects, None, lower, upper)


def fastest_car(n):
    """Drive a distance of 3 in the least time, which is a dense column, in shuffled variables."""
    stages = n // 3
    order = np.random.default_rng(0).permutation(3 * stages + 1)

    def defects(xp, x, a):
        (ends, speeds, forces), h = x[order[1:]].reshape(3, stages), x[order[:1]] / stages
        p, v = after(xp, 0.0, ends), after(xp, 0.0, speeds)
        mean = (v + speeds) / 2
        steps = p + h * mean - ends, v + h * (forces - (0.2 + a) * mean * mean) - speeds
        return xp.concatenate([*steps, ends[-1:] - 3, speeds[-1:]])

    def shuffled(time, *others):
        return np.concatenate([[time], *(np.broadcast_to(v, stages) for v in others)])[
            order.argsort()
        ]

    return SparseProblem(
        "Fastest car, shuffled",
        shuffled(5.0, np.linspace(0, 3, stages), 0.5, 0.0),
        lambda xp, x, a: x[order[:1]],
        defects,
        lower=shuffled(0.1, -np.inf, -np.inf, -1),
        upper=shuffled(np.inf, np.inf, 1.2, 1),
    )


def battery(n):
    """Shave the peak of a load with a lossy battery. Its budget of wear is a dense row."""
    stages = n // 2
    t = np.linspace(0, 1, stages)

    def draw(xp, x, a):
        return 1 + 0.5 * np.sin(20 * t) + 0.3 * np.cos(57 * t) + x[stages:]

    def defects(xp, x, a):
        charge, power = x.reshape(2, stages)
        return after(xp, 0.02, charge) + (power - (0.1 + a) * power * power) / stages - charge

    def wear(xp, x, a):
        return (x[stages:] * x[stages:]).sum(keepdims=True) / stages - 0.05

    x0, lower, upper = (np.repeat(pair, stages) for pair in ([0.02, 0], [0, -1.0], [0.06, 1]))
    return SparseProblem("Battery", x0, draw, defects, wear, lower, upper)


def rocket(n):
    """Goddard's: climb highest on a given fuel, against a drag that falls with the height."""
    stages = n // 4
    t = np.arange(1, stages + 1) / stages

    def defects(xp, x, a):
        (heights, speeds, masses, thrust), h = x[1:].reshape(4, stages), x[:1] / stages
        r, v, m = after(xp, 1.0, heights), after(xp, 0.0, speeds), after(xp, 1.0, masses)
        height, speed, mass = (r + heights) / 2, (v + speeds) / 2, (m + masses) / 2
        drag = 310 * (1 + a) * speed * speed * xp.exp(500 * (1 - height))
        push = (thrust - drag) / mass - 1 / (height * height)
        steps = r + h * speed - heights, v + h * push - speeds, m - 2 * h * thrust - masses
        return xp.concatenate([*steps, masses[-1:] - 0.6])

    def joined(time, *others):
        return np.concatenate([[time], *(np.broadcast_to(v, stages) for v in others)])

    return SparseProblem(
        "Rocket",
        joined(1.0, 1, t * (1 - t), 1 - 0.4 * t, 1.75),
        lambda xp, x, a: -x[stages : stages + 1],
        defects,
        lower=joined(0.0, 1, 0, 0.6, 0),
        upper=joined(np.inf, np.inf, np.inf, 1, 3.5),
    )


KINDS = {
    kind.__name__: kind for kind in (broyden, oscillator, plate, tube, fastest_car, battery, rocket)
}
