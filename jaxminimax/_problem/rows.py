"""The rows of a problem, from the flat outputs of the user's functions.

They stand in the order: objectives, inequalities, equalities, negated equalities.

    an absolute value       f and -f
    a modulus               +-Re(z) / 2, +-Im(z) / 2 and +-|z|
    an equality             h and -h

Shapes are fixed when a solve is traced. So an objective row that turns out not to be needed repeats
another, and such a constraint row is -1.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxminimax._core.numerics import concatenate, first_true
from jaxminimax._core.records import Record, static
from jaxminimax._core.repeated_rows import Spans, spread
from jaxminimax._problem.tracing import Functions

# The parts of `z` give `|z|` its kink at zero, which an exact fit needs. With this factor they are
# inactive everywhere else.
_PART = 0.5


class Goals(Record):
    """The objectives are `(f - targets) / weights`."""

    targets: Any  # As the user gave them; in a `FlatProblem`, one for each output of `fn`.
    weights: Any
    has_limits: bool = static()  # Whether a weight may be zero, which makes a constraint.


class Rows(Record):
    """The rows, with those that differ only in their sign stored once."""

    distinct: Float[Array, " k"]
    signs: Float[Array, " r"]
    counts: Bool[Array, " r"]  # Whether a row is one of the user's, and no filler or part of `z`.
    spans: Spans = static()
    is_idle: Bool[Array, " k"]  # Whether a distinct row is not needed.

    @property
    def values(self) -> Float[Array, " r"]:
        repeats = self.signs.size > self.distinct.size
        return self.signs * spread(self.distinct, self.spans) if repeats else self.distinct


def rows_of(
    functions: Functions,
    outputs: Float[Array, " outputs"],
    absolute: Bool[Array, " functions"] | None,
    goals: Goals | None,
    fill: bool = True,
) -> Rows:
    """Without `fill`, an objective row that is not needed is zero."""
    fn, ineq, eq = functions.split(outputs)
    complex_spans, size = functions.program.outputs.fn.complex_spans, fn.size
    is_part = np.zeros(size, bool)
    for span in complex_spans:
        is_part[span] = True

    def with_moduli(table: Array) -> Array:
        """From an entry for each output of `fn`."""
        return concatenate([table, *(jnp.split(table[span], 2)[0] for span in complex_spans)])

    def block(values: Array, idle: Array) -> Rows:
        """The objectives or the limits: a row for each output and modulus, and its negative."""
        if absolute is None:
            return _plain(values, ~idle)
        is_negated, counts = with_moduli(absolute | is_part) & ~idle, ~idle
        counts &= ~np.pad(is_part, (0, values.size - size))
        negated = jnp.where(is_negated, -1, 1).astype(values.dtype)
        return Rows(
            distinct=values,
            signs=concatenate([jnp.ones_like(values), negated]),
            counts=concatenate([counts, counts & is_negated]),
            spans=((0, values.size),) * 2,
            is_idle=idle,
        )

    fn = fn if goals is None else fn - goals.targets
    idle, limits = fn == -jnp.inf, []
    if complex_spans:
        fn, idle = jnp.where(idle, 0, fn), with_moduli(idle)
        moduli = [jnp.abs(lax.complex(*jnp.split(fn[span], 2))) for span in complex_spans]
        fn = concatenate([jnp.where(is_part, _PART * fn, fn), *moduli])
    if goals is not None:
        weights = with_moduli(goals.weights)
        if goals.has_limits:
            is_limit = (weights == 0) & ~idle
            limits, idle = [block(jnp.where(is_limit, fn, -1), ~is_limit)], idle | is_limit
            weights = jnp.where(weights < 0, jnp.nan, jnp.where(weights, weights, 1))
        fn = jnp.where(idle, 0, fn) / weights
    fn = _repeating(fn, idle, if_all=0 if limits else -jnp.inf) if fill else jnp.where(idle, 0, fn)
    objectives = block(fn, idle)
    inequalities = _plain(jnp.where(ineq == -jnp.inf, -1, ineq), ineq != -jnp.inf)
    signs = jnp.asarray(np.repeat([1, -1], eq.size), eq.dtype)
    equalities = Rows(
        eq, signs, jnp.ones(signs.size, bool), ((0, eq.size),) * 2, jnp.zeros(eq.size, bool)
    )
    return _stacked([objectives, *limits, inequalities, equalities])


def _plain(values: Array, counts: Array) -> Rows:
    return Rows(values, jnp.ones_like(values), counts, ((0, values.size),), ~counts)


def _stacked(blocks: list[Rows]) -> Rows:
    first, *others = (rows for rows in blocks if rows.distinct.size)
    for rows in others:
        shift = first.distinct.size
        first = Rows(
            distinct=concatenate([first.distinct, rows.distinct]),
            signs=concatenate([first.signs, rows.signs]),
            counts=concatenate([first.counts, rows.counts]),
            spans=(*first.spans, *((start + shift, stop + shift) for start, stop in rows.spans)),
            is_idle=concatenate([first.is_idle, rows.is_idle]),
        )
    return first


def _repeating(rows: Array, idle: Array, if_all: float) -> Array:
    """`rows`, with the first that is not `idle` in the place of those that are."""
    spare = lax.dynamic_index_in_dim(rows, first_true(~idle), keepdims=False)
    return jnp.where(idle, jnp.where(jnp.all(idle), if_all, spare), rows)
