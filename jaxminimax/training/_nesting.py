"""Refuse the Optax wrappers that `minimax_direction` cannot stand in, and say how to nest them.

It turns a gradient for each loss into one gradient, with one set of weights for the whole model.
Wrappers assume that a transformation keeps the shapes, and that it can treat each leaf alone.
"""

import traceback
from typing import Any

import jax
import optax

# At a step that they skip, these return an update of the shape that they were given.
_SKIPPING_WRAPPERS = (
    "MultiSteps",
    "apply_if_finite",
    "conditionally_mask",
    "conditionally_transform",
)


def check_nesting(gradients: Any) -> None:
    """Raise if the caller is a wrapper that hides some of `gradients`, or may skip the step."""
    if any(map(_is_masked, jax.tree.leaves(gradients, is_leaf=_is_masked))):
        raise ValueError(
            "`minimax_direction` needs the gradients of all the parameters, so it cannot be inside "
            "`optax.masked`, `optax.partition` or `optax.selective_transform`. Put it before them: "
            "`optax.chain(minimax_direction(...), optax.partition(...))`. To freeze parameters, "
            "use `optax.chain(optax.freeze(frozen), minimax_direction(...), "
            "optax.selective_transform(optimiser, freeze_mask=frozen))`."
        )
    if wrapper := _skipping_wrapper():
        raise ValueError(
            f"`minimax_direction` cannot be inside `optax.{wrapper}`, which needs gradients that "
            "are shaped like the parameters. Put it first, and wrap only the optimiser: "
            f"`optax.chain(minimax_direction(...), optax.{wrapper}(optimiser, ...))`."
        )


def _is_masked(node: Any) -> bool:
    return isinstance(node, optax.MaskedNode)


def _skipping_wrapper() -> str | None:
    """The name of such a wrapper among the callers.

    Only the call stack shows it: the arguments are as usual, and its `lax.cond` fails after we have
    returned. If Optax moves its code, nothing is found, and the user gets the error of `lax.cond`.
    """
    for frame, _ in traceback.walk_stack(None):
        name = frame.f_code.co_qualname.partition(".")[0]
        if name in _SKIPPING_WRAPPERS and frame.f_globals.get("__name__", "").startswith("optax."):
            return name
    return None
