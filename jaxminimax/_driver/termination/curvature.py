"""The Lagrangian's curvature on the null space, from gradients at a few nearby points.

The probes run along conjugate directions `s`, as conjugate gradients give them for a right-hand
side with a part in every eigenspace. With `y` the change of the gradient over each, Newton's step
is `-sum (g.s / s.y) s`. Negative curvature may be rounding, so it does not end the probes. The
residuals are kept orthogonal, so that each probe explores a new direction whatever the rounding.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxminimax._core.loops import while_loop
from jaxminimax._core.numerics import (
    asymmetric,
    epsilon,
    int32,
    max_abs,
    probe_length,
    safe_divide,
    select,
)
from jaxminimax._core.records import Flag, Integer, Record, Scalar
from jaxminimax._driver.termination.given_multipliers import AnyMultipliers
from jaxminimax._driver.termination.lagrangian import Lagrangian
from jaxminimax._problem.flat_problem import FlatProblem

# All of a small null space. In a large one, `k` probes tell apart curvatures that differ by about
# `1 / k^2` of the greatest.
_MAX_PROBES = 20
# An eigenspace that the probes have missed would leave more than this of the first residual.
_EXHAUSTED = 0.001
_RETRY = -1 / 16  # After a probe that is not finite, the next is shorter and goes the other way.
# A measurement counts if it is this many times its error, and a flat direction is followed until it
# should have gained this many times what is allowed.
_CLEAR = 16
# Long probes resolve curvatures so many times smaller. In float32 they still keep the signs of `x`.
_LONGER = 32
_BLOCK = 7  # A third of the most probes.


class Probes(Record):
    """What the probes have shown."""

    curvature: Float[Array, " n"]  # The greatest `|y| / h` of each component.
    newton_step: Float[Array, " n"]
    gain: Scalar  # That the step predicts.
    # The gain over one size along the directions that are not clearly convex.
    unresolved_gain: Scalar
    concave: Float[Array, " n"]  # A direction along which `L` seems to bend down; else zeros.
    clearance: Scalar  # The least `s.y`, over the most that rounding can make of it.
    count: Integer

    @property
    def has_weak_direction(self) -> Flag:
        return self.clearance < _CLEAR

    @property
    def has_flat_direction(self) -> Flag:
        return self.clearance < 1


class _State(Record):
    """All vectors are in units of the sizes, and `steps @ duals.T` is diagonal."""

    probes: Probes
    steps: Float[Array, "k n"]  # The `s`.
    duals: Float[Array, "k n"]  # The `y / s.y`; zeros along a flat direction.
    bends: Float[Array, " k"]  # The `s.y`.
    basis: Float[Array, "k n"]  # Orthonormal, of the span of the `s`.
    residual: Float[Array, " n"]
    stored: Integer
    length: Scalar
    going: Flag


def probe(
    problem: FlatProblem,
    lagrangian: Lagrangian,
    multipliers: AnyMultipliers,
    tol: Scalar,
    is_worthwhile: Callable[[Float[Array, " n"]], Flag],
    is_long: Flag,
    needed: Flag,
) -> Probes:
    """Probe until the null space is spanned, or the curvature so far is not `is_worthwhile`.

    Long probes tell a weak curvature from rounding. What they show of a negative one is not local.
    """
    x, sizes, project = lagrangian.x, multipliers.scale, multipliers.project
    h, most = probe_length(x), min(problem.n, _MAX_PROBES)
    limit = jnp.minimum(multipliers.null_dimension, most)

    def next_probe(state: _State) -> _State:
        direction = project(state.residual - (state.duals @ state.residual) @ state.steps)
        step = state.length * sizes * _unit(direction)
        place = _inside(problem, x, step, jnp.where(is_long, _LONGER, 1).astype(x.dtype))
        value, gradient = problem.lagrangian(place, lagrangian.weights)
        after = _updated(state, lagrangian, multipliers, tol, place, value, gradient, is_long)
        going = after.going & (after.stored < limit) & is_worthwhile(after.probes.curvature)
        retry = state._replace(
            probes=state.probes._replace(count=after.probes.count), length=_RETRY * state.length
        )
        return select(jnp.isfinite(value + jnp.sum(gradient)), after._replace(going=going), retry)

    signs = jnp.asarray(np.sign(np.sin(np.arange(1.0, problem.n + 1) ** 2)), x.dtype)
    signs = jnp.where(x - problem.lower < h * sizes, 1, signs)
    signs = jnp.where(problem.upper - x < h * sizes, -1, signs)
    downhill = -_unit(project(sizes * lagrangian.gradient))
    # A quarter of the gradient cannot cancel any entry.
    first = _unit(project(signs * asymmetric(x) + downhill / 4))

    zero, zeros = jnp.zeros_like(tol), jnp.zeros_like(x)
    table = jnp.zeros((most, x.size), x.dtype)
    none = Probes(zeros, zeros, zero, zero, zeros, zero + jnp.inf, int32(0))
    start = _State(
        none, table, table, table[:, 0], table, first, int32(0), zero + h, needed & (limit > 0)
    )
    return while_loop(
        lambda s: s.going & (s.probes.count <= most), next_probe, start, _BLOCK
    ).probes


def _updated(
    state: _State,
    lagrangian: Lagrangian,
    multipliers: AnyMultipliers,
    tol: Array,
    place: Array,
    value: Array,
    gradient: Array,
    is_long: Flag,
) -> _State:
    """Take in the Lagrangian's `value` and `gradient` at `place`."""
    sizes, last, h = multipliers.scale, state.probes, probe_length(place)
    g, s = sizes * lagrangian.gradient, safe_divide(place - lagrangian.x, sizes)
    y = sizes * (gradient - lagrangian.gradient)
    length = jnp.maximum(max_abs(s), h)
    curvature = jnp.maximum(last.curvature, jnp.abs(gradient - lagrangian.gradient) / length)
    # The cubic through both values and slopes gives `L(x - s) - L(x) + g.s`. Its sign shows an
    # inflection, as of `x^3` at zero.
    behind = 5 * (value - lagrangian.value - g @ s) - 2 * s @ y
    inflects = behind < -_CLEAR * lagrangian.rounding

    # Rounding or a bound has moved the probe, so it is made conjugate again. A Hessian is
    # symmetric, and what the latest pairs lack of that measures their error.
    overlaps, crossings = state.duals @ s, state.steps @ y
    slots = jnp.arange(overlaps.size, dtype=jnp.int32)
    error = max_abs(jnp.where(slots >= state.stored - 2, crossings - overlaps * state.bends, 0))
    s, y = s - overlaps @ state.steps, y - crossings @ state.duals
    slope, bend = g @ s, s @ y
    noise = 2 * (sizes * lagrangian.gradient_rounding) @ jnp.abs(s)
    is_convex, is_concave = bend > noise, bend < -noise
    worst = epsilon(s) * length * lagrangian.change(curvature)
    error = jnp.minimum(error, worst)
    is_resolved = is_convex & (bend > _CLEAR * error)

    # A probe's direction is known to `eps / h`, so that much of the steepest slope leaks into it.
    leak = epsilon(s) / length * max_abs(g) * max_abs(s)
    fall = jnp.where(jnp.abs(slope) > noise + leak, jnp.abs(slope), 0)
    fall = jnp.where(is_long & (bend < -_CLEAR * (worst + noise)), 0, fall)
    one_size = safe_divide(1, max_abs(s))
    far = safe_divide(_CLEAR * lagrangian.allowed_gain(curvature, tol), fall)
    t = jnp.maximum(one_size, jnp.where(is_concave, jnp.minimum(far, _CLEAR * one_size), far))
    t = jnp.where(fall > 0, jnp.minimum(t, jnp.where(is_convex, fall / bend, t)), 0)
    probes = Probes(
        curvature=curvature,
        newton_step=last.newton_step - jnp.sign(slope) * t * sizes * s,
        gain=last.gain + t * (fall - jnp.where(is_convex, t * bend / 2, 0)),
        unresolved_gain=last.unresolved_gain + jnp.where(is_resolved, 0, one_size * fall),
        concave=jnp.where((is_concave | inflects) & ~is_long, sizes * _unit(s), last.concave),
        clearance=jnp.minimum(last.clearance, safe_divide(bend, worst + noise)),
        count=last.count + 1,
    )

    # Conjugate gradients break down without curvature. Then any new direction will do.
    dual, here = jnp.where(is_convex, y / bend, 0), slots == state.stored
    axis = _outside(state.basis, state.residual)
    basis = jnp.where(here[:, None], safe_divide(axis, jnp.linalg.norm(axis))[None, :], state.basis)
    fresh = max_abs(state.residual) * (_unit(y) + _unit(g))
    residual = jnp.where(is_convex, -(state.residual @ s) * dual, fresh)
    residual = _outside(basis, multipliers.project(residual))
    return _State(
        probes=probes,
        steps=jnp.where(here[:, None], s[None, :], state.steps),
        duals=jnp.where(here[:, None], dual[None, :], state.duals),
        bends=jnp.where(here, bend, state.bends),
        basis=basis,
        residual=residual,
        stored=state.stored + 1,
        length=state.length,
        going=max_abs(residual) > jnp.where(is_long, 0, _EXHAUSTED),
    )


def _outside(basis: Array, vector: Array) -> Array:
    """The part of `vector` that is orthogonal to the `basis`."""
    return vector - (basis @ vector) @ basis


def _unit(vector: Array) -> Array:
    return safe_divide(vector, max_abs(vector))


def _inside(problem: FlatProblem, x: Array, step: Array, stretch: Scalar) -> Array:
    """`x + t step` or `x - t step`, whichever the bounds cut less, for `t` from 1 to `stretch`."""
    if not problem.has_bounds:
        return x + stretch * step
    above, below = (
        safe_divide(room, jnp.abs(step), jnp.inf) for room in (problem.upper - x, x - problem.lower)
    )
    room = jnp.maximum(*(jnp.min(jnp.where(way > 0, above, below)) for way in (step, -step)))
    step *= jnp.clip(room, 1, stretch)
    ahead, behind = problem.clip(x + step), problem.clip(x - step)
    cut_ahead, cut_behind = (
        jnp.sum(safe_divide(jnp.abs(place - aim), jnp.abs(step)))
        for place, aim in ((ahead, x + step), (behind, x - step))
    )
    return jnp.where(cut_ahead <= cut_behind, ahead, behind)
