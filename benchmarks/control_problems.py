"""Problems of optimal control, by the trapezoidal rule. Bounds that are equal fix their ends."""

import numpy as np

from benchmarks.sparse_problems import SparseProblem

FREE = -np.inf, np.inf


def collocated(name, guess, rates, fn, ends, limits, duration, is_free=False, **options):
    """The variables are each path in turn, the states first, and then the duration.

    `guess` has a row for each path, `limits` a pair, and `ends` each state's first and last value
    or None. The functions take the array module and the paths. `fn` takes the duration too.
    """
    lower, upper = (np.repeat(np.c_[side], guess.shape[1], 1) for side in np.transpose(limits))
    for state, pair in enumerate(ends):
        for place, value in zip((0, -1), pair, strict=True):
            if value is not None:
                lower[state, place] = upper[state, place] = value
    eq, ineq = options.pop("eq", lambda xp, *paths: []), options.pop("ineq", None)

    def paths(x):
        return x[: guess.size].reshape(guess.shape)

    def defects(xp, x, a):
        h = (x[-1:] if is_free else duration) / (guess.shape[1] - 1)
        pairs = zip(paths(x), rates(xp, *paths(x)), strict=False)
        steps = [s[1:] - s[:-1] - (1 + a) * h / 2 * (f[1:] + f[:-1]) for s, f in pairs]
        return xp.concatenate([*steps, *eq(xp, *paths(x))])

    def joined(table, last):
        return np.append(table, last) if is_free else table.ravel()

    return SparseProblem(
        name,
        joined(guess, duration),
        lambda xp, x, a: fn(xp, *paths(x), x[-1:]),
        defects,
        ineq and (lambda xp, x, a: ineq(xp, *paths(x))),
        joined(lower, 0),
        joined(upper, np.inf),
        **options,
    )


def lines(n, *ends):
    """A guess of about `n` variables, in which each path runs straight between its pair of ends."""
    return np.array([np.linspace(*pair, n // len(ends)) for pair in ends], float)


def steering(n):
    """Reach a height and a level speed soonest, by the direction of a constant thrust."""
    return collocated(
        "Steering",
        lines(n, (0, 0), (0, 5), (0, 45), (0, 0), (0, 0)),
        lambda xp, x, y, vx, vy, angle: (vx, vy, 100 * xp.cos(angle), 100 * xp.sin(angle)),
        lambda xp, *paths_and_duration: paths_and_duration[-1],
        ends=[(0, None), (0, 5), (0, 45), (0, 0)],
        limits=[FREE] * 4 + [(-np.pi / 2, np.pi / 2)],
        duration=1.0,
        is_free=True,
    )


def catalyst(n):
    """Mix two catalysts along a reactor. Most of the best mixture is a singular arc."""
    return collocated(
        "Catalyst mixing",
        lines(n, (1, 1), (0, 0), (0, 0)),
        lambda xp, a, b, mix: (mix * (10 * b - a), mix * (a - 10 * b) - (1 - mix) * b),
        lambda xp, a, b, mix, _: a[-1:] + b[-1:] - 1,
        ends=[(1, None), (0, None)],
        limits=[FREE, FREE, (0, 1)],
        duration=1.0,
    )


def orbit(n):
    """Reach the widest circular orbit. The direction of the thrust is a vector of unit length."""
    guess = lines(n, (1, 1.5), (0, 0), (1, 1), (0, 0), (1, 1))
    push = 0.1405 / (1 - 0.0749 * np.linspace(0, 3.32, guess.shape[1]))
    return collocated(
        "Orbit raising",
        guess,
        lambda xp, r, u, v, s, c: (u, (v * v - 1 / r) / r + push * s, push * c - u * v / r),
        lambda xp, r, *_: -r[-1:],
        ends=[(1, None), (0, 0), (1, None)],
        limits=[(0.5, np.inf)] + [FREE] * 4,
        duration=3.32,
        eq=lambda xp, r, u, v, s, c: [s * s + c * c - 1, v[-1:] * v[-1:] * r[-1:] - 1],
    )


def quadrotor(n):
    """Fly from rest to rest in a plane, with the least peak thrust of either rotor."""

    def rates(xp, x, z, tilt, vx, vz, spin, left, right):
        lift = left + right
        return vx, vz, spin, -lift * xp.sin(tilt), lift * xp.cos(tilt) - 9.81, 10 * (left - right)

    ends = [(0, 4), (0, 1)] + [(0, 0)] * 4
    return collocated(
        "Quadrotor",
        lines(n, *ends, (4.9, 4.9), (4.9, 4.9)),
        rates,
        lambda xp, *paths: xp.concatenate(paths[6:8]),
        ends,
        limits=[FREE, (-0.1, np.inf)] + [FREE] * 4 + [(0, np.inf)] * 2,
        duration=2.0,
    )


def crane(n):
    """Move a hanging load with the least peak swing."""

    def rates(xp, place, speed, swing, spin, push):
        return speed, push, spin, -9.81 * xp.sin(swing) - push * xp.cos(swing)

    return collocated(
        "Crane",
        lines(n, *[(0, 0)] * 5),
        rates,
        lambda xp, place, speed, swing, *_: swing,
        ends=[(0, 5)] + [(0, 0)] * 3,
        limits=[FREE] * 4 + [(-3, 3)],
        duration=4.0,
        absolute=True,
    )


def unicycle(n):
    """Turn as gently as can be around two discs, from a straight guess through both."""

    def depths(xp, x, y, *_):
        return xp.concatenate(
            [1 - (x - a) * (x - a) - (y - b) * (y - b) for a, b in ((3, 0.3), (7, -0.4))]
        )

    return collocated(
        "Unicycle among obstacles",
        lines(n, (0, 10), (0, 0), (0, 0), (1, 1), (0, 0)),
        lambda xp, x, y, angle, speed, turn: (speed * xp.cos(angle), speed * xp.sin(angle), turn),
        lambda xp, x, y, angle, speed, turn, _: turn,
        ends=[(0, 10), (0, 0), (0, 0)],
        limits=[FREE] * 3 + [(0, 1.5), FREE],
        duration=10.0,
        ineq=depths,
        absolute=True,
    )


CONTROLS = {kind.__name__: kind for kind in (steering, catalyst, orbit, quadrotor, crane, unicycle)}
