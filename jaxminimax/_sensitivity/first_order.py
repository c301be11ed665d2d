"""The derivatives that the implicit rule needs, as matrices, from first derivatives alone.

Let `z` be `x` followed by the inputs. Differences of the Lagrangian's gradient in `z`, along `x`,
give its Hessian in `x` and its mixed derivative at once. No difference is taken along a tangent, so
the rule stays linear in the tangents and can be transposed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxminimax._core.numerics import (
    DENSE_LIMIT,
    concatenate,
    full_precision,
    max_abs,
    probe_length,
)
from jaxminimax._core.records import Flag, Scalar
from jaxminimax._problem.autodiff import Modes, gradient, jacobian
from jaxminimax._problem.flat_problem import FlatProblem
from jaxminimax._problem.iterate import Iterate, KKTPoint
from jaxminimax._sensitivity.active_rows import ActiveRows
from jaxminimax._sensitivity.differences import AGREEMENT, GradientDifferences
from jaxminimax._sensitivity.linearisation import Linearisation

# The cosines of its multiples have no pattern that a Hessian's error could share.
_GOLDEN_ANGLE = 2.39996


class Known(NamedTuple):
    """Which derivatives the differences are accurate enough for."""

    x: Bool[Array, " n"]
    multipliers: Flag
    bound_multipliers: Bool[Array, " n"]


def linearise_by_differences(
    rebuild: Callable[[list[Array]], FlatProblem],
    inputs: list[Array],
    tangents: list[Array],
    point: KKTPoint,
    active: ActiveRows,
    at_bound: Bool[Array, " n"],
) -> tuple[Linearisation, Known]:
    """All but the outputs' part, and what it is accurate enough for."""
    problem, tangent = rebuild(inputs), _as_real(tangents, point.x.dtype)
    n, modes = problem.n, problem.modes
    no_change = jnp.zeros(tangent.size, problem.dtype)
    here = concatenate([point.x, no_change])
    _check_size(n + active.size, here.size)

    def rows(z: Array) -> Array:
        return rebuild(_moved(inputs, z[n:])).evaluate(z[:n])

    def lagrangian_and_residuals(z: Array) -> Array:
        values = rows(z)
        lagrangian = jnp.sum(point.multipliers * values, keepdims=True)
        return concatenate([lagrangian, active.residuals(values)])

    def lagrangian_gradient(x: Array) -> Array:
        z = concatenate([x, no_change])
        return gradient(lambda z: jnp.sum(point.multipliers * rows(z)), z, modes)

    slopes = jacobian(lagrangian_and_residuals, here, modes, 1 + active.size)[1]
    centre, normals = slopes[0], slopes[1:]
    weights = jnp.abs(point.multipliers[active.rows])
    magnitudes = jnp.abs(centre) + _product(weights, jnp.abs(normals))
    x_sizes = jnp.where(point.x_scale > 0, point.x_scale, 1)
    sizes = concatenate([x_sizes, jnp.maximum(jnp.abs(_as_real(inputs, problem.dtype)), 1)])
    curvature, is_settled = GradientDifferences(
        lagrangian_gradient, point.x, problem.lower, problem.upper, sizes, centre, magnitudes
    ).derivatives()
    hessian, error = _mean_and_error(curvature[:, :n], is_settled)

    def response(dx: Array, shift: Array) -> tuple[Array, Array, None]:
        stationarity = _product(hessian, dx) + _product(shift, normals[:, :n])
        return stationarity, _product(normals[:, :n], dx), None

    direct = _product(curvature[:, n:], tangent), _product(normals[:, n:], tangent), None
    linear = Linearisation(direct, response)
    is_accurate = jnp.all(is_settled | at_bound)
    is_accurate &= _relative_effect(error, linear, at_bound, x_sizes) <= AGREEMENT
    # At a vertex, the active rows alone fix `x`. The multipliers still need the curvature.
    is_vertex = jnp.count_nonzero(jnp.any(normals[:, :n] != 0, axis=1)) >= jnp.count_nonzero(
        ~at_bound
    )
    return linear, Known(is_accurate | is_vertex | at_bound, is_accurate, is_accurate & is_settled)


