"""How one operation of a linear program passes dependence on.

An operation that only moves entries is run on their numbers, which tells where each goes. One
with no rule makes every output depend on every input.
"""

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from scipy.sparse import csr_array

from jaxminimax._sparse.detection.dependence import Dependence, numbers
from jaxminimax._sparse.detection.eager import PLACING, eagerly, run_now

# The guess for a factor that is not known. A term with no such factor then counts as the larger.
_UNKNOWN = 0.25
_MOST_TAPS = 512  # A convolution is run once for each entry of its kernel.

_ELEMENTWISE = PLACING | frozenset(
    """add add_any complex conj convert_element_type copy div imag mul name neg real
    reduce_precision select_n stop_gradient sub""".split()
)
_MOVES = frozenset(
    """broadcast_in_dim concatenate optimization_barrier pad reshape rev slice split squeeze stack
    tile transpose unstack""".split()
)
# The operands that are indices.
_INDICES = {
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
    "gather": slice(1, 2),
    "scatter": slice(1, 2),
    "scatter-add": slice(1, 2),
    "scatter-sub": slice(1, 2),
}


class Value(NamedTuple):
    """What is known of an array when it is traced. It may be nothing."""

    dependence: Dependence | None = None
    constant: Any = None
    is_rounded: bool = False  # Whether the constant comes from arithmetic on floats.


def propagate(equation: Any, inputs: list[Value]) -> list[Dependence | None]:
    """The dependence of each output."""
    name = equation.primitive.name
    if name in _MOVES:
        return _moved(equation, inputs, {})
    if name in _INDICES and not any(item.dependence for item in inputs[_INDICES[name]]):
        return [_indexed(equation, inputs)]
    if name in _ELEMENTWISE and len(equation.outvars) == 1:
        return [union(_elementwise(equation, inputs))]
    return [union(_general(equation, inputs, output.aval.shape)) for output in equation.outvars]


def union(parts: Iterator[Dependence | None] | Sequence[Dependence | None]) -> Dependence | None:
    present = [part for part in parts if part]
    return reduce(add, present) if present else None


def only_moves(equation: Any) -> bool:
    """Whether it does no arithmetic."""
    name = equation.primitive.name
    return name in _MOVES | PLACING or name in (
        "convert_element_type",
        "dynamic_slice",
        "gather",
        "iota",
        "select_n",
    )


def has_traced_index(equation: Any, inputs: list[Value]) -> bool:
    indices = inputs[_INDICES.get(equation.primitive.name, slice(0))]
    return any(item.constant is None for item in indices)


def _tracked(equation: Any, inputs: list[Value]) -> Iterator[tuple[int, Dependence, tuple]]:
    for place, (item, atom) in enumerate(zip(inputs, equation.invars, strict=True)):
        if item.dependence:
            yield place, item.dependence, atom.aval.shape


def _elementwise(equation: Any, inputs: list[Value]) -> Iterator[Dependence]:
    name, result = equation.primitive.name, equation.outvars[0].aval.shape
    for place, dependence, shape in _tracked(equation, inputs):
        factors: Any = None
        if name in ("mul", "div"):
            other = inputs[1 - place].constant
            factors = _UNKNOWN if other is None else np.abs(np.asarray(other)).astype(float)
            if other is not None and name == "div":
                factors = 1 / np.fmax(factors, np.finfo(float).tiny) if place == 0 else _UNKNOWN
        elif name == "select_n" and inputs[0].constant is not None:
            factors = 1.0 * (np.asarray(inputs[0].constant) == place - 1)
        if factors is None and shape == result:
            yield dependence
        else:
            sources = np.broadcast_to(numbers(shape), result)
            yield dependence.taken(sources, 1.0 if factors is None else factors)


def _moved(equation: Any, inputs: list[Value], indices: dict[int, Any]) -> list[Dependence | None]:
    """Each entry of an output is one of an input, or a constant."""
    operands = [indices.get(i, np.zeros(atom.aval.shape)) for i, atom in enumerate(equation.invars)]
    spans, end = [], 0
    for place, dependence, shape in _tracked(equation, inputs):
        operands[place] = 1.0 + end + numbers(shape)
        spans.append((dependence, end, end + math.prod(shape)))
        end += math.prod(shape)
    changes = {"fill_value": 0.0} if "fill_value" in equation.params else {}
    with jax.enable_x64(True):
        outputs = [
            np.asarray(found).astype(int) - 1 for found in run_now(equation, operands, **changes)
        ]
    return [
        union(
            [part.taken(np.where(found < stop, found - start, -1)) for part, start, stop in spans]
        )
        for found in outputs
    ]


def _indexed(equation: Any, inputs: list[Value]) -> Dependence | None:
    """An index that is not known may point anywhere along its axes."""
    name, params = equation.primitive.name, equation.params
    places = range(len(inputs))[_INDICES[name]]
    unknown = [i for i in places if inputs[i].constant is None]
    indices = {i: inputs[i].constant for i in places}
    indices |= {
        i: np.zeros(equation.invars[i].aval.shape, equation.invars[i].aval.dtype) for i in unknown
    }
    axes = [i - places.start for i in unknown]
    if unknown and "dimension_numbers" in params:
        field = "start_index_map" if name == "gather" else "scatter_dims_to_operand_dims"
        axes = list(getattr(params["dimension_numbers"], field))
    shape = equation.invars[0].aval.shape

    def anywhere(dependence: Dependence | None) -> Dependence | None:
        kept = {axis: axis for axis in range(len(shape)) if axis not in axes}
        return dependence.mixed(shape, shape, kept) if dependence and axes else dependence

    operand, others = inputs[0].dependence, [Value()] * (len(inputs) - 1)
    if name in ("gather", "dynamic_slice"):
        return _moved(equation, [Value(anywhere(operand)), *others], indices)[0]
    if operand and not unknown and name in ("scatter", "dynamic_update_slice"):
        (operand,) = _moved(equation, [inputs[0], *others], indices)
    if name == "dynamic_update_slice":
        (updates,) = _moved(equation, [Value(), *inputs[1:]], indices)
    elif updates := inputs[2].dependence:
        updates = updates.added(_targets(equation, indices[1]), math.prod(shape))
    return union([operand, anywhere(updates)])


