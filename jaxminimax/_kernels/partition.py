"""Cut a program into kernels, with what no kernel can hold left between them for XLA."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import groupby, islice
from typing import Any, TypeVar

import jax
from jax import lax

from jaxminimax._core.programs import bind, equations, opened, read, variables
from jaxminimax._kernels.availability import kernels_are_on
from jaxminimax._kernels.lanes import Flat
from jaxminimax._kernels.primitive import Kind, as_operation
from jaxminimax._kernels.support import Support, fits

T = TypeVar("T")

_FEWEST = 24  # Equations. XLA makes a few operations of fewer, and a kernel would save nothing.


def as_kernels(function: Callable[[], T], in_turn: bool = False) -> T:
    """Return `function()`, which must not be differentiated.

    Under `vmap`, each kernel runs its lanes one after another. With `in_turn`, so does the whole.
    """
    if not kernels_are_on():
        return function()
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    jaxpr, inputs = opened(closed), closed.consts
    if in_turn and not jaxpr.effects and not fits(jaxpr):
        closed = jax.make_jaxpr(partial(in_pieces, jaxpr))(*inputs)
        found = as_operation(opened(closed), Kind.PIECES, *closed.consts, *inputs)
    else:
        found = in_pieces(jaxpr, *inputs)
    return jax.tree.unflatten(jax.tree.structure(shapes), found)


def fits_one_kernel(function: Callable[..., Any], *arguments: Any) -> bool:
    return kernels_are_on() and fits(jax.make_jaxpr(function)(*arguments).jaxpr)


def in_pieces(jaxpr: Any, *inputs: Any) -> list[Any]:
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))
    for is_held, piece in _pieces(jaxpr):
        if is_held and _is_long(piece):
            found = as_operation(piece, Kind.SOLVE, *read(values, piece.invars))
            values.update(zip(piece.outvars, found, strict=True))
            continue
        for equation in piece.eqns:
            run = partial(bind, equation) if is_held else _around_kernels(equation)
            values.update(zip(equation.outvars, run(read(values, equation.invars)), strict=True))
    return read(values, jaxpr.outvars)


def _pieces(jaxpr: Any) -> Iterator[tuple[bool, Any]]:
    """Programs to run one after another in place of `jaxpr`, and whether a kernel can hold each."""
    groups = [(is_held, list(group)) for is_held, group in groupby(jaxpr.eqns, Support().holds)]
    pieces, needed = [], set(variables(jaxpr.outvars))
    for is_held, group in reversed(groups):
        made = dict.fromkeys(v for equation in group for v in equation.outvars)
        used = dict.fromkeys(v for equation in group for v in variables(equation.invars))
        piece = jaxpr.replace(
            constvars=[],
            invars=[v for v in used if v not in made],
            outvars=[v for v in made if v in needed],
            eqns=group,
            effects=frozenset(),
            debug_info=jaxpr.debug_info.with_unknown_names(),
        )
        needed.update(used)
        pieces.append((is_held, piece))
    return reversed(pieces)


def _is_long(jaxpr: Any) -> bool:
    first = list(islice(equations(jaxpr), _FEWEST))
    has_loop = any(equation.primitive.name in ("while", "scan") for equation in first)
    return has_loop or len(first) == _FEWEST


def _around_kernels(equation: Any) -> Callable[[list[Any]], list[Any]]:
    """The equation, with any loop, branch or call built anew from kernels."""
    name, params = equation.primitive.name, equation.params
    if name == "while" and params["cond_jaxpr"].out_avals[0].shape == ():
        return partial(_loop, **params)
    if name == "cond" and params.keys() == {"branches"}:
        return lambda inputs: lax.switch(
            inputs[0], list(map(_inner, params["branches"])), *inputs[1:]
        )
    return partial(bind, equation)


def _inner(closed: Any, *shared: Any) -> Flat:
    return partial(in_pieces, closed.jaxpr, *closed.consts, *shared)


def _loop(inputs: list[Any], **loop: Any) -> list[Any]:
    middle, end = loop["cond_nconsts"], loop["cond_nconsts"] + loop["body_nconsts"]
    going = _inner(loop["cond_jaxpr"], *inputs[:middle])
    body = _inner(loop["body_jaxpr"], *inputs[middle:end])
    return lax.while_loop(lambda c: going(*c)[0], lambda c: body(*c), inputs[end:])