def rows_and_curvature(
    multipliers: Float[Array, " r"],
    problem: FlatProblem,
    x: Float[Array, " n"],
    direction: Float[Array, " n"],
) -> tuple[Iterate, Float[Array, " n"]]:
    """The rows at `x`, and a rough product of W with `direction`, from one copy of the Jacobian."""
    step = probe_length(x)
    both = lax.map(problem.linearize, jnp.stack([x, problem.clip(x + step * direction)]))
    here, there = both.jacobian
    return Iterate(x, both.values[0], here, problem.p), _product(multipliers, there - here) / step


def tangent_by_jacobian(
    function: Callable[[list[Array]], Any],
    modes: Modes,
    inputs: list[Array],
    tangents: list[Array],
    dtype: Any,
) -> Any:
    """The tangent of `function(inputs)` in both modes, whichever one its own rule has."""
    shapes, structure = jax.tree.flatten(jax.eval_shape(function, inputs))
    zeros = [jnp.zeros(shape.shape, shape.dtype) for shape in shapes]

    def flat(change: Array) -> Array:
        return _as_real(jax.tree.leaves(function(_moved(inputs, change))), dtype)

    tangent, size = _as_real(tangents, dtype), _as_real(zeros, dtype).size
    _check_size(size, max(size, tangent.size))
    slopes = jacobian(flat, jnp.zeros(tangent.size, dtype), modes, size)[1]
    return jax.tree.unflatten(structure, _moved(zeros, _product(slopes, tangent)))


def _mean_and_error(
    hessian: Float[Array, "n n"], is_settled: Bool[Array, " n"]
) -> tuple[Float[Array, "n n"], Float[Array, "n n"]]:
    """From each entry's two estimates. A row that did not settle is zero, and gives none."""
    both = is_settled[:, None] & is_settled[None, :]
    total, gap = hessian + hessian.T, hessian - hessian.T
    return jnp.where(both, total / 2, total), jnp.where(both, gap, 0)


def _relative_effect(
    error: Float[Array, "n n"],
    linear: Linearisation,
    at_bound: Bool[Array, " n"],
    sizes: Float[Array, " n"],
) -> Scalar:
    """The relative error of `dx` that this `error` of the Hessian causes, along one direction."""
    direction = jnp.cos(_GOLDEN_ANGLE * jnp.arange(sizes.size, dtype=sizes.dtype))
    force = _product(error, jnp.where(at_bound, 0, sizes * direction))
    effect, _ = linear.solve(at_bound, force, jnp.zeros(linear.direct[1].size, sizes.dtype), sizes)
    return max_abs(effect / sizes)


def _check_size(rows: int, columns: int) -> None:
    if rows * columns > DENSE_LIMIT:
        raise ValueError(
            f"It would take a matrix of {rows:,} by {columns:,} derivatives, and the limit is "
            f"{DENSE_LIMIT:,} entries."
        )


def _product(left: Array, right: Array) -> Array:
    with full_precision():
        return left @ right


def _parts(leaf: Array) -> list[Array]:
    """The real arrays in which a leaf can change."""
    if jnp.iscomplexobj(leaf):
        return [leaf.real, leaf.imag]
    return [leaf] if jnp.issubdtype(leaf.dtype, jnp.floating) else []


def _as_real(leaves: list[Array], dtype: Any) -> Array:
    parts = [jnp.ravel(part).astype(dtype) for leaf in leaves for part in _parts(leaf)]
    return concatenate([jnp.zeros(0, dtype), *parts])


def _moved(leaves: list[Array], change: Array) -> list[Array]:
    """`leaves` plus a `change` that is laid out as by `_as_real`."""
    moved, start = [], 0
    for leaf in leaves:
        for unit, part in zip((1, 1j), _parts(leaf), strict=False):
            piece = change[start : start + part.size].reshape(part.shape)
            leaf, start = leaf + unit * piece.astype(leaf.dtype), start + part.size
        moved.append(leaf)
    return moved
