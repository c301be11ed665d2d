"""The peaks of a function on an interval, by adaptive subdivision, and a cell for each of them.

Every round samples the same number of pieces, in ascending order. The first are the cells. A piece
that its samples resolve is kept if it holds a peak, and else dropped. The others are split, and
share the room that is left. So a smooth function takes one round, and a cusp about ten.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxminimax._continuum.cells import between
from jaxminimax._continuum.pieces import SAMPLES, Peak, Samples, survey
from jaxminimax._core.numerics import epsilon, int32, select, stored
from jaxminimax._core.records import Flag, Integer, Record, Scalar

_LEAST_PIECES = 64  # In a round, so that it gains several bits on a cusp however few the cells.
_MAX_ROUNDS = 64  # Even halving reaches the last bit of a float64 in these.
_CROWDED = 0.75  # With peaks in more of the pieces than this, too few are left to follow a cusp.
_STEP = 0.01  # A change by this part of the values' range is not rounding error.


class Pieces(Record):
    low: Float[Array, "*batch"]
    high: Float[Array, "*batch"]
    cell: Int[Array, "*batch"]  # The cell that it is a part of.


class _State(Record):
    pieces: Pieces
    totals: Int[Array, " pieces"]  # How many pieces of the next round come of those up to each.
    peaks: Peak
    first: tuple[Array, Array]  # The points and values of the first round.
    rounds: Integer
    done: Flag


def find_peaks(
    value_and_slope: Callable[[Scalar], tuple[Scalar, Scalar]],
    low: Float[Array, " cells"],
    high: Float[Array, " cells"],
    absolute: Flag,
) -> tuple[Pieces, Peak, Float[Array, "cells k"], Float[Array, "cells k"]]:
    """For each cell, a piece with its peak or with none; and the cell's own samples and values."""
    cells, dtype = low.size, low.dtype
    each = math.ceil(_LEAST_PIECES / cells)
    size, ticks = cells * each, jnp.asarray(np.linspace(0, 1, SAMPLES)[:, None], dtype)

    def advance(state: _State) -> _State:
        pieces, used = _split(state.pieces, state.totals)
        y = stored(between(pieces.low[None], pieces.high[None], ticks))
        values, slopes = lax.map(jax.vmap(value_and_slope), y)
        singular = ~jnp.isfinite(slopes)
        samples = Samples(y, values, jnp.where(singular, 0, slopes), singular)

        first = select(state.rounds == 0, (y, values), state.first)
        seen = jnp.where(absolute, jnp.abs(first[1]), first[1])
        top = jnp.max(seen, where=jnp.isfinite(seen), initial=-jnp.inf)
        least_step = _STEP * (top - jnp.min(seen, where=jnp.isfinite(seen), initial=jnp.inf))

        def look(samples: Samples) -> tuple[Peak, Flag, Scalar]:
            a, b = samples.y[0], samples.y[-1]
            ends = (a == low[0]) & (a < b), (b == high[-1]) & (a < b)
            return *survey(samples, absolute, ends, least_step), samples.variation

        peaks, unresolved, variation = jax.vmap(look, in_axes=1)(samples)
        peaks = peaks._replace(height=jnp.where(used, peaks.height, -jnp.inf))
        unresolved &= used & (variation > epsilon(y) * jnp.abs(top)) & (peaks.height < jnp.inf)
        best = jnp.max(jnp.where(absolute, jnp.abs(values), values), axis=0)
        totals, done = _shared(peaks.height, best, variation, unresolved)
        done |= state.rounds == _MAX_ROUNDS
        return _State(pieces, totals, peaks, first, state.rounds + 1, done)

    numbers, zero = jnp.arange(size, dtype=jnp.int32), jnp.zeros(size, dtype)
    pieces = Pieces(jnp.pad(low, (0, size - cells)), jnp.pad(high, (0, size - cells)), numbers)
    totals, blank = jnp.minimum(each * (numbers + 1), size), jnp.zeros((SAMPLES, size), dtype)
    none = Peak(zero, zero, zero, zero)
    start = _State(pieces, totals, none, (blank, blank), int32(0), jnp.array(False))
    end = lax.while_loop(lambda state: ~state.done, advance, start)

    chosen, given = _in_cells(end.peaks.height, end.pieces.cell, cells)
    pieces, peaks = jax.tree.map(lambda leaf: _at(leaf, chosen), (end.pieces, end.peaks))
    peaks = peaks._replace(
        height=jnp.where(given, peaks.height, -jnp.inf),
        bend=jnp.where(end.rounds > 1, peaks.bend, 0),  # Only a closer look shows a kink.
    )
    y, values = (table.T.reshape(cells, -1) for table in end.first)
    return pieces, peaks, y, values


