"""The dense algebra of a batch of fronts, whose arrays have the axes: lane, row, column, lane.

For a panel `[P B]`, it finds `G P G' = D`. `G` is the inverse of a unit lower triangle, and `D` has
blocks of order one and two. Then `Z = D^-1 G B`, and the later nodes lose `(G B)' Z`.
"""

from functools import partial, reduce
from operator import add
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxminimax._core.numerics import stored
from jaxminimax._core.records import Integer, Record

# Two pivots `[h a; a c]` are taken one by one if `|h c|` is at least this times `a^2`, as it is for
# any definite pair. Otherwise their determinant suffers no cancellation.
_SEPARATE = 0.5
# Terms of a product: so many are too few for the library, and so many are written out to fuse.
_FEW_TERMS, _MOST_UNROLLED = 8, 16

_IS_FIRST = np.array([True, False]).reshape(1, 2, 1, 1)  # Of two rows.
_IS_DIAGONAL = np.eye(2, dtype=bool).reshape(1, 2, 2, 1)
_slice = partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)
_update = partial(lax.dynamic_update_slice_in_dim, allow_negative_indices=False)


class Fronts(Record):
    triangle: Float[Array, "*turns first k k last"]  # `G`
    inverse: Float[Array, "*turns first k 2 last"]  # The rows of the blocks of `D^-1`.
    multipliers: Float[Array, "*turns first k m last"]  # `Z`

    @classmethod
    def eliminate(cls, panel: Float[Array, "first k width last"]) -> tuple[Self, Array]:
        """The factors, and the upper triangle of what the boundary's nodes lose, row by row."""
        k = panel.shape[1]
        start = panel[:, :, :k], jnp.zeros_like(panel[:, :, :2])
        triangle, inverse = lax.fori_loop(0, k // 2, _two_pivots, start)
        if k == 2:  # XLA drops a loop of one turn, and would fuse its work into each use.
            triangle, inverse = stored(triangle), stored(inverse)
        reduced = stored(_product(triangle, panel[:, :, k:]))
        multipliers = stored(_divided(inverse, reduced))
        return cls(triangle, inverse, multipliers), _upper_product(reduced, multipliers)

    def forward(self, right: Float[Array, "first k 1 last"]) -> tuple[Array, Array]:
        """`D^-1 G right`, and what the boundary's right side loses."""
        reduced = stored(_product(self.triangle, right))
        return _divided(self.inverse, reduced), _product(self.multipliers, reduced, 1)

    def backward(self, own: Array, later: Float[Array, "first m 1 last"]) -> Array:
        """The pivots' unknowns, from the result of `forward` and the boundary's unknowns."""
        return _product(self.triangle, stored(own - _product(self.multipliers, later)), 1)

    @property
    def negatives(self) -> Float[Array, ""]:
        """How many eigenvalues of `D` are negative. NaN if a pivot was zero or not finite."""
        first, second = self.inverse[..., ::2, :, :], self.inverse[..., 1::2, :, :]
        h, a, c = first[..., 0, :], first[..., 1, :], second[..., 1, :]
        counts = jnp.where(a == 0, (h < 0).astype(jnp.float32) + (c < 0).astype(jnp.float32), 1)
        return jnp.sum(jnp.where(jnp.isfinite(h + a + c), counts, jnp.nan))


def _two_pivots(turn: Integer, state: tuple[Array, Array]) -> tuple[Array, Array]:
    """Eliminate two rows. Above the diagonal stands what is left of `P`, and below it `G`."""
    matrix, inverses = state
    j, k, dtype = 2 * turn, matrix.shape[1], matrix.dtype
    rows = _slice(matrix, j, 2, axis=1)
    ratio, inverse = _pivot_block(_slice(rows, j, 2, axis=2))

    # The two rows' own columns become those of `G`, and the other rows gain theirs there.
    place = jnp.arange(k, dtype=jnp.result_type(j)).reshape(1, 1, k, 1) - j
    is_own, unit = (place == 0) | (place == 1), jnp.where(_IS_FIRST, place == 0, place == 1)
    rows = jnp.where(is_own, unit.astype(dtype), rows)
    rows = stored(rows - jnp.where(_IS_FIRST, 0, ratio * rows[:, :1]))
    multipliers = stored(jnp.where(place > 1, _divided(inverse, rows), -unit.astype(dtype)))
    kept = stored(1 - is_own.astype(dtype))
    matrix = matrix * kept * _transposed(kept)
    for i in range(2):
        matrix -= _transposed(multipliers[:, i : i + 1]) * rows[:, i : i + 1]
    return matrix, _update(inverses, inverse, j, axis=1)


def _pivot_block(block: Array) -> tuple[Array, Array]:
    """The multiple of the first row that the second loses, and the inverse of what remains."""
    h, a, c = block[:, :1, :1], block[:, :1, 1:], block[:, 1:, 1:]
    is_separate = jnp.abs(h * c) >= _SEPARATE * a * a
    ratio = jnp.where(is_separate, a, 0) / jnp.where(is_separate, h, 1)
    pivots = jnp.where(_IS_FIRST, h, c - ratio * a)
    adjugate = jnp.where(_IS_DIAGONAL, jnp.where(_IS_FIRST, c, h), -a)
    top = jnp.where(is_separate, _IS_DIAGONAL.astype(h.dtype), adjugate)
    return ratio, top / jnp.where(is_separate, pivots, h * c - a * a)


def _divided(inverse: Array, rows: Array) -> Array:
    """`D^-1 rows`."""
    first, k, width, last = rows.shape
    pairs = rows.reshape(first, k // 2, 2, width, last)
    inverse = inverse.reshape(first, k // 2, 2, 2, last)
    found = inverse[..., :1, :] * pairs[:, :, :1] + inverse[..., 1:, :] * pairs[:, :, 1:]
    return found.reshape(rows.shape)


def _transposed(matrices: Array) -> Array:
    return matrices.swapaxes(1, 2)


def _upper_product(left: Array, right: Array) -> Float[Array, "first pairs last"]:
    """The upper triangle of `left' @ right`. The library is quicker at the whole of a large one."""
    first, k, m, last = left.shape
    rows, columns = (places.astype(np.int32) for places in np.triu_indices(m))
    pick = partial(jnp.take, mode="clip")
    if last == 1 and k > _FEW_TERMS:
        return pick(_product(left, right, 1).reshape(first, m * m, last), rows * m + columns, 1)
    return reduce(
        add, (pick(left[:, i], rows, 1) * pick(right[:, i], columns, 1) for i in range(k))
    )


def _product(left: Array, right: Array, summed: int = 2) -> Array:
    """`left @ right` or, with the rows `summed`, `left' @ right`."""
    inner = left.shape[summed]
    if left.shape[3] == 1 and inner > _FEW_TERMS:
        if summed == 1 and right.shape[2] > 1:  # The faster library takes no transpose.
            left, summed = stored(_transposed(left)), 2
        axes = ((summed,), (1,)), ((0,), (0,))
        return lax.dot_general(left[..., 0], right[..., 0], axes)[..., None]
    left = left if summed == 2 else _transposed(left)
    if 0 < inner <= _MOST_UNROLLED:
        return reduce(add, (left[:, :, i : i + 1] * right[:, i : i + 1] for i in range(inner)))
    return jnp.sum(left[:, :, :, None] * right[:, None], axis=2)
