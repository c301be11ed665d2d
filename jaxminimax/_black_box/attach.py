"""Tell the black boxes in a traced program of the solve that they are part of.

The program is run again with an interval beside each value, from the bounds of `x` on. Each box
then has the limits of its own arguments, be they a part of `x` or `x` in other units.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
from jax import Array, lax
from jax.core import eval_jaxpr
from jax.extend.core import Literal

from jaxminimax._black_box.intervals import Interval, propagate
from jaxminimax._black_box.markers import IN_SOLVE, LIMIT, MEMORIES
from jaxminimax._black_box.memory import Memory
from jaxminimax._core.programs import equations, unsliced, variables
from jaxminimax._core.records import Flag


class _Value(NamedTuple):
    value: Any
    interval: Interval = None


def memories(jaxpr: Any) -> list[Memory]:
    """One for each black box that `jaxpr` calls."""
    found = (
        MEMORIES[step.params["key"]] for step in equations(jaxpr) if step.primitive is IN_SOLVE
    )
    return list(dict.fromkeys(found))


def attach(
    jaxpr: Any, constants: list[Any], bounds: Interval, is_new_solve: Flag | bool
) -> Callable[[Array], list[Any]]:
    """`jaxpr` as a function of `x`. Each box's memory is opened here, once for all its calls."""
    flag = jax.ShapeDtypeStruct((), bool)
    opened = {
        memory: jax.pure_callback(memory.open, flag, is_new_solve, vmap_method="sequential")
        for memory in memories(jaxpr)
    }
    interpreter, bounds = _Interpreter(opened), lax.stop_gradient(bounds)
    return lambda x: _plain(interpreter.run(jaxpr, [_Value(x, bounds)], constants))


@dataclass(frozen=True)
class _Interpreter:
    opened: dict[Memory, Flag]

    def run(self, jaxpr: Any, inputs: Sequence[_Value], constants: Sequence[Any]) -> list[_Value]:
        given = [*map(_Value, constants), *inputs]
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

        def read(atom: Any) -> _Value:
            return _Value(atom.val) if isinstance(atom, Literal) else known[atom]

        for equation in jaxpr.eqns:
            alone = _alone(jaxpr, equation)
            results = self._step(alone, list(map(read, equation.invars)))
            known.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _call(self, program: Any, inputs: Sequence[_Value]) -> list[_Value]:
        return self.run(getattr(program, "jaxpr", program), inputs, getattr(program, "consts", ()))

    def _step(self, alone: Any, inputs: list[_Value]) -> list[_Value]:
        (equation,) = alone.eqns
        name, params = equation.primitive.name, equation.params
        values, intervals = _plain(inputs), [item.interval for item in inputs]
        if equation.primitive is IN_SOLVE:
            return [_Value(self.opened[MEMORIES[params["key"]]])]
        if equation.primitive is LIMIT and intervals[0]:
            return [_Value(intervals[0][params["is_upper"]])]
        has_box = bool(memories(alone))
        if name in ("jit", "remat2") and (has_box or any(intervals)):
            return self._call(params["jaxpr"], inputs)
        if has_box and name in ("cond", "scan", "while"):
            rule = {"cond": self._cond, "scan": self._scan, "while": self._while}[name]
            return list(map(_Value, rule(equation, inputs)))
        operands = dict(zip(map(id, equation.invars), values, strict=True))
        results = eval_jaxpr(alone, [], *(operands[id(variable)] for variable in alone.invars))
        return list(map(_Value, results, propagate(equation, values, intervals)))

    def _cond(self, equation: Any, inputs: list[_Value]) -> list[Any]:
        def branch(program: Any) -> list[Any]:
            return _plain(self._call(program, inputs[1:]))

        branches = [partial(branch, program) for program in equation.params["branches"]]
        return lax.switch(inputs[0].value, branches)

    def _scan(self, equation: Any, inputs: list[_Value]) -> list[Any]:
        """The operands are constants, the carry and slices. The carry has no limits."""
        params = equation.params
        body = getattr(params["jaxpr"], "jaxpr", params["jaxpr"])
        whole = unsliced(equation.invars, body.invars)
        carried = unsliced(equation.outvars, body.outvars)
        shared, first = inputs[: whole - carried], _plain(inputs[whole - carried : whole])

        def turn(carry: list[Any], slices: list[_Value]) -> tuple[list[Any], list[Any]]:
            found = _plain(self._call(params["jaxpr"], [*shared, *map(_Value, carry), *slices]))
            return found[:carried], found[carried:]

        last, stacked = lax.scan(turn, first, inputs[whole:], params["length"], params["reverse"])
        return [*last, *stacked]

    def _while(self, equation: Any, inputs: list[_Value]) -> list[Any]:
        params = equation.params
        start, stop = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

        def call(name: str, shared: list[_Value], carry: list[Any]) -> list[Any]:
            return _plain(self._call(params[name], [*shared, *map(_Value, carry)]))

        return lax.while_loop(
            lambda carry: call("cond_jaxpr", inputs[:start], carry)[0],
            lambda carry: call("body_jaxpr", inputs[start:stop], carry),
            _plain(inputs[stop:]),
        )


def _alone(jaxpr: Any, equation: Any) -> Any:
    """A program of just this equation."""
    return jaxpr.replace(
        constvars=[],
        invars=list(dict.fromkeys(variables(equation.invars))),
        outvars=equation.outvars,
        eqns=[equation],
        effects=equation.effects,
        debug_info=jaxpr.debug_info.with_unknown_names(),
    )


def _plain(items: Sequence[_Value]) -> list[Any]:
    return [item.value for item in items]
