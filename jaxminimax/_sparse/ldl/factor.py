"""The numerical factorisation and its solves: one loop for each stage of the analysis."""

import math
from collections.abc import Callable
from functools import partial, reduce
from operator import add
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxminimax._core.numerics import stored
from jaxminimax._core.records import Record, static
from jaxminimax._sparse.ldl.analysis import Analysis, Stage
from jaxminimax._sparse.ldl.fronts import Fronts
from jaxminimax._sparse.matrix import add_at, take

T = TypeVar("T")


class Factor(Record):
    fronts: list[Fronts]
    analysis: Analysis = static()

    @classmethod
    def of(
        cls, analysis: Analysis, diagonal: Float[Array, " nodes"], entries: Float[Array, " entries"]
    ) -> Self:
        """The matrix with this `diagonal`, to which the analysed `entries` are added."""
        padded = take(jnp.pad(diagonal, (0, 1), constant_values=1), analysis.nodes)
        padded = padded[: analysis.diagonal.size]
        panels = add_at(jnp.zeros(analysis.entries, entries.dtype), analysis.diagonal, padded)
        panels, fronts = add_at(panels, analysis.places, entries), []
        for stage in analysis.stages:
            panels, found = _eliminate(stage, panels)
            fronts.append(found)
        return cls(fronts, analysis)

    @property
    def negatives(self) -> Array:
        """The number of negative eigenvalues, by Sylvester's law of inertia. NaN if it failed."""
        return reduce(add, (fronts.negatives for fronts in self.fronts))

    def solve(self, right: Float[Array, " nodes"]) -> Float[Array, " nodes"]:
        unknowns, stages = take(jnp.pad(right, (0, 1)), self.analysis.nodes), []
        for stage, fronts in zip(self.analysis.stages, self.fronts, strict=True):
            unknowns, reduced = _forward(stage, fronts, unknowns)
            stages.append((stage, fronts, reduced))
        for stage, fronts, reduced in reversed(stages):
            unknowns = _backward(stage, fronts, reduced, unknowns)
        return take(unknowns, self.analysis.unknowns)


def _eliminate(stage: Stage, panels: Array) -> tuple[Array, Fronts]:
    (k, m, _), (first, last) = stage.shape, stage.shape.lanes

    def write(panels: Array, turn: Array, loss: Array) -> Array:
        return add_at(panels, _at(stage.updates, turn), -loss)

    def compute(panels: Array, turn: Array) -> tuple[Array, Fronts]:
        return Fronts.eliminate(_block(panels, stage.first_entry, turn, (first, k, k + m, last)))[
            ::-1
        ]

    return _sweep(compute, write, panels, _turns(stage))


def _forward(stage: Stage, fronts: Fronts, unknowns: Array) -> tuple[Array, Array]:
    (k, _, _), (first, last) = stage.shape, stage.shape.lanes

    def write(unknowns: Array, turn: Array, loss: Array) -> Array:
        return add_at(unknowns, _at(stage.boundary, turn), -loss)

    def compute(unknowns: Array, turn: Array) -> tuple[Array, Array]:
        own = _block(unknowns, stage.first_unknown, turn, (first, k, 1, last))
        return _at(fronts, turn).forward(own)[::-1]

    return _sweep(compute, write, unknowns, _turns(stage))


def _backward(stage: Stage, fronts: Fronts, reduced: Array, unknowns: Array) -> Array:
    def write(unknowns: Array, turn: Array, own: Array) -> Array:
        start = stage.first_unknown + turn * own.size
        return lax.dynamic_update_slice_in_dim(
            unknowns, own.ravel(), start, 0, allow_negative_indices=False
        )

    def compute(unknowns: Array, turn: Array) -> tuple[Array, None]:
        later = stored(take(unknowns, _at(stage.boundary, turn)))[:, :, None]
        return _at(fronts, turn).backward(_at(reduced, turn), later), None

    return _sweep(compute, write, unknowns, _turns(stage)[::-1])[0]


def _sweep(
    compute: Callable[[Array, Array], tuple[Array, T]],
    write: Callable[[Array, Array, Array], Array],
    array: Array,
    turns: np.ndarray,
) -> tuple[Array, T]:
    """In each turn, `compute` a change of `array` and a result, and `write` the change."""

    def step(array: Array, turn: Any) -> tuple[Array, T]:
        change, result = compute(array, turn)
        return write(array, turn, stored(change)), result

    return lax.scan(step, array, turns)


def _at(stacked: T, turn: Array) -> T:
    pick = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
    return jax.tree.map(lambda leaf: pick(leaf, turn), stacked)


def _block(array: Array, first: int, turn: Array, shape: tuple[int, ...]) -> Array:
    size = math.prod(shape)
    found = lax.dynamic_slice_in_dim(array, first + turn * size, size, allow_negative_indices=False)
    return found.reshape(shape)


def _turns(stage: Stage) -> np.ndarray:
    return np.arange(len(stage.boundary), dtype=np.int32)
