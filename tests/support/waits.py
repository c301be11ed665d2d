"""Count an accelerator's waits for the host, by running its program with a counter.

A wait is one test of a loop whose count is not known, or one conditional.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Literal

from jaxminimax._core.programs import equations, unsliced
from jaxminimax._kernels.lanes import together


def count_waits(function, *inputs):
    """What `function(*inputs)` returns on an accelerator, and the waits."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*inputs)
    outputs, waits = jax.jit(lambda *leaves: _run(closed, leaves, 0))(*jax.tree.leaves(inputs))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs), int(waits)


def _run(closed, inputs, waits):
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *inputs], strict=True))

    def read(atoms):
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        primitive, operands = equation.primitive, read(equation.invars)
        parts = equations(jaxpr.replace(eqns=[equation]))
        if any(part.primitive.name in ("while", "cond", "by_platform") for part in parts):
            found, waits = _RULES[primitive.name](equation, operands, waits, **equation.params)
        else:
            found = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
            found = found if primitive.multiple_results else [found]
        values.update(zip(equation.outvars, found, strict=True))
    return read(jaxpr.outvars), waits


def _by_platform(_, inputs, waits, traced, other, for_cpu):
    return _run(jax.make_jaxpr(other)(*inputs) if for_cpu else traced, inputs, waits)


def _kernel(_, inputs, waits, program, lanes, kind):
    return _run(jax.make_jaxpr(together(program, lanes))(*inputs), inputs, waits)


def _while(_, inputs, waits, cond_jaxpr, body_jaxpr, cond_nconsts, body_nconsts):
    end = cond_nconsts + body_nconsts

    def going(carry):
        return _run(cond_jaxpr, [*inputs[:cond_nconsts], *carry], 0)[0][0]

    def turn(state):
        carry, waits = state
        after, waits = _run(body_jaxpr, [*inputs[cond_nconsts:end], *carry], waits)
        lanes = going(carry)  # Under `vmap`, a lane that has finished keeps its values.
        masks = (lax.broadcast_in_dim(lanes, a.shape, range(lanes.ndim)) for a in after)
        return list(map(jnp.where, masks, after, carry)), waits + 1

    return lax.while_loop(lambda state: jnp.any(going(state[0])), turn, (inputs[end:], waits + 1))


def _cond(_, inputs, waits, branches, **__):
    calls = [lambda branch=branch: _run(branch, inputs[1:], waits + 1) for branch in branches]
    return lax.switch(inputs[0], calls)


def _scan(equation, inputs, waits, jaxpr, length, reverse, **_):
    end = unsliced(equation.invars, jaxpr.jaxpr.invars)
    carried = unsliced(equation.outvars, jaxpr.jaxpr.outvars)

    def turn(state, slices):
        found, waits = _run(jaxpr, [*inputs[: end - carried], *state[0], *slices], state[1])
        return (found[:carried], waits), found[carried:]

    start = inputs[end - carried : end], waits
    (last, waits), stacked = lax.scan(turn, start, inputs[end:], length, reverse)
    return [*last, *stacked], waits


_RULES = {
    "by_platform": _by_platform,
    "cond": _cond,
    "kernel": _kernel,
    "jit": lambda _, inputs, waits, jaxpr, **__: _run(jaxpr, inputs, waits),
    "scan": _scan,
    "while": _while,
}
