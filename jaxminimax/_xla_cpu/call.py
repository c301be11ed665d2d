"""One call that XLA compiles as one kernel."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax import lax
from jax.custom_batching import custom_vmap
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr

from jaxminimax._xla_cpu.devices import Flat, where_allowed


def kernel(program: ClosedJaxpr, *inputs: Any) -> list[Any]:
    """Run `program` as a kernel. It must not be batched, or it could outgrow the limits."""

    # XLA aborts on a kernel with an unused input. Handing them all to an inner call uses them all,
    # and the barrier keeps XLA from replacing those that are constant.
    @jax.jit
    def using_all(*inputs: Any) -> list[Any]:
        return _marked(_call(program, inputs), inlineable="false")

    outputs = using_all(*_behind_barrier(inputs))
    return _marked(outputs, xla_cpu_small_call="true", inlineable="false")


def _behind_barrier(inputs: tuple) -> Any:
    """Inside `shard_map`, one barrier for all would make all vary if any does."""
    if len({jax.typeof(array).manual_axis_type for array in inputs}) > 1:
        return map(lax.optimization_barrier, inputs)
    return lax.optimization_barrier(inputs)


def _call(program: ClosedJaxpr, inputs: tuple) -> list[Any]:
    """Call `program` without tracing it again, by putting it in the place of an empty function."""
    (empty,) = jax.make_jaxpr(jax.jit(lambda *_: [0] * len(program.out_avals)))(*inputs).eqns
    return empty.primitive.bind(*inputs, **{**empty.params, "jaxpr": program})


def _marked(outputs: list[Any], **attributes: str) -> list[Any]:
    """Put attributes on the call that made `outputs`. Marking any one of them does that."""
    return [set_xla_metadata(outputs[0], **attributes), *outputs[1:]]


def lane_by_lane(
    alone: Flat,
    in_loop: Flat,
    plain: Flat,
    varying: Callable[[list[bool]], list[bool]],
    fits: bool = True,
) -> Flat:
    """`alone`, which `vmap` replaces with a loop over the equal `in_loop`: a kernel if that `fits`.

    No lane then waits for the loops of a slower one. Given which inputs differ between lanes,
    `varying` tells which outputs do. The others stay shared, as does all that is built from them.
    A program that cannot hold kernels runs the equal `plain`, batched the ordinary way.
    """
    call = custom_vmap(partial(where_allowed, alone, plain))

    @call.def_vmap
    def _(lanes: int, batched: list[bool], *inputs: Any) -> tuple[list[Any], list[bool]]:
        def loop(*inputs: Any) -> list[Any]:
            def lane(own: list[Any]) -> list[Any]:
                pairs = zip(inputs, own, strict=True)
                return in_loop(*(shared if item is None else item for shared, item in pairs))

            return lax.map(lane, [a if b else None for a, b in zip(inputs, batched, strict=True)])

        looping = partial(kernel, jax.make_jaxpr(loop)(*inputs)) if fits else loop
        wide = jax.vmap(plain, tuple(0 if b else None for b in batched), axis_size=lanes)
        outputs = lane_by_lane(looping, loop, wide, varying, fits)(*inputs)
        # An empty batch has no first lane from which to take a shared output.
        differ = [differs or not lanes for differs in varying(batched)]
        return [a if b else a[0] for a, b in zip(outputs, differ, strict=True)], differ

    return call
