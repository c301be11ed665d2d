"""Optax transformations that train for the worst of several losses.

`minimax_direction` needs a gradient for each loss. `group_weights` needs one gradient in all. Both
take the losses as `values=`, where minus infinity marks one that is absent from the batch.
"""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.typing import ArrayLike

from jaxminimax._core.numerics import int32
from jaxminimax._core.validation import require_between, require_count
from jaxminimax.training._direction import (
    dual_weights,
    inner_products,
    replicated,
    weight_dtype,
    weighted_sum,
)
from jaxminimax.training._group_means import group_means
from jaxminimax.training._nesting import check_nesting

__all__ = [
    "GroupWeightsState",
    "MinimaxDirectionState",
    "group_losses",
    "group_weights",
    "minimax_direction",
]

# `init` sees only the parameters, and a state must keep its shape under `scan`.
_ROOM_FOR_LOSSES = 256
_MOST_LOSSES = 2**31 - 1  # Indices are int32.


class MinimaxDirectionState(NamedTuple):
    """The state of `minimax_direction`.

    Attributes:
        count: The number of updates so far.
        weights: The weight of each loss in the last update; zeros before the first. Unless
            `num_losses` was given, zeros pad it to 256 entries.
    """

    count: Array  # type: ignore[assignment]
    weights: Array


class GroupWeightsState(NamedTuple):
    """The state of `group_weights`.

    Attributes:
        count: The number of updates so far.
        log_weights: The logarithm of each group's weight.
    """

    count: Array  # type: ignore[assignment]
    log_weights: Array

    @property
    def weights(self) -> Array:
        """The weight of each group. They sum to one."""
        return jax.nn.softmax(self.log_weights)

    def weighted_loss(self, values: ArrayLike) -> Array:
        """The loss to differentiate: the weighted mean of those `values` that are present."""
        values = _checked(values, self.log_weights.dtype, self.log_weights.size)
        present = values != -jnp.inf
        weights = jax.nn.softmax(lax.stop_gradient(self.log_weights), where=present)
        return jnp.sum(jnp.where(present, weights, 0) * jnp.where(present, values, 0))


def minimax_direction(
    step_size: optax.ScalarOrSchedule, num_losses: int | None = None
) -> optax.GradientTransformationExtraArgs:
    """Combine one gradient for each loss into the gradient that lowers the largest.

    The result is `sum_j w_j g_j`, with the weights on the simplex that maximise
    `w . values - step_size |sum_j w_j g_j|^2 / 2`. Followed by `optax.sgd(step_size)` this is
    Pshenichnyi's step with `gamma = 1 / step_size`. The weights are found in float32, or in float64
    if a parameter is, and each leaf of the result has the dtype of its gradient.

    Args:
        step_size: How far ahead to look, as a number or a schedule. Near zero only the largest
            loss counts. A larger one brings in the losses that such a step would make largest.
        num_losses: The length of the state's `weights`. Needed for more than 256 losses.

    Returns:
        A transformation to call as `update(grads, state, params, values=losses)`. Each leaf of
        `grads` has one leading entry for each loss, as `jax.jacrev` gives it. Chain it
        before wrappers such as `optax.partition` or `optax.MultiSteps`: inside them it raises.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxminimax as jmm
        >>> direction = jmm.training.minimax_direction(1.0, num_losses=2)
        >>> state = direction.init(jnp.zeros(2))
        >>> gradient, state = direction.update(jnp.eye(2), state, values=jnp.array([1.5, 1.0]))
        >>> print(*(f"{weight:.2f}" for weight in state.weights))
        0.75 0.25
    """
    schedule = _as_schedule(step_size)
    if num_losses is not None:
        num_losses = _checked_count("num_losses", num_losses)

    def init(params: Any) -> MinimaxDirectionState:
        room = num_losses or _ROOM_FOR_LOSSES
        return MinimaxDirectionState(int32(0), jnp.zeros(room, weight_dtype(params)))

    def update(
        updates: Any, state: Any, params: Any = None, *, values: Any = None, **_: Any
    ) -> tuple[Any, MinimaxDirectionState]:
        check_nesting(updates)
        dtype = state.weights.dtype
        values = _checked(values, dtype, num_losses)
        _check_gradients(updates, values.size, state.weights.size)
        gram = sum(inner_products(leaf, dtype) for leaf in jax.tree.leaves(updates))
        gram *= jnp.asarray(schedule(state.count)).astype(dtype)
        weights = dual_weights(gram, values, state.weights[: values.size])
        # A NaN goes on to the gradient, where it can be seen, but must not spoil later updates.
        kept = jnp.pad(weights, (0, state.weights.size - values.size))
        kept = jnp.where(jnp.isnan(jnp.sum(weights)), state.weights, kept)
        combined = jax.tree.map(lambda leaf: weighted_sum(weights, leaf), updates)
        return combined, MinimaxDirectionState(optax.safe_increment(state.count), kept)

    return optax.GradientTransformationExtraArgs(init, update)


