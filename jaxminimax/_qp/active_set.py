"""A dual active-set method in the manner of Wolfe (1976) and of Goldfarb and Idnani (1983).

Each pivot minimises on the working set. If a weight reaches zero on the way, its row leaves.
Otherwise the row farthest above its level enters, and the method ends when there is none.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxminimax._core.loops import while_loop
from jaxminimax._core.numerics import epsilon, first_true, int32, max_abs
from jaxminimax._core.records import Flag, Integer, Record
from jaxminimax._qp.crash_start import crash_start
from jaxminimax._qp.subproblem import DualMethod, DualSolution, Subproblem
from jaxminimax._qp.working_set import RowProjection, WorkingSet

_BLOCK = 4  # Pivots. A good guess needs two.


class _State(Record):
    working: WorkingSet
    z: Float[Array, " k"]
    pivots: Integer
    optimal: Flag
    done: Flag


@dataclass(frozen=True)
class ActiveSet(DualMethod):
    """Solve a solver's dual subproblem by exchanging one row at a time.

    It keeps at most `n + 1` working rows for `n` variables (and one more under a penalty), so its
    memory and the cost of an exchange are linear in the number of functions.
    """

    def _solve(self, subproblem: Subproblem, guess: Float[Array, " duals"]) -> DualSolution:
        norms = subproblem.norms
        working = crash_start(subproblem, norms, guess)
        # Only cycling among rows that tie to rounding comes near this limit.
        limit = 30 + 20 * working.indices.size
        z, skip = jnp.zeros_like(working.inverse[0]), jnp.logical_not(subproblem.needed)
        end = while_loop(
            lambda state: ~state.done & (state.pivots < limit),
            lambda state: _pivot(subproblem, norms, state),
            _State(working, z, int32(0), optimal=jnp.array(False), done=skip),
            _BLOCK,
        )
        working = end.working.normalised(subproblem)
        weights = working.scatter_weights(guess.size)
        return DualSolution(end.z, weights, end.optimal, working.indices, working.inverse)


def _pivot(subproblem: Subproblem, norms: Array, state: _State) -> _State:
    working = state.working.normalised(subproblem)
    working, z, blocked, blocking_slot = _minimise_on_working_set(subproblem, working)
    row, excess, accurate = _price(subproblem, norms, working, z)
    working, entered, inconsistent = lax.cond(
        blocked | (excess > 0),
        lambda: _exchange(subproblem, norms, working, row, excess, blocked, blocking_slot),
        lambda: (working, jnp.array(False), jnp.array(False)),
    )
    failed = inconsistent | ~jnp.isfinite(excess + jnp.sum(z))
    optimal = ~failed & ~blocked & ~entered
    # An optimal set whose rows do not yet agree to rounding gets one more pass, as refinement.
    done = failed | (optimal & (accurate | state.optimal))
    return _State(working, z, state.pivots + 1, optimal, done)


def _exchange(
    subproblem: Subproblem,
    norms: Array,
    working: WorkingSet,
    row: Array,
    excess: Array,
    blocked: Array,
    blocking_slot: Array,
) -> tuple[WorkingSet, Array, Array]:
    """Drop the blocking row, or else add `row`. Also: if it entered, and if it never can."""
    # Along the working set, z is only as accurate as the sum of rows that it comes from.
    projection = working.project(subproblem, norms, row)
    distance = jnp.linalg.norm(projection.residual)
    noise = 4 * epsilon(excess) * jnp.linalg.norm(working.weights * working.gather(norms))
    share = distance / projection.residual.size**0.5  # The error spreads over every direction.
    entering = ~blocked & (excess > noise * (share + projection.rounding))

    # Weight moved to the new row lowers its excess at the rate distance^2, unless a member's weight
    # reaches zero first.
    independent = (distance > projection.rounding) & (jnp.min(working.indices) < 0)
    full_step = jnp.where(independent, excess / distance**2, jnp.inf)
    partial_step, leaving_slot, alone = _ratio_test(subproblem, working, row, projection)
    step = jnp.minimum(full_step, partial_step)
    inconsistent = entering & ~jnp.isfinite(step)
    entering &= ~inconsistent
    swap = entering & (partial_step <= full_step)
    step = jnp.where(entering, step, 0)
    slot, leaves = jnp.where(blocked, blocking_slot, leaving_slot), blocked | (swap & ~alone)

    def weights() -> Array:
        return jnp.maximum(working.weights - step * projection.coordinates, 0)

    def replace() -> WorkingSet:
        """A row that replaces the only member of its simplex spans nothing new."""
        here = working.slots == leaving_slot
        indices = jnp.where(here, row, working.indices)
        return WorkingSet(indices, jnp.where(here, 1, weights()), working.inverse)

    def update() -> WorkingSet:
        smaller, rest = working._replace(weights=weights()).drop(slot, projection, leaves)
        return smaller.add(row, step, rest, entering)

    return lax.cond(swap & alone, replace, update), entering, inconsistent


def _excess(
    subproblem: Subproblem, working: WorkingSet, index: Array, values: Array, own: Array
) -> Array:
    """`values` of the rows `index`, less their simplex's level, given the members' `own`."""
    pairs = zip(subproblem.membership(working.indices), subproblem.membership(index), strict=True)
    for members, inside in pairs:
        values = jnp.where(inside, values - jnp.sum(working.weights * own, where=members), values)
    return values


def _minimise_on_working_set(
    subproblem: Subproblem, working: WorkingSet
) -> tuple[WorkingSet, Array, Array, Array]:
    rows = working.rows_of(subproblem)
    z = -working.weights @ rows
    linearised = working.gather(subproblem.offsets) + rows @ z
    excess = _excess(subproblem, working, working.indices, linearised, linearised)
    working, change, blocked, slot = working.newton_step(excess)
    # Correcting z, instead of forming it from the new weights, avoids their cancellation.
    return working, z + change, blocked, slot


def _price(
    subproblem: Subproblem, norms: Array, working: WorkingSet, z: Array
) -> tuple[Array, Array, Array]:
    """The row farthest above its level, by how much, and whether the members are at theirs."""
    numbers = jnp.arange(norms.size, dtype=jnp.int32)
    linearised = subproblem.offsets + subproblem.rows @ z
    excess = _excess(subproblem, working, numbers, linearised, working.gather(linearised))
    rounding = subproblem.rounding + 2 * epsilon(z) * norms * jnp.linalg.norm(z)
    # A simplex's level carries its members' rounding errors.
    rounding = _excess(subproblem, working, numbers, rounding, -working.gather(rounding))
    residuals = jnp.abs(working.gather(excess))
    # An excess within the residuals of its own group may be no excess. This covers the members.
    hard = sum(subproblem.simplices)
    groups = zip(
        [*subproblem.membership(working.indices), working.indices >= hard],
        [*subproblem.membership(numbers), numbers >= hard],
        strict=True,
    )
    tolerance = rounding
    for members, inside in groups:
        tolerance += jnp.where(inside, 2 * max_abs(jnp.where(members, residuals, 0)), 0)
    clear = jnp.where(excess > tolerance, excess, 0)
    highest = jnp.max(clear)
    return first_true(clear == highest), highest, jnp.all(residuals <= working.gather(rounding))


def _ratio_test(
    subproblem: Subproblem, working: WorkingSet, row: Array, projection: RowProjection
) -> tuple[Array, Array, Array]:
    """How much weight `row` can take, which slot then runs out, and if that empties a simplex."""
    peers = working.same_simplex(subproblem, row)
    alone = peers & (jnp.sum(peers) == 1)
    # Swapping with a member whose coordinate is rounding error would make the set singular.
    tolerance = epsilon(projection.rounding) ** -0.2 * projection.rounding
    eligible = projection.coordinates > tolerance * jnp.linalg.norm(working.inverse, axis=1)
    for members in subproblem.membership(working.indices):
        eligible &= ~(members & (jnp.sum(members) == 1))
    lengths = jnp.where(eligible | alone, working.weights / projection.coordinates, jnp.inf)
    shortest = jnp.min(lengths)
    slot = first_true(lengths == shortest)
    return shortest, slot, alone[slot]