def _targets(equation: Any, indices: Any) -> np.ndarray:
    """Where a scatter puts each update, or -1. Transposed, it gathers those numbers."""
    operand, _, updates = (atom.aval.shape for atom in equation.invars)
    layout, mode = equation.params["dimension_numbers"], equation.params["mode"]

    def scatter(updates: Any) -> Any:
        return lax.scatter_add(np.zeros(operand), indices, updates, layout, mode=mode)

    with eagerly(), jax.enable_x64(True):
        (found,) = jax.linear_transpose(scatter, np.zeros(updates))(1.0 + numbers(operand))
    return np.asarray(found).astype(int) - 1


def _general(equation: Any, inputs: list[Value], result: tuple) -> Iterator[Dependence | None]:
    name, params = equation.primitive.name, equation.params
    for place, dependence, shape in _tracked(equation, inputs):
        if name == "dot_general":
            yield _product(equation, place, dependence, inputs[1 - place].constant)
        elif name == "conv_general_dilated" and _taps(equation, place) <= _MOST_TAPS:
            yield union(_convolved(equation, place, dependence, inputs[1 - place].constant))
        else:
            yield dependence.mixed(shape, result, _separate_axes(name, params, len(shape)))


def _separate_axes(name: str, params: dict, rank: int) -> dict[int, int]:
    """The axes along which an operation does not mix entries, and their places in the output."""
    if name == "reduce_sum":
        return {a: i for i, a in enumerate(a for a in range(rank) if a not in params["axes"])}
    if name == "cumsum":
        return {axis: axis for axis in range(rank) if axis != params["axis"]}
    mixed = {"triangular_solve": 2, "fft": len(params.get("fft_lengths", ()))}
    return {axis: axis for axis in range(rank - mixed.get(name, rank))}


def _product(equation: Any, side: int, dependence: Dependence, other: Any) -> Dependence:
    """`dot_general`, whose output has the axes: batch, free on the left, free on the right."""
    summed, batch = equation.params["dimension_numbers"]
    shapes, result = [atom.aval.shape for atom in equation.invars], equation.outvars[0].aval.shape
    free = [[a for a in range(len(shapes[i])) if a not in (*summed[i], *batch[i])] for i in (0, 1)]
    if other is None or np.all(np.asarray(other) != 0):
        first = len(batch[0]) + side * len(free[0])
        kept = {axis: i for i, axis in enumerate(batch[side])}
        kept |= {axis: first + i for i, axis in enumerate(free[side])}
        return dependence.mixed(shapes[side], result, kept, _UNKNOWN)

    def in_three_axes(array: np.ndarray, i: int) -> np.ndarray:
        groups = batch[i], summed[i], free[i]
        sizes = [math.prod(shapes[i][axis] for axis in group) for group in groups]
        return array.transpose([axis for group in groups for axis in group]).reshape(sizes)

    own = in_three_axes(numbers(shapes[side]), side)
    known = in_three_axes(np.asarray(other), 1 - side)
    dependence.require(np.count_nonzero(known) * own.shape[2])
    lane, inner, outer = np.nonzero(known)
    counts = (known.shape[2], own.shape[2]) if side else (own.shape[2], known.shape[2])
    targets = numbers((len(own), *counts)).transpose((0, 1, 2) if side else (0, 2, 1))[lane, outer]
    factors = np.repeat(np.abs(known[lane, inner, outer]).astype(float), own.shape[2])
    places = targets.ravel(), own[lane, inner].ravel()
    return dependence.mapped(csr_array((factors, places), (math.prod(result), own.size)))


def _tap_shape(equation: Any, side: int) -> list[int]:
    """That of the other operand, with one entry along the axis that the output keeps."""
    shape = list(equation.invars[1 - side].aval.shape)
    shape[equation.params["dimension_numbers"][1 - side][0]] = 1
    return shape


def _taps(equation: Any, side: int) -> int:
    return math.prod(_tap_shape(equation, side))


def _convolved(
    equation: Any, side: int, dependence: Dependence, other: Any
) -> Iterator[Dependence]:
    """With a single entry of one in the other operand, a convolution only moves entries."""
    own, shape = equation.invars[side].aval.shape, equation.invars[1 - side].aval.shape
    sizes = np.full(shape, _UNKNOWN) if other is None else np.abs(np.asarray(other)).astype(float)
    taps = np.broadcast_to(numbers(tuple(_tap_shape(equation, side))), shape)
    for tap in np.unique(taps[sizes != 0]):
        operands = [1.0 + numbers(own), 1.0 * ((taps == tap) & (sizes != 0))]
        with jax.enable_x64(True):
            (found,) = run_now(equation, operands[:: 1 - 2 * side], preferred_element_type=None)
        yield dependence.taken(np.rint(found).astype(int) - 1, sizes[taps == tap].max())
