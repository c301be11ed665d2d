"""Follow a tangent through the program that JAX makes for a derivative.

That program is linear, and has the user's own derivative rules in it. So the pattern is that of the
derivative which a solve will use. It holds for every `x`, and every value that is traced.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import Literal
from scipy.sparse import csr_array, eye_array

from jaxminimax._sparse.detection.constants import evaluate, is_constant
from jaxminimax._sparse.detection.dependence import Dependence, NotSparse
from jaxminimax._sparse.detection.rules import Value, has_traced_index, propagate, union
from jaxminimax._sparse.detection.scans import through_scan

# The parameter that holds the program of an operation which only calls one.
_CALLS = {
    "checkpoint": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
    "jit": "jaxpr",
    "remat2": "jaxpr",
}
_MOST_TURNS = 32  # A pattern that still grows after so many turns of a loop will be dense.


def find_pattern(linear: Callable[[Array, Array], Array], like: Array, limit: int) -> csr_array:
    """The entries that the matrix of `v -> linear(x, v)` may have, for any `x`.

    It may close over traced values.

    Raises:
        NotSparse: If some array in it would depend on the inputs in over `limit` ways.
    """
    closed = jax.make_jaxpr(linear)(like, like)
    tangent = Dependence(eye_array(like.size, dtype=np.float32, format="csr"), limit)
    found = _run(closed, [Value(), Value(tangent)])[0].dependence
    pattern = found.matrix if found else csr_array((closed.out_avals[0].size, like.size))
    pattern.sum_duplicates()
    return pattern


def _run(program: Any, inputs: list[Value]) -> list[Value]:
    jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", ())
    given = [Value(None, None if isinstance(c, jax.core.Tracer) else c) for c in constants]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*given, *inputs], strict=True))
    last_uses = {id(atom): step for step in jaxpr.eqns for atom in step.invars}
    last_uses |= dict.fromkeys(map(id, jaxpr.outvars))

    def read(atom: Any) -> Value:
        return Value(constant=atom.val) if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        found = _step(equation, list(map(read, equation.invars)))
        values.update(zip(equation.outvars, found, strict=True))
        for atom in equation.invars:
            if last_uses[id(atom)] is equation and not isinstance(atom, Literal):
                values.pop(atom, None)
    return list(map(read, jaxpr.outvars))


def _step(equation: Any, inputs: list[Value]) -> list[Value]:
    name, params = equation.primitive.name, equation.params
    if name in _CALLS:
        return _run(params[_CALLS[name]], inputs)
    if name == "custom_linear_solve":
        counts = params["const_lengths"]
        own = inputs[counts.matvec + counts.vecmat :][: counts.solve]
        return _run(params["jaxprs"].solve, [*own, *inputs[sum(counts) :]])
    if name == "scan":
        return through_scan(_run, equation, inputs)
    if is_constant(equation, inputs):
        return evaluate(equation, inputs)
    if name == "cond":
        return _through_branches(params["branches"], inputs[1:])
    if not any(item.dependence for item in inputs):
        return [Value()] * len(equation.outvars)
    if name == "while":
        return _through_loop(params, inputs)
    if equation.effects and not name.startswith("debug"):  # As a write to a mutable array.
        raise NotSparse(f"cannot be followed through `{name}`")
    try:
        return list(map(Value, propagate(equation, inputs)))
    except NotSparse as error:
        cause = f"`{name}`"
        if has_traced_index(equation, inputs):
            cause += " with a traced index (close over a NumPy array of indices instead)"
        raise NotSparse(f"{error} after {cause}") from None


def _through_branches(branches: Any, inputs: list[Value]) -> list[Value]:
    found = zip(*(_run(branch, inputs) for branch in branches), strict=True)
    return [Value(union([item.dependence for item in items])) for items in found]


def _through_loop(params: dict, inputs: list[Value]) -> list[Value]:
    """A `while_loop` may take any number of turns."""
    first, end = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    carry = [Value(item.dependence) for item in inputs[end:]]

    def entries(items: list[Value]) -> list[int | None]:
        return [item.dependence.matrix.nnz if item.dependence else None for item in items]

    for _ in range(_MOST_TURNS):
        pairs = zip(carry, _run(params["body_jaxpr"], [*inputs[first:end], *carry]), strict=True)
        before, carry = carry, [Value(union([a.dependence, b.dependence])) for a, b in pairs]
        if entries(carry) == entries(before):
            return carry
    raise NotSparse("would grow with every turn of a `while_loop`")
