"""The smooth problem that stands for one with matrices, near a point with given multipliers.

Its rows are those of `frames.py`, and its equalities also keep every deviation at zero. It has the
same solution nearby, so the stopping test and the implicit derivative can work on it.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxminimax._core.hermitian import in_basis, largest_entry, real_entries, times
from jaxminimax._core.numerics import concatenate, epsilon, full_precision, max_abs, safe_divide
from jaxminimax._core.pytrees import Layout
from jaxminimax._core.records import Record, static
from jaxminimax._problem.block_rows import row_slopes, runs
from jaxminimax._problem.blocks import outputs_of
from jaxminimax._problem.flat_problem import FlatProblem
from jaxminimax._problem.frames import Frame
from jaxminimax._problem.iterate import MatrixIterate
from jaxminimax._problem.tracing import Functions


class Reduction(Record):
    frames: tuple[Frame, ...]
    # Independent combinations of the deviations' entries, and columns of zeros.
    combinations: Float[Array, "deviations couplings"]

    @classmethod
    def at(cls, problem: FlatProblem, point: MatrixIterate, multipliers: Array) -> Self:
        blocks = problem.blocks
        weights = problem.output_multipliers(multipliers, outputs_of(blocks, point.entries))
        frames, slopes = [], [block.matrices(point.slopes) for block in blocks]
        for block, dual, slope in zip(blocks, point.duals, slopes, strict=True):
            matrix = block.matrices(point.entries)
            scale = largest_entry(matrix) + max_abs(point.x[:, None] * largest_entry(slope), axis=0)
            frames.append(Frame.at(matrix, dual, block.spectrum(weights[block.outputs]), scale))
        return cls(tuple(frames), _independent_deviations(frames, slopes))

    @property
    def couplings(self) -> int:
        """The number of equalities that it adds."""
        return self.combinations.shape[1]

    def problem(self, problem: FlatProblem, sweeps: int = 1) -> FlatProblem:
        """Its solution has the right derivatives up to the order `2 sweeps`."""
        program = problem.functions.program
        eq = Layout.of(jnp.zeros(problem.equalities + self.couplings))
        program = dataclasses.replace(program, outputs=program.outputs._replace(eq=eq))
        return problem._replace(
            functions=_Reduced(problem.functions.constants, program, self, sweeps)
        )

    def outputs(self, problem: Any, entries: Array, changes: Sequence[Array]) -> Array:
        """What the `entries` and the frames' `changes` add to the outputs. It is linear."""
        rises, deviations = zip(*map(Frame.split, self.frames, changes), strict=True)
        with full_precision():
            couplings = concatenate(list(map(real_entries, deviations))) @ self.combinations
        return concatenate([outputs_of(problem.blocks, entries, rises), couplings])

    def point(self, problem: FlatProblem, point: MatrixIterate) -> MatrixIterate:
        """`point`, as one of the reduced problem."""

        def column(slope: Array) -> Array:
            pairs = zip(problem.blocks, self.frames, strict=True)
            changes = [in_basis(block.matrices(slope), frame.basis) for block, frame in pairs]
            return self.outputs(problem, slope, changes)

        outputs = jnp.pad(outputs_of(problem.blocks, point.entries), (0, self.couplings))
        derivatives = jax.vmap(column, out_axes=1)(point.slopes)
        own = self.problem(problem).point(point.x, outputs, derivatives)
        lags, slopes = jnp.zeros_like(point.values), row_slopes(problem, outputs[: -self.couplings])
        for run in runs(problem):
            lags = run.write(lags, run.read(slopes) * self.frames[run.index].above_means)
        return point._replace(
            lags=self.padded(problem, lags),
            values=own.values,
            jacobian=own.jacobian,
            norms=self.padded(problem, point.norms),
            slope_norms=self.padded(problem, point.slope_norms),
        )

    def multipliers(self, problem: FlatProblem, multipliers: Float[Array, " r"]) -> Array:
        """Those of the reduced problem. Each cluster's weight is on its highest row."""
        for run in runs(problem):
            own, is_member = run.read(multipliers), self.frames[run.index].signs == run.sign
            total = jnp.sum(own, axis=1, where=is_member, keepdims=True)
            own = jnp.where(is_member, 0, own) + jnp.where(run.is_highest, total, 0)
            multipliers = run.write(multipliers, own)
        return self.padded(problem, multipliers)

    def padded(self, problem: FlatProblem, table: Float[Array, "r ..."]) -> Array:
        """With zeros for the rows of the couplings."""
        last = len(table) - problem.equalities
        zeros = jnp.zeros((self.couplings, *table.shape[1:]), table.dtype)
        return concatenate([table[:last], zeros, table[last:], zeros])

    def unpadded(self, problem: FlatProblem, table: Array) -> Float[Array, " r"]:
        last = problem.p + problem.m - problem.equalities
        return concatenate([table[:last], table[last + self.couplings :][: problem.equalities]])


class _Reduced(Functions):
    reduction: Reduction
    sweeps: int = static()

    def with_aux(self, x: Float[Array, " n"]) -> tuple[Float[Array, " outputs"], Any]:
        (entries, aux), reduction = self.entries_and_aux(x), self.reduction
        blocks, frames = self.program.blocks, reduction.frames
        pairs = zip(blocks, frames, strict=True)
        changes = [frame.change(block.matrices(entries), self.sweeps) for block, frame in pairs]
        at_point = outputs_of(blocks, jnp.zeros_like(entries), [frame.values for frame in frames])
        outputs = reduction.outputs(self.program, entries, changes)
        return outputs + jnp.pad(at_point, (0, reduction.couplings)), aux


def _independent_deviations(frames: Sequence[Frame], slopes: Sequence[Array]) -> Array:
    """The left singular vectors of the deviations' Jacobian, each matrix in its own unit.

    A symmetry makes many deviations dependent, or zero, but only to the accuracy of the point. So
    a singular value counts if it reaches half the digits of the matrices' own slopes.
    """
    tables, factors, sizes = [], [], []
    for frame, slope in zip(frames, slopes, strict=True):
        largest = jnp.where(jnp.any(frame.is_tied, axis=(1, 2))[None, :], largest_entry(slope), 0)
        factor = safe_divide(1, jnp.max(largest, axis=0))
        deviations = jax.vmap(frame.split)(in_basis(slope, frame.basis))[1]
        tables.append(real_entries(times(factor[:, None, None], deviations)))
        factors.append(
            jnp.tile(jnp.repeat(factor, slope.shape[-1] ** 2), 1 + jnp.iscomplexobj(slope))
        )
        sizes.append(max_abs(largest * factor[None, :], axis=1))
    table = safe_divide(jnp.concatenate(tables, axis=1), jnp.max(jnp.stack(sizes), axis=0)[:, None])
    table = jnp.where(jnp.isfinite(table), table, 0)
    left, values, _ = lax.linalg.svd(table.T, full_matrices=False)
    is_real = values > epsilon(values) ** 0.5
    return jnp.where(is_real[None, :], concatenate(factors)[:, None] * left, 0)
