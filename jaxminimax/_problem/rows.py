"""The rows of a problem, from the flat outputs of the user's functions.

They stand in the order: objectives, inequalities, equalities, negated equalities.

    an absolute value       f and -f
    a modulus               |z|, and +-Re(z) / 2 and +-Im(z) / 2
    an equality             h and -h

Shapes are fixed when a solve is traced. So an objective row that turns out not to be needed repeats
another, and such a constraint row is -1.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxminimax._core.numerics import concatenate, first_true
from jaxminimax._core.records import Record, static
from jaxminimax._problem.tracing import Functions

# The parts of `z` give `|z|` its kink at zero, which an exact fit needs. With this factor they are
# inactive everywhere else.
_PART = 0.5


class Goals(Record):
    """The objectives are `(f - targets) / weights`."""

    targets: Any  # As the user gave them; in a `FlatProblem`, one for each output of `fn`.
    weights: Any
    has_limits: bool = static()  # Whether a weight may be zero, which makes a constraint.


def rows_of(
    functions: Functions,
    outputs: Float[Array, " outputs"],
    absolute: Bool[Array, " functions"] | None,
    goals: Goals | None,
) -> Float[Array, " r"]:
    fn, ineq, eq = functions.split(outputs)
    spans = functions.program.outputs.fn.complex_spans

    def per_row(table: Array) -> Array:
        """From an entry for each output of `fn`."""
        firsts = [jnp.split(table[span], 2)[0] for span in spans]
        return table if absolute is None else concatenate([table, table, *firsts])

    fn = fn if goals is None else fn - goals.targets
    absent = fn == -jnp.inf
    if absolute is not None:
        fn = _magnitudes(jnp.where(absent, 0, fn) if spans else fn, absolute, spans)
    idle, limits = per_row(absent), []
    if goals is not None and goals.has_limits:
        weights = per_row(goals.weights)
        limits = [jnp.where((weights == 0) & ~idle, fn, -1)]
        fn = jnp.where(idle, 0, fn) / jnp.where(
            weights < 0, jnp.nan, jnp.where(weights, weights, 1)
        )
        idle |= weights == 0
    elif goals is not None:
        fn = jnp.where(idle, 0, fn) / per_row(goals.weights)
    objectives = _repeating(fn, idle, if_all=0 if limits else -jnp.inf)
    ineq = jnp.where(ineq == -jnp.inf, -1, ineq)
    return concatenate([objectives, *limits, ineq, eq, -eq])


def _magnitudes(fn: Array, absolute: Array, spans: list[slice]) -> Array:
    if not spans:
        return concatenate([fn, jnp.where(absolute, -fn, fn)])
    index = jnp.arange(fn.size)
    is_part = jnp.any(jnp.stack([(index >= s.start) & (index < s.stop) for s in spans]), axis=0)
    moduli = [jnp.abs(lax.complex(*jnp.split(fn[span], 2))) for span in spans]
    fn = jnp.where(is_part, _PART * fn, fn)
    return concatenate([fn, jnp.where(absolute | is_part, -fn, fn), *moduli])


def _repeating(rows: Array, idle: Array, if_all: float) -> Array:
    """`rows`, with the first that is not `idle` in the place of those that are."""
    first = jnp.arange(rows.size, dtype=jnp.int32) == first_true(~idle)
    spare = jnp.sum(jnp.where(idle, if_all, rows), where=first)
    return jnp.where(idle, spare, rows)
