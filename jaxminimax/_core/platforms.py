"""One program for CPUs and another for accelerators, of which only one is usually traced.

`lax.platform_dependent` also chooses when a program is lowered, but traces both, which would add
seconds to every first call. Here the one for the default back end is traced at once, and gives the
types. The other is traced only if the program is lowered for its platform, as in an export.
"""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any, TypeVar

import jax
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import batching, mlir

from jaxminimax._core.loops import loops_in_blocks

T = TypeVar("T")
Flat = Callable[..., list[Any]]


def by_platform(on_cpu: Callable[..., T], on_accelerator: Callable[..., T], *arguments: Any) -> T:
    """Call one of two functions with results of one type. They must close over no tracer.

    The call cannot be differentiated. The second has its loops in blocks.
    """
    structure: Any
    leaves, structure = jax.tree.flatten(arguments)
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def call(for_cpu: bool, *leaves: Any) -> T:
        with jax.enable_x64(x64), nullcontext() if for_cpu else loops_in_blocks():
            return (on_cpu if for_cpu else on_accelerator)(*structure.unflatten(leaves))

    for_cpu = jax.default_backend() == "cpu"
    traced, shapes = jax.make_jaxpr(partial(call, for_cpu), return_shape=True)(*leaves)

    def other(*leaves: Any) -> list[Any]:
        return jax.tree.leaves(call(not for_cpu, *leaves))

    found = _choice.bind(*leaves, traced=traced, other=other, for_cpu=for_cpu)
    return jax.tree.unflatten(jax.tree.structure(shapes), found)


def _batched(
    batch: Any,
    inputs: Sequence[Any],
    axes: Sequence[Any],
    traced: ClosedJaxpr,
    other: Flat,
    for_cpu: bool,
) -> tuple[list[Any], list[Any]]:
    names_it = any(getattr(effect, "name", None) == batch.name for effect in traced.effects)
    if not names_it and all(axis is None for axis in axes):
        found = _choice.bind(*inputs, traced=traced, other=other, for_cpu=for_cpu)
        return found, [None] * len(found)
    vmap = partial(
        jax.vmap,
        in_axes=tuple(axes),
        axis_name=batch.name,
        axis_size=batch.size,
        spmd_axis_name=batch.spmd_name,
    )
    wide = jax.make_jaxpr(vmap(jaxpr_as_fun(traced)))(*inputs)
    found = _choice.bind(*inputs, traced=wide, other=vmap(other), for_cpu=for_cpu)
    return found, [0] * len(found)


def _chosen(is_cpu: bool, *inputs: Any, traced: ClosedJaxpr, other: Flat, for_cpu: bool) -> Any:
    return (jaxpr_as_fun(traced) if is_cpu == for_cpu else other)(*inputs)


_choice = Primitive("by_platform")
_choice.multiple_results = True
# Any high-level primitive in its program, such as `searchsorted`, is expanded only on lowering.
_choice.is_high = lambda *_, **__: False  # type: ignore[method-assign]
_choice.def_impl(lambda *inputs, traced, **_: jaxpr_as_fun(traced)(*inputs))
_choice.def_effectful_abstract_eval(lambda *_, traced, **__: (traced.out_avals, traced.effects))
batching.fancy_primitive_batchers[_choice] = _batched
mlir.register_lowering(_choice, mlir.lower_fun(partial(_chosen, False)))
mlir.register_lowering(_choice, mlir.lower_fun(partial(_chosen, True)), platform="cpu")
