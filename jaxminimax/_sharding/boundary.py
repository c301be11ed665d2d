"""The user's functions, which keep their types inside a program that has plain ones."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.core import eval_jaxpr
from jax.tree_util import Partial

from jaxminimax._core.meshes import varying_axes
from jaxminimax._core.programs import opened
from jaxminimax._core.static import wrap_static
from jaxminimax._sharding.collectives import communicates, without_sums
from jaxminimax._sharding.retype import as_plain, plain, plain_context, retyped

Arrays = tuple[Array, ...]


def with_plain_types(jaxpr: Any) -> Any:
    """The user's `opened` jaxpr, taking and giving plain types."""
    if communicates(jaxpr):
        raise ValueError(
            "The functions communicate between devices, as `psum` does, but each device has a "
            "solve of its own, with its own number of steps. Communicate before the solve, and "
            "pass the result in `args`."
        )
    return _between_retypes(without_sums(jaxpr))


def as_plain_function(function: Callable[..., Any], *like: Any) -> Partial:
    """The user's `function` of arguments `like` these, as a pytree of what it closes over."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*like)
    jaxpr, structure = with_plain_types(opened(closed)), jax.tree.structure(shapes)

    def call(constants: list[Array], *arguments: Any) -> Any:
        outputs = eval_jaxpr(jaxpr, (), *constants, *jax.tree.leaves(wrap_static(arguments)))
        return jax.tree.unflatten(structure, outputs)

    return Partial(call, list(closed.consts))


def with_plain_closure(
    function: Callable[[Arrays], Arrays], like: Arrays
) -> Callable[[Arrays], Arrays]:
    """`function` of arrays `like` these, closing over nothing that varies inside a `shard_map`.

    A linearisation of the user's functions closes over values of their types.
    """
    closed = jax.make_jaxpr(function)(like)
    jaxpr, constants = opened(closed), closed.consts
    if not varying_axes(map(jax.typeof, constants)):
        return lambda arrays: tuple(eval_jaxpr(jaxpr, (), *constants, *arrays))
    inner, hidden = _between_retypes(jaxpr), list(map(as_plain, constants))
    return lambda arrays: tuple(
        map(retyped, eval_jaxpr(inner, (), *hidden, *arrays), map(jax.typeof, arrays))
    )


def _between_retypes(jaxpr: Any) -> Any:
    types = [variable.aval for variable in jaxpr.invars]

    def call(*arrays: Array) -> list[Array]:
        return list(map(as_plain, eval_jaxpr(jaxpr, (), *map(retyped, arrays, types))))

    with plain_context(jax.sharding.get_abstract_mesh()):
        return jax.make_jaxpr(call)(*map(plain, types)).jaxpr
