"""The working set from which the active-set method starts, built from a guess at the weights."""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Bool, Float

from jaxminimax._core.loops import while_loop
from jaxminimax._core.numerics import epsilon, first_true, largest
from jaxminimax._core.records import Integer, Record
from jaxminimax._core.repeated_rows import RepeatedRows
from jaxminimax._qp.subproblem import Subproblem
from jaxminimax._qp.working_set import WorkingSet

# A QR factorisation pays from this many slots on, if the guess fills this share of them.
_MANY_SLOTS, _WELL_FILLED = 64, 1 / 8
_MANY_LARGE_SLOTS = 16  # The same for `RepeatedRows`, which are costly to gather.
_BLOCK = 8


class _State(Record):
    working: WorkingSet
    pending: Float[Array, " duals"]  # The guess for each row that has not been tried.
    tries: Integer  # How many more to try.


def crash_start(
    subproblem: Subproblem, norms: Float[Array, " duals"], guess: Float[Array, " duals"]
) -> WorkingSet:
    """The heaviest rows of `guess`, less those that depend on heavier ones."""
    state = _one_row_each(subproblem, guess)
    free_slots = state.working.indices.size - len(subproblem.simplices)
    if free_slots >= (
        _MANY_LARGE_SLOTS if isinstance(subproblem.rows, RepeatedRows) else _MANY_SLOTS
    ):
        pays = state.tries > int(_WELL_FILLED * free_slots)
        state = lax.cond(pays, partial(_add_many, subproblem, norms), lambda state: state, state)
    return _add_in_turn(subproblem, norms, state)


def extended(
    subproblem: Subproblem, working: WorkingSet, wanted: Bool[Array, " duals"]
) -> WorkingSet:
    """`working`, with those of the `wanted` rows that are independent of it."""
    norms = subproblem.norms
    tries = jnp.where(subproblem.needed, jnp.sum(wanted, dtype=jnp.int32), 0)
    return _add_in_turn(subproblem, norms, _State(working, wanted.astype(norms.dtype), tries))


def _add_in_turn(subproblem: Subproblem, norms: Array, state: _State) -> WorkingSet:
    add_one = partial(_add_one, subproblem, norms)
    return while_loop(lambda state: state.tries > 0, add_one, state, _BLOCK).working


def _one_row_each(subproblem: Subproblem, guess: Array) -> _State:
    """Start each simplex from its heaviest row or, with no guess, from its highest."""
    total, n = subproblem.rows.shape
    capacity = min(total, n + len(subproblem.simplices))
    numbers, slots = jnp.arange(total, dtype=jnp.int32), jnp.arange(capacity)
    guess = jnp.where((guess > 0) & (subproblem.offsets > -jnp.inf), guess, 0)
    indices = jnp.full(capacity, -1, jnp.int32)
    weights = jnp.zeros(capacity, guess.dtype)
    pending = guess
    for slot, span in enumerate(subproblem.spans):
        heaviest = jnp.max(guess[span])
        ranking = jnp.where(heaviest > 0, guess[span], subproblem.offsets[span])
        row = span.start + first_true(ranking == jnp.max(ranking))
        indices = jnp.where(slots == slot, row, indices)
        weights = jnp.where(slots == slot, jnp.where(heaviest > 0, heaviest, 1), weights)
        pending = jnp.where(numbers == row, 0, pending)
    tries = jnp.minimum(jnp.sum(pending > 0, dtype=jnp.int32), capacity - len(subproblem.simplices))
    working = WorkingSet(indices, weights, jnp.zeros((capacity, n), guess.dtype))
    return _State(working, pending, jnp.where(subproblem.needed, tries, 0))


def _add_one(subproblem: Subproblem, norms: Array, state: _State) -> _State:
    """Try the heaviest pending row."""
    working, pending = state.working, state.pending
    row = first_true(pending == jnp.max(pending))
    projection = working.project(subproblem, norms, row)
    independent = jnp.linalg.norm(projection.residual) > _margin(norms) * projection.rounding
    return _State(
        working.add(row, pending[row], projection, independent),
        jnp.where(jnp.arange(pending.size, dtype=jnp.int32) == row, 0, pending),
        state.tries - 1,
    )


def _add_many(subproblem: Subproblem, norms: Array, state: _State) -> _State:
    """Add the heaviest pending rows by one QR, up to the first that depends on the others."""
    working, taken = state.working, len(subproblem.simplices)
    weights, rows = largest(state.pending, working.indices.size - taken)
    wanted = weights > 0
    belongs = (jnp.stack(subproblem.membership(rows)) & wanted[None, :]).astype(norms.dtype)
    edges = jnp.where(wanted[:, None], subproblem.rows[rows], 0)
    edges -= belongs.T @ subproblem.rows[working.indices[:taken]]
    sizes = jnp.where(wanted, norms[rows], 0) + norms[working.indices[:taken]] @ belongs
    rounding = 8 * epsilon(norms) * sizes

    # Column j of the triangle's inverse combines the edges up to j into a unit vector, so it tells
    # how far their rounding errors are magnified.
    triangle = jnp.linalg.qr(edges.T, mode="r")
    identity = jnp.eye(rows.size, dtype=norms.dtype)
    dependent = jnp.abs(jnp.diag(triangle)) <= rounding
    combinations = solve_triangular(jnp.where(dependent[None, :], identity, triangle), identity)
    error = rounding @ jnp.abs(combinations)
    kept = jnp.cumsum(dependent | ~(_margin(norms) * error < 1)) == 0

    combinations = jnp.where(kept[None, :], combinations, 0)
    inverse = combinations @ (combinations.T @ edges)  # In this order, the product is `R^-1 Q'`.
    working = WorkingSet(
        working.indices.at[taken:].set(jnp.where(kept, rows, -1)),
        working.weights.at[taken:].set(jnp.where(kept, weights, 0)),
        jnp.concatenate([-belongs @ inverse, inverse]),
    )
    pending = state.pending.at[rows].set(jnp.where(kept, 0, weights))
    return _State(working, pending, state.tries - jnp.sum(kept, dtype=jnp.int32))


def _margin(like: Array) -> float:
    """How far a row must stand out of the working set's hull, in rounding errors.

    A row left out in doubt comes back through a pivot, where the ratio test guards it.
    """
    return epsilon(like) ** -0.4
