"""Benchmark problems: loading them, rescaling them and judging an answer."""

import dataclasses
import enum
import functools
import importlib
import runpy
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import nnls

BUILT_IN = "jaxminimax.problems"
SAMPLE = ("charalambous_conn_1", "transformer", "iir_low_pass", "hs100", "hs117")
SPREAD = 0.05  # The deviation of nearby starts, relative to max(|x0|, 1).
VIOLATION_TOL = 1e-6
# Near a smooth minimum, six digits of the value fix only three of the gradient.
STATIONARITY_TOL = 1e-3


@dataclasses.dataclass(frozen=True, eq=False)
class Case:
    """Minimise max(fn(x)) with lower <= x <= upper, ineq(x) <= 0 and eq(x) = 0."""

    name: str
    fn: Callable
    x0: tuple[float, ...]
    best: float
    absolute: bool = False
    lower: tuple | None = None
    upper: tuple | None = None
    ineq: Callable | None = None
    eq: Callable | None = None
    source: str = ""

    @property
    def start(self):
        return np.array(self.x0, dtype=float)

    @property
    def box(self):
        """The bounds as two full arrays, infinite where there is none."""
        lower = -np.inf if self.lower is None else np.array(self.lower, dtype=float)
        upper = np.inf if self.upper is None else np.array(self.upper, dtype=float)
        return np.full(len(self.x0), lower), np.full(len(self.x0), upper)

    @property
    def options(self):
        """The keyword arguments that pose it to `jmm.minimax`."""
        bounds = None if self.lower is None and self.upper is None else self.box
        return {"bounds": bounds, "ineq": self.ineq, "eq": self.eq, "absolute": self.absolute}

    def rows(self, x):
        """The functions under the maximum, the inequalities and the equalities, each 1-D."""
        f = jnp.ravel(self.fn(x))
        g, h = (jnp.zeros(0) if c is None else jnp.ravel(c(x)) for c in (self.ineq, self.eq))
        return (jnp.concatenate([f, -f]) if self.absolute else f), g, h

    @functools.cached_property
    def evaluate(self):
        return jax.jit(self.rows)

    @functools.cached_property
    def differentiate(self):
        return jax.jit(jax.jacfwd(self.rows))


def add_flags(parser):
    parser.add_argument(
        "--cases",
        nargs="+",
        default=[BUILT_IN],
        metavar="PATH",
        help=f"files or modules that define CASES, or {BUILT_IN} (the default)",
    )
    parser.add_argument("--only", nargs="+", metavar="NAME", help="run just these problems")


def load(sources, only=None):
    """The `CASES` of each source, a file or a module name."""
    found = []
    for source in sources:
        is_file = source.endswith(".py")
        names = runpy.run_path(source) if is_file else vars(importlib.import_module(source))
        found += names["ALL" if source == BUILT_IN else "CASES"]
    if only:
        if unknown := set(only) - {case.name for case in found}:
            raise SystemExit(f"No problem is named {', '.join(sorted(unknown))}.")
        found = [case for case in found if case.name in only]
    fields = [field.name for field in dataclasses.fields(Case)]
    return [
        Case(**{name: getattr(case, name) for name in fields if hasattr(case, name)})
        for case in found
        if getattr(case, "feasible", True)
    ]


def sample(sources, only=None):
    """As `load`, but by default only a few of the built-in problems."""
    return load(sources, only or (SAMPLE if sources == [BUILT_IN] else None))


def nearby_starts(case, count):
    """The published start, and then normal ones about it, all within the bounds."""
    noise = np.random.default_rng(0).normal(size=(count, len(case.x0)))
    noise[0] = 0
    return np.clip(case.start + SPREAD * np.maximum(abs(case.start), 1) * noise, *case.box)


# Each variant is a factor on `fn` and the units that the variables take in turn.
PUBLISHED = "as published"
VARIANTS = {
    PUBLISHED: (1.0, (1.0,)),
    "fn * 1e6": (1e6, (1.0,)),
    "fn * 1e-6": (1e-6, (1.0,)),
    "mixed units": (1.0, (0.01, 1.0, 100.0)),
}


def rescale(case, variant):
    """The case as the solver sees it, and the units that turn its answer into the original x."""
    factor, units = VARIANTS[variant]
    units = np.resize(units, len(case.x0))
    if variant == PUBLISHED:
        return case, units

    def convert(function, factor=1.0):
        return function and (lambda y: factor * function(y * units))

    lower, upper = case.box
    posed = dataclasses.replace(
        case,
        fn=convert(case.fn, factor),
        ineq=convert(case.ineq),
        eq=convert(case.eq),
        x0=tuple(case.start / units),
        best=factor * case.best,
        lower=None if case.lower is None else tuple(lower / units),
        upper=None if case.upper is None else tuple(upper / units),
    )
    return posed, units


class Verdict(enum.Enum):
    SOLVED = "solved"
    OTHER_MINIMUM = "other minimum"  # Or any other feasible first-order point.
    FAILED = "failed"
    FALSE_SUCCESS = "false success"


def judge(case, x, success):
    """Classify an answer from the case's own functions, trusting nothing the solver reports."""
    x = np.asarray(x)
    value, violation = measure(case, x)
    if violation <= VIOLATION_TOL:
        # This comes first because some optima have no multipliers or no finite derivative.
        if reaches(value, case.best):
            return Verdict.SOLVED
        if stationarity(case, x) <= STATIONARITY_TOL:
            return Verdict.OTHER_MINIMUM
    return Verdict.FALSE_SUCCESS if success else Verdict.FAILED


def solves(case, x):
    value, violation = measure(case, x)
    return bool(violation <= VIOLATION_TOL and reaches(value, case.best))


def reaches(value, best):
    return value <= best + 1e-6 * abs(best) + 1e-8


def measure(case, x):
    """The maximum and the largest constraint violation at x."""
    x = np.asarray(x)
    if not np.isfinite(x).all():
        return np.nan, np.nan
    f, g, h = map(np.asarray, case.evaluate(x))
    lower, upper = case.box
    return f.max(), np.concatenate([[0.0], g, abs(h), lower - x, x - upper]).max()


def stationarity(case, x):
    """The relative length of the shortest Lagrangian gradient over the nearly active rows."""
    f, g, _ = map(np.asarray, case.evaluate(x))
    size = np.maximum(1.0, abs(x))
    df, dg, dh = (np.asarray(jacobian) * size for jacobian in case.differentiate(x))
    lower, upper = case.box
    axes = np.eye(x.size)

    top = df[f >= f.max() - 1e-4 * abs(f.max()) - 1e-7]
    near = g >= -1e-5 * np.maximum(1.0, np.linalg.norm(dg, axis=1))
    at_lower, at_upper = x - lower <= 1e-5 * size, upper - x <= 1e-5 * size
    normals = np.vstack([dg[near], dh, -dh, -axes[at_lower], axes[at_upper]])
    if not (np.isfinite(f).all() and np.isfinite(top).all() and np.isfinite(normals).all()):
        return np.inf

    top = top / max(1.0, np.linalg.norm(top, axis=1).max())
    normals = normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
    gradients = np.vstack([top, normals]).T
    # The last equation asks that the weights sum to one; dividing by their sum makes it exact.
    is_weight = np.arange(gradients.shape[1]) < len(top)
    target = np.append(np.zeros(x.size), 1.0)
    multipliers, _ = nnls(np.vstack([gradients, is_weight]), target, maxiter=100 * is_weight.size)
    return np.linalg.norm(gradients @ multipliers) / multipliers[is_weight].sum()
