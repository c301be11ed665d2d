"""Cut a program into a few kernels, with what no kernel can hold left between them.

On JAX 0.10 even a program that would fit in one is cut. LLVM's time grows faster than the size of
a function, and each kernel is compiled by one thread, so several compile in half the time of one.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
from jax import lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jaxminimax._core.programs import dependent_outputs, opened, read
from jaxminimax._xla_cpu.call import kernel, lane_by_lane
from jaxminimax._xla_cpu.devices import Flat
from jaxminimax._xla_cpu.plan import Place, plan
from jaxminimax._xla_cpu.simplify import simplified
from jaxminimax._xla_cpu.support import fits, kernels_are_on
from jaxminimax._xla_cpu.unroll import unrolled

T = TypeVar("T")

# Later releases compile a kernel's operations separately in any case.
CUTTING_PAYS = jax.__version_info__ < (0, 11)


def as_kernels(function: Callable[[], T], cut: bool = True, in_turn: bool = False) -> T:
    """Return `function()`, which must not be differentiated.

    Without `cut`, and under `vmap`, a program that fits stays one kernel. That runs a little
    faster, which repays the longer compilation over many solves. With `in_turn`, the lanes of one
    that does not fit also run one after another.
    """
    if not kernels_are_on():
        return function()
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    jaxpr = simplified(opened(closed))
    if not fits(jaxpr):
        run: Flat = partial(_in_pieces, jaxpr, False)
        run = _in_turn(jaxpr, run) if in_turn else run
    elif cut and CUTTING_PAYS:
        run = _batchable(jaxpr, partial(_in_pieces, unrolled(jaxpr), True))
    else:
        run = _batchable(jaxpr)
    return jax.tree.unflatten(jax.tree.structure(shapes), run(*closed.consts))


def lanes_in_turn(function: Callable[[], T]) -> T:
    """`function()`, with no kernels. Under `vmap`, a CPU runs its lanes one after another."""
    if not kernels_are_on():
        return function()
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    jaxpr = opened(closed)
    run = _in_turn(jaxpr, jaxpr_as_fun(ClosedJaxpr(jaxpr, ())))
    return jax.tree.unflatten(jax.tree.structure(shapes), run(*closed.consts))


def _in_turn(jaxpr: Any, run: Flat) -> Flat:
    if jaxpr.effects:
        return run
    plain = jaxpr_as_fun(ClosedJaxpr(jaxpr, ()))
    return lane_by_lane(run, run, plain, partial(dependent_outputs, jaxpr), fits=False)


def _in_pieces(jaxpr: Any, whole: bool, *inputs: Any) -> list[Any]:
    """Run `jaxpr`. If it is part of a `whole` that fits, it will not be batched."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))
    for place, piece in plan(jaxpr, whole):
        run: Flat = jaxpr_as_fun(ClosedJaxpr(piece, ()))
        if place is Place.OPENED:
            (piece,) = piece.eqns
            rebuilt = _open_loop if piece.primitive.name == "while" else _open_branches
            run = partial(rebuilt, whole, **piece.params)
        elif place is Place.KERNEL:
            run = partial(kernel, ClosedJaxpr(piece, ())) if whole else _batchable(piece)
        values.update(zip(piece.outvars, run(*read(values, piece.invars)), strict=True))
    return read(values, jaxpr.outvars)


def _batchable(jaxpr: Any, single: Flat | None = None) -> Flat:
    """`jaxpr` as a kernel that bears `vmap`. Outside `vmap`, `single` stands in for it if given."""
    program = ClosedJaxpr(jaxpr, ())
    single, plain = single or partial(kernel, program), jaxpr_as_fun(program)
    return lane_by_lane(single, plain, plain, partial(dependent_outputs, jaxpr))


def _inner(closed: Any, whole: bool, *shared: Any) -> Flat:
    return partial(_in_pieces, closed.jaxpr, whole, *closed.consts, *shared)


def _open_loop(whole: bool, *inputs: Any, **loop: Any) -> list[Any]:
    middle, end = loop["cond_nconsts"], loop["cond_nconsts"] + loop["body_nconsts"]
    going = _inner(loop["cond_jaxpr"], whole, *inputs[:middle])
    body = _inner(loop["body_jaxpr"], whole, *inputs[middle:end])
    return lax.while_loop(lambda c: going(*c)[0], lambda c: body(*c), list(inputs[end:]))


def _open_branches(whole: bool, index: Any, *inputs: Any, branches: Any) -> list[Any]:
    return lax.switch(index, [_inner(branch, whole) for branch in branches], *inputs)