def _shared(
    peaks: Float[Array, " pieces"], best: Array, variation: Array, unresolved: Array
) -> tuple[Int[Array, " pieces"], Flag]:
    """The `totals` for the next round, and whether it would split nothing.

    If there is no room to halve what is unresolved, drop what cannot reach the mean height. Pieces
    with a peak are spared, unless it is they that fill the room.
    """
    heights, has_peak, size = jnp.where(unresolved, best, peaks), peaks > -jnp.inf, peaks.size
    kept = has_peak | unresolved
    terms = jnp.stack([kept, unresolved, has_peak, jnp.where(kept, heights, 0)], dtype=peaks.dtype)
    number, more, with_peaks, total = jnp.sum(terms, axis=1)
    is_low = (heights + variation < total / number) & (~has_peak | (with_peaks > _CROWDED * size))
    kept &= ~(is_low & (number + more > size))
    keeps, splits = jnp.cumsum(jnp.stack([kept, kept & unresolved], dtype=jnp.int32), axis=1)
    room, count = size - keeps[-1], jnp.maximum(splits[-1], 1)
    totals = keeps + splits * lax.div(room, count) + jnp.minimum(splits, lax.rem(room, count))
    return totals, (room == 0) | (splits[-1] == 0)


def _split(parents: Pieces, totals: Int[Array, " pieces"]) -> tuple[Pieces, Bool[Array, " pieces"]]:
    """Cut each parent into its share of equal pieces. Also tells which entries are in use."""
    numbers, dtype = jnp.arange(totals.size, dtype=jnp.int32), parents.low.dtype
    parent = _first_above(totals, numbers)
    own, total = jax.tree.map(lambda leaf: _at(leaf, parent), (parents, totals))
    share = total - jnp.where(parent > 0, _at(totals, parent - 1), 0)
    part = jnp.minimum(numbers - total + share, share).astype(dtype)
    # Neighbours must share their wall to the last bit, so it is computed once.
    low = stored(between(own.low, own.high, part / jnp.maximum(share, 1).astype(dtype)))
    high = jnp.where(numbers + 1 >= total, own.high, _at(low, numbers + 1))
    return Pieces(low, high, own.cell), numbers < total


def _in_cells(
    heights: Float[Array, " pieces"], homes: Int[Array, " pieces"], cells: int
) -> tuple[Int[Array, " cells"], Bool[Array, " cells"]]:
    """The piece whose peak each cell is given, and whether it is given any.

    Peak `i` of `m`, from the left, goes to `min(i + max_{j <= i}(home_j - j), cells - m + i)`: its
    own cell or, in a crowd, the next that is free. So their order is kept, and a crowd does not
    disturb the rows of the peaks away from it.
    """
    exists = heights > -jnp.inf
    if heights.size > cells:  # Then both are small.
        higher = heights[None, :] > heights[:, None]
        ties = (heights[None, :] == heights[:, None]) & np.tri(heights.size, k=-1, dtype=bool)
        exists &= jnp.sum(higher | ties, axis=1) < cells
    ranks = jnp.cumsum(exists, dtype=jnp.int32) - 1
    pushed = ranks + lax.cummax(jnp.where(exists, homes - ranks, -cells))
    places, numbers = jnp.minimum(pushed, cells - 1 - ranks[-1] + ranks), jnp.arange(cells)
    chosen = _first_above(places, int32(numbers) - 1)
    return chosen, _at(places, chosen) == int32(numbers)


def _first_above(ascending: Int[Array, " k"], levels: Int[Array, " m"]) -> Int[Array, " m"]:
    """By bisection, the first index at which `ascending` exceeds each level, or the last index."""
    strides = int32(2 ** np.arange(ascending.size.bit_length())[::-1])

    def bisect(index: Array, stride: Array) -> tuple[Array, None]:
        further = index + stride
        return jnp.where(_at(ascending, further - 1) <= levels, further, index), None

    index, _ = lax.scan(bisect, jnp.zeros_like(levels), strides)
    return jnp.minimum(index, ascending.size - 1)


def _at(values: Array, indices: Array) -> Array:
    return values.at[indices].get(mode="clip", wrap_negative_indices=False)
