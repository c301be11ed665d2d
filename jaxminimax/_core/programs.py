"""Traced programs, in a form that is the same on every release of JAX."""

from collections.abc import Callable, Iterator, Sequence
from itertools import compress
from typing import Any, TypeVar

import jax
from jax import lax
from jax.core import eval_jaxpr
from jax.extend.core import Literal, jaxprs_in_params
from jax.tree_util import Partial

T = TypeVar("T")


def opened(closed: Any) -> Any:
    """The jaxpr of `closed`, which takes its constants as its first inputs.

    From JAX 0.12 on a jaxpr holds the values of its constants, and would keep a tracer alive.
    """
    jaxpr = closed.jaxpr
    names = jaxpr.debug_info.with_unknown_names()
    return jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars], debug_info=names)


def closure_free(
    function: Callable[..., Any], like: tuple, convert: Callable[[Any], Any] | None = None
) -> Partial:
    """`function` of arguments `like` these, as a pytree of what it closes over.

    It is traced once. `convert` may change its `opened` jaxpr.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*like)
    jaxpr = opened(closed) if convert is None else convert(opened(closed))
    structure = jax.tree.structure(shapes)

    def call(constants: list[Any], *arguments: Any) -> Any:
        outputs = eval_jaxpr(jaxpr, (), *constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(structure, outputs)

    return Partial(call, list(closed.consts))


def with_opaque_constants(function: Callable[[], T]) -> T:
    """`function()`. XLA would copy each large constant into every loop that reads it."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    outputs = eval_jaxpr(opened(closed), (), *map(lax.optimization_barrier, closed.consts))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation of `jaxpr` and of the programs nested in it."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def read(values: dict, atoms: Sequence[Any]) -> list[Any]:
    return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]


def bind(equation: Any, inputs: Sequence[Any]) -> list[Any]:
    """The outputs of one `equation`."""
    primitive = equation.primitive
    with equation.ctx.manager:
        found = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return found if primitive.multiple_results else [found]


def dependent_outputs(jaxpr: Any, marked: list[bool]) -> list[bool]:
    """Which outputs may depend on the inputs that are `marked`."""
    reached = set(compress([*jaxpr.constvars, *jaxpr.invars], marked))
    for equation in jaxpr.eqns:
        if reached.intersection(variables(equation.invars)):
            reached.update(equation.outvars)
    return [not reached.isdisjoint(variables([atom])) for atom in jaxpr.outvars]


def unsliced(outer: Sequence[Any], inner: Sequence[Any]) -> int:
    """How many of a scan's operands or results its body has whole. They come first."""
    return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))
