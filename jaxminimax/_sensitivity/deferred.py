"""A costly tangent that is traced and computed only if it is read, and has no derivative itself.

A compiled solve has the rules of all its fields traced, and keeps whatever they compute from the
primals. Here the whole rule is one linear operation, so reverse mode drops it unless it is pulled
on, even if the user's functions have side effects.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxminimax._sensitivity.missing import missing_tangent

P = TypeVar("P")
T = TypeVar("T")
Flat: TypeAlias = Callable[..., list[Array]]


def deferred_tangent(
    rule: Callable[[P, list[Array]], T], primals: P, tangents: list[Array], like: T, effects: Any
) -> T:
    """`rule(primals, tangents)`, the tangent of `like`.

    The rule must close over no array. `effects` are those of the functions that it calls.
    """
    leaves, structure = jax.tree.flatten(primals)
    outputs, output_structure = jax.tree.flatten(like)
    moves = [jnp.issubdtype(output.dtype, jnp.inexact) for output in outputs]
    moving = [output for output, does in zip(outputs, moves, strict=True) if does]
    first, last = len(moving), len(moving) + len(leaves)

    def flat(*operands: Array) -> list[Array]:
        primals, tangents = _constant(list(operands[first:last])), list(operands[last:])
        try:
            found = jax.tree.leaves(rule(jax.tree.unflatten(structure, primals), tangents))
        except Exception as error:
            return missing_tangent(list(operands[:first]), tangents, error)
        return [leaf for leaf, does in zip(found, moves, strict=True) if does]

    params = {"rule": flat, "outputs": first, "linear": last, "declared": frozenset(effects)}
    found = iter(_deferred.bind(*moving, *leaves, *tangents, **params))
    return jax.tree.unflatten(
        output_structure,
        [
            next(found) if does else np.zeros(output.shape, jax.dtypes.float0)
            for output, does in zip(outputs, moves, strict=True)
        ],
    )


@jax.custom_jvp
def _constant(primals: list[Array]) -> list[Array]:
    return primals


@_constant.defjvp
def _refuse(*_: Any) -> Any:
    raise TypeError(
        "The functions have no second derivatives, so a solution can be differentiated only once. "
        "Take differences of its first derivative, or give the functions a derivative rule that "
        "JAX can differentiate."
    )


# The operands are arrays like the outputs, then the primals, and from `linear` on the tangents.
def _apply(*operands: Array, rule: Flat, **_: Any) -> list[Array]:
    return rule(*operands)


def _shapes(*operands: Any, outputs: int, declared: Any, **_: Any) -> tuple[list[Any], Any]:
    return [operand.update(weak_type=False) for operand in operands[:outputs]], declared


def _forward(operands: Sequence[Array], tangents: Sequence[Any], **params: Any) -> tuple[Any, Any]:
    linear = params["linear"]
    if not all(isinstance(tangent, ad.Zero) for tangent in tangents[:linear]):
        _refuse()
    changes = map(ad.instantiate_zeros, tangents[linear:])
    found = _deferred.bind(*operands, **params)
    return found, _deferred.bind(*operands[:linear], *changes, **params)


def _reverse(cotangents: Sequence[Any], *operands: Any, rule: Flat, **_: Any) -> list[Any]:
    pulled = [i for i, cotangent in enumerate(cotangents) if not isinstance(cotangent, ad.Zero)]
    if not pulled:
        return [None] * len(operands)
    unknown = {i: item.aval for i, item in enumerate(operands) if ad.is_undefined_primal(item)}

    def wanted(tangents: dict[int, Array]) -> list[Array]:
        found = rule(*(tangents.get(i, operand) for i, operand in enumerate(operands)))
        return [found[i] for i in pulled]

    zeros = {i: ad.instantiate_zeros(ad.Zero(aval)) for i, aval in unknown.items()}
    (found,) = jax.vjp(wanted, zeros)[1]([cotangents[i] for i in pulled])
    return [found.get(i) for i in range(len(operands))]


def _batched(
    operands: Sequence[Array], axes: Sequence[Any], *, rule: Flat, outputs: int, **params: Any
) -> tuple[list[Array], list[int]]:
    likes = jax.vmap(lambda *lane: lane[:outputs], tuple(axes))(*operands)
    lanes = jax.vmap(rule, (*[0] * outputs, *axes[outputs:]))
    found = _deferred.bind(*likes, *operands[outputs:], rule=lanes, outputs=outputs, **params)
    return found, [0] * outputs


_deferred = Primitive("deferred_tangent")
_deferred.multiple_results = True
_deferred.def_impl(_apply)
_deferred.def_effectful_abstract_eval(_shapes)
ad.primitive_jvps[_deferred] = _forward
ad.primitive_transposes[_deferred] = _reverse
batching.primitive_batchers[_deferred] = _batched
mlir.register_lowering(_deferred, mlir.lower_fun(_apply, multiple_results=True))