def group_weights(
    step_size: optax.ScalarOrSchedule, num_groups: int
) -> optax.GradientTransformationExtraArgs:
    """Keep weights that shift towards the groups with the largest losses.

    Differentiate the state's `weighted_loss(values)`, which takes one backward pass. `update` hands
    that gradient on unchanged and multiplies each weight by `exp(step_size * value)`. The groups in
    the batch then share the total that they had, so an absent group keeps its weight exactly. So
    does one whose loss is not finite.

    Chain it before `optax.MultiSteps`. Inside, it learns only from the last batch of each step.

    Args:
        step_size: The rate at which the weights move, as a number or a schedule.
        num_groups: The number of groups, whose weights start equal.

    Returns:
        A transformation to call as `update(grads, state, params, values=losses)`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxminimax as jmm
        >>> groups = jmm.training.group_weights(1.0, num_groups=3)
        >>> losses = jnp.array([1.0, 2.0, -jnp.inf])
        >>> _, state = groups.update({}, groups.init({}), values=losses)
        >>> print(*(f"{weight:.3f}" for weight in state.weights))
        0.179 0.487 0.333
    """
    schedule = _as_schedule(step_size)
    num_groups = _checked_count("num_groups", num_groups)

    def init(params: Any) -> GroupWeightsState:
        equal = jax.nn.log_softmax(jnp.zeros(num_groups, weight_dtype(params)))
        return GroupWeightsState(int32(0), equal)

    def update(
        updates: Any, state: Any, params: Any = None, *, values: Any = None, **_: Any
    ) -> tuple[Any, GroupWeightsState]:
        old = state.log_weights
        values = _checked(values, old.dtype, num_groups)
        present = jnp.isfinite(values)
        offsets = jnp.where(present, values - jnp.max(values, where=present, initial=-jnp.inf), 0)
        moved = old + jnp.asarray(schedule(state.count)).astype(old.dtype) * offsets
        new = jax.nn.log_softmax(moved, where=present) + jax.nn.logsumexp(old, where=present)
        new = jnp.where(present, new, old)
        return updates, GroupWeightsState(optax.safe_increment(state.count), new)

    return optax.GradientTransformationExtraArgs(init, update)


def group_losses(
    losses: ArrayLike, groups: ArrayLike, num_groups: int, axis_name: Hashable | None = None
) -> Array:
    """The mean loss of each group in a batch, or minus infinity for a group that is absent.

    The batch may be sharded, and the result is then replicated. Rounding errors grow only with the
    logarithm of the batch's size.

    Args:
        losses: The loss of each example. The means are taken in at least float32.
        groups: The integer group of each, shaped like `losses`. One outside `range(num_groups)`,
            such as -1 for padding, is left out.
        num_groups: The number of groups.
        axis_name: An axis of `jax.shard_map`, `jax.pmap` or `jax.vmap`, or a tuple of them. The
            means are then over the examples of all its devices, and each gets the same result.
    """
    num_groups = _checked_count("num_groups", num_groups)
    losses, groups = jnp.asarray(losses), jnp.asarray(groups)
    if losses.shape != groups.shape or not jnp.issubdtype(groups.dtype, jnp.integer):
        raise ValueError(
            f"`groups` must hold one integer for each of `losses`, whose shape is {losses.shape}, "
            f"but it is {groups.dtype} of shape {groups.shape}."
        )
    return group_means(losses.astype(weight_dtype(losses)), groups, num_groups, axis_name)


def _as_schedule(step_size: Any) -> Callable[[Array], Any]:
    if callable(step_size):
        return step_size
    if not isinstance(step_size, Array):  # `optax.inject_hyperparams` passes traced arrays.
        require_between("step_size", step_size)
    return lambda _: step_size


def _checked_count(name: str, count: Any) -> int:
    require_count(name, count, 1)
    if int(count) > _MOST_LOSSES:
        raise ValueError(f"`{name}` must be at most {_MOST_LOSSES:,}, but got {count!r}.")
    return int(count)


def _checked(values: Any, dtype: Any, size: int | None) -> Array:
    if values is None:
        raise TypeError("Pass the losses too: `update(grads, state, params, values=losses)`.")
    values = jnp.asarray(values)
    if values.ndim != 1 or values.size == 0 or size not in (None, values.size):
        raise ValueError(
            f"`values` must be a vector of {size or 'one or more'} losses, but has shape "
            f"{values.shape}."
        )
    return replicated(values.astype(dtype))


def _check_gradients(gradients: Any, size: int, room: int) -> None:
    if size > room:
        raise ValueError(f"The state has room for {room} losses. Pass `num_losses={size}`.")
    shapes = [jnp.shape(leaf) for leaf in jax.tree.leaves(gradients)]
    if not shapes or any(shape[:1] != (size,) for shape in shapes):
        raise ValueError(
            f"Each leaf of the gradients needs a leading axis for the {size} losses, but their "
            f"shapes are {shapes}. Use `jax.jacrev`, and put `minimax_direction` first in a chain."
        )
