"""Evaluate a JAX function on CasADi's symbols, held in NumPy arrays of objects."""

import math
import operator

import casadi
import jax
import numpy as np
from jax.extend.core import Literal

_SAME_NAME = "exp expm1 log log1p sqrt sin cos tan asin acos atan atan2 sinh cosh tanh sign".split()
_ELEMENTWISE = {
    **{name: getattr(casadi, name) for name in _SAME_NAME},
    **{name: getattr(operator, name) for name in "add sub mul neg pow lt le gt ge eq ne".split()},
    "div": operator.truediv,
    "square": lambda a: a * a,
    "abs": casadi.fabs,
    "max": casadi.fmax,
    "min": casadi.fmin,
    "and": casadi.logic_and,
    "or": casadi.logic_or,
    "select_n": lambda flag, if_false, if_true: casadi.if_else(flag, if_true, if_false),
}
_REDUCTIONS = {"reduce_sum": np.sum, "reduce_prod": np.prod}
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}  # The parameter that holds the body.
# These only move entries about.
_MOVES = """broadcast_in_dim concatenate copy dynamic_slice dynamic_update_slice gather pad reshape
    rev scatter slice split squeeze stack transpose unstack""".split()


class UnsupportedError(Exception):
    """The function has complex numbers, a loop, or another operation with no rule here."""


def entries(column):
    """A column of symbols as a 1-D array of objects."""
    return _array(casadi.vertsplit(column), column.numel())


def evaluate(function, x):
    """Each output of `function` as a column, at the column of symbols `x`."""
    with np.errstate(all="ignore"):  # NumPy would report the flags that CasADi's own C++ sets.
        outputs = _run(jax.make_jaxpr(function)(np.zeros(x.numel())), [entries(x)])
    return [casadi.vertcat(casadi.SX(0, 1), *_objects(output).flat) for output in outputs]


def _array(items, shape):
    return np.fromiter(items, object).reshape(shape)


def _is_symbolic(value):
    return isinstance(value, np.ndarray) and value.dtype == object


def _objects(value):
    return value if _is_symbolic(value) else np.asarray(value, float).astype(object)


def _run(program, inputs):
    jaxpr = program.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *inputs], strict=True))

    def read(atoms):
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        values.update(zip(equation.outvars, _step(equation, read(equation.invars)), strict=True))
    return read(jaxpr.outvars)


def _step(equation, inputs):
    name, params = equation.primitive.name, equation.params
    if name in _CALLS:
        return _run(params[_CALLS[name]], inputs)
    if not any(map(_is_symbolic, inputs)):
        return _bind(equation, inputs)
    result = equation.outvars[0].aval
    if result.dtype.kind not in "fb":
        raise UnsupportedError(f"it computes in {result.dtype}")
    if name in _MOVES:
        return _move(equation, inputs)
    return [_compute(name, params, list(map(_objects, inputs))).reshape(result.shape)]


def _bind(equation, inputs):
    found = equation.primitive.bind(*inputs, **equation.params)
    return found if equation.primitive.multiple_results else [found]


def _move(equation, inputs):
    """Let JAX move each entry's place in a list, and then fetch the entries from there."""
    listed, operands = [], []
    for atom, value in zip(equation.invars, inputs, strict=True):
        if atom.aval.dtype.kind in "iu":  # An index.
            operands.append(value)
        else:
            places = np.arange(atom.aval.size, dtype=float) + len(listed)
            operands.append(places.reshape(atom.aval.shape))
            listed.extend(_objects(value).flat)
    moved = map(np.asarray, _bind(equation, operands))
    return [_array((listed[int(k)] for k in places.flat), places.shape) for places in moved]


def _compute(name, params, inputs):
    if name in _ELEMENTWISE:
        return _array(map(_ELEMENTWISE[name], *(a.flat for a in np.broadcast_arrays(*inputs))), -1)
    if name in _REDUCTIONS:
        return _REDUCTIONS[name](inputs[0], axis=tuple(params["axes"]), keepdims=True)
    if name == "integer_pow":
        return _array((entry ** params["y"] for entry in inputs[0].flat), -1)
    if name == "convert_element_type" and params["new_dtype"].kind == "f":
        return inputs[0]
    if name == "dot_general":
        left, right = map(_as_matrices, inputs, *params["dimension_numbers"])
        return left @ right.swapaxes(1, 2)
    raise UnsupportedError(f"it uses `{name}`")


def _as_matrices(array, contracted, batch):
    """With three axes: the batch, the free axes, and those that are summed over."""
    free = [axis for axis in range(array.ndim) if axis not in (*batch, *contracted)]
    sizes = [math.prod(array.shape[axis] for axis in axes) for axes in (batch, free, contracted)]
    return array.transpose([*batch, *free, *contracted]).reshape(sizes)
