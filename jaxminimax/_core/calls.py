"""The derivative rules of an operation that calls a `program`, which is one of its parameters.

`call(function, inputs)` traces a function and binds such an operation, so every derivative is again
one of its kind.
"""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.interpreters import ad, partial_eval

from jaxminimax._core.programs import dependent_outputs

Call: TypeAlias = Callable[[Callable[..., Any], Sequence[Any]], Any]


def jvp_of_call(
    call: Call,
    linear_call: Call,
    program: ClosedJaxpr,
    inputs: Sequence[Any],
    tangents: Sequence[Any],
    saved: Callable[[Any], Any] = lambda residual: residual,
    restored: Callable[[Any, Any], Any] = lambda residual, _: residual,
) -> tuple[list[Any], list[Any]]:
    """One `call` for the results, and a `linear_call`, which can be transposed.

    A residual is `saved` by the first, and `restored` to its type by the second.
    """
    moves = [not isinstance(tangent, ad.Zero) for tangent in tangents]
    is_real = [jnp.issubdtype(kind.dtype, jnp.inexact) for kind in program.out_avals]
    types: list[Any] = []
    is_moved: list[bool] = []

    def linearized(*inputs: Any) -> tuple[list[Any], Any]:
        def run(*moving: Any) -> tuple[list[Any], list[Any]]:
            outputs = jaxpr_as_fun(program)(*_merged(moves, moving, inputs))
            return list(compress(outputs, is_real)), outputs

        _, push, outputs = jax.linearize(run, *compress(inputs, moves), has_aux=True)
        types.extend(map(jax.typeof, jax.tree.leaves(push)))
        return outputs, jax.tree.map(saved, push)

    outputs, push = call(linearized, inputs)
    residuals, structure = jax.tree.flatten(push)

    def linear(*arrays: Any) -> list[Any]:
        push = jax.tree.unflatten(structure, map(restored, arrays, types))
        closed = jax.make_jaxpr(push)(*arrays[len(types) :])
        marked = [False] * len(closed.jaxpr.constvars) + [True] * len(closed.jaxpr.invars)
        is_moved.extend(dependent_outputs(closed.jaxpr, marked))
        return list(compress(jaxpr_as_fun(closed)(*arrays[len(types) :]), is_moved))

    pushed = linear_call(linear, [*residuals, *compress(tangents, moves)])
    zeros = [ad.Zero(jax.typeof(output).to_tangent_aval()) for output in outputs]
    return outputs, _merged(_merged(is_real, is_moved, is_real), pushed, zeros)


def transpose_of_call(
    call: Call, program: ClosedJaxpr, cotangents: Sequence[Any], inputs: Sequence[Any]
) -> list[Any]:
    """The cotangent of each of the linear `inputs`, and None for the others."""
    is_linear = list(map(ad.is_undefined_primal, inputs))
    is_known = [not linear for linear in is_linear]
    is_pulled = [not isinstance(cotangent, ad.Zero) for cotangent in cotangents]
    known, nothing = list(compress(inputs, is_known)), [None] * len(inputs)
    if not any(is_pulled):
        return nothing

    def pull(*arrays: Any) -> tuple:
        def push(*linear: Any) -> list[Any]:
            operands = _merged(is_linear, linear, _merged(is_known, arrays, nothing))
            return list(compress(jaxpr_as_fun(program)(*operands), is_pulled))

        transpose = jax.linear_transpose(push, *compress(program.in_avals, is_linear))
        return transpose(list(arrays[len(known) :]))

    return _merged(is_linear, call(pull, [*known, *compress(cotangents, is_pulled)]), nothing)


def pruned_call(is_used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    """Drop what nothing reads, such as the linear solve where only `value` is differentiated."""
    equation = rest[-1]  # Later releases of JAX pass more before it.
    if not any(is_used) and not equation.effects:
        return [False] * len(equation.invars), None
    program = equation.params["program"]
    jaxpr, is_read = partial_eval.dce_jaxpr(program.jaxpr, is_used, instantiate=False)
    return is_read, equation.replace(
        invars=list(compress(equation.invars, is_read)),
        outvars=list(compress(equation.outvars, is_used)),
        params={**equation.params, "program": ClosedJaxpr(jaxpr, program.consts)},
    )


def _merged(chosen: Sequence[bool], picked: Sequence[Any], others: Sequence[Any]) -> list[Any]:
    """`others`, with the next of `picked` in each place that is `chosen`."""
    supply = iter(picked)
    return [next(supply) if is_new else old for is_new, old in zip(chosen, others, strict=True)]
