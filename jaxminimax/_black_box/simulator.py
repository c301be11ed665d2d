"""The user's code on the host: its arguments, the checks of its results, and its Jacobian."""

import hashlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any

import numpy as np

from jaxminimax._black_box.differences import Scales, differences
from jaxminimax._black_box.memory import Memory

Arrays = Sequence[np.ndarray]


@dataclass(frozen=True, eq=False)
class Simulator:
    function: Callable[..., Any]
    jac: Callable[..., Any] | None
    shape: tuple[int, ...]
    memory: Memory = field(default_factory=Memory)


@dataclass(frozen=True)
class Call:
    """A simulator with all of `(x, *args)` but its arrays. Equal calls share their results."""

    simulator: Simulator
    structure: Any
    keys: tuple  # Of the `objects`.
    objects: tuple = field(compare=False)  # The leaves, with None in the place of each array.
    x_arrays: int  # How many of the arrays belong to `x`.
    dtype: np.dtype  # Of the results.

    def is_differenced(self, place: int) -> bool:
        """Whether the derivative with respect to this array is taken by differences."""
        return self.simulator.jac is None or place >= self.x_arrays

    def value(self, in_solve: np.ndarray, arrays: Arrays) -> np.ndarray:
        with self.simulator.memory.lock:
            outputs = self._outputs(self._memory(in_solve), arrays)
        return outputs.reshape(self.simulator.shape)

    def jacobians(
        self, in_solve: np.ndarray, arrays: Arrays, limits: dict[int, Arrays | None]
    ) -> dict[int, np.ndarray]:
        """A matrix for each array that has an entry in `limits`."""
        differenced = {place: pair for place, pair in limits.items() if pair is not None}
        found: dict[int, np.ndarray] = {}
        with self.simulator.memory.lock:
            memory = self._memory(in_solve)
            if len(differenced) < len(limits):
                given = memory.recall((self, "jac", _digest(arrays)), lambda: self._jac(arrays))
                found |= enumerate(_split(given, arrays[: self.x_arrays]))
            if differenced:
                ends = [end for pair in differenced.values() for end in pair]
                key = self, *differenced, _digest([*arrays, *ends])
                matrix = memory.recall(key, lambda: self._differences(memory, arrays, differenced))
                blocks = _split(matrix, [arrays[place] for place in differenced])
                found |= zip(differenced, blocks, strict=True)
        return {place: found[place] for place in limits}

    def _memory(self, in_solve: np.ndarray) -> Memory:
        """Outside a solve, the simulator may change between any two calls."""
        return self.simulator.memory if in_solve else Memory()

    def _outputs(self, memory: Memory, arrays: Arrays) -> np.ndarray:
        return memory.recall((self, _digest(arrays)), lambda: self._function(arrays))

    def _differences(self, memory: Memory, arrays: Arrays, limits: dict[int, Arrays]) -> np.ndarray:
        varied = [arrays[place] for place in limits]

        def function(flat: np.ndarray) -> np.ndarray:
            parts = dict(zip(limits, _split(flat, varied), strict=True))
            moved = [parts.get(i, array).reshape(array.shape) for i, array in enumerate(arrays)]
            return self._outputs(memory, moved)

        x, lower, upper = map(_joined, (varied, *zip(*limits.values(), strict=True)))
        unknown = Scales(np.zeros(x.size), np.zeros(math.prod(self.simulator.shape)))
        scales = memory.scales.setdefault((self, *limits, x.size), unknown)
        # The limits may be off by rounding.
        return differences(function, x, np.fmin(lower, x), np.fmax(upper, x), scales)

    def _function(self, arrays: Arrays) -> np.ndarray:
        shape = self.simulator.shape
        if not self._is_point(arrays):
            return np.full(math.prod(shape), np.nan)
        outputs = _real("function", self.simulator.function(*self._arguments(arrays)))
        if outputs.shape != shape:
            raise ValueError(
                f"The `function` of a `black_box` returned shape {outputs.shape}, but its `shape` "
                f"is {shape}."
            )
        return outputs.ravel()

    def _jac(self, arrays: Arrays) -> np.ndarray:
        """What `jac` returns, as a matrix with a row for each output."""
        shape, variables = self.simulator.shape, arrays[: self.x_arrays]
        rows = math.prod(shape)
        if not self._is_point(arrays):
            return np.full((rows, sum(array.size for array in variables)), np.nan)
        assert self.simulator.jac is not None
        returned = self.simulator.jac(*self._arguments(arrays))
        try:
            leaves = self.structure.children()[0].flatten_up_to(returned)
        except (TypeError, ValueError) as error:
            raise ValueError(
                "The `jac` of a `black_box` must return a pytree with the structure of `x`."
            ) from error
        leaves = [leaf for leaf, kept in zip(leaves, self.objects, strict=False) if kept is None]
        pairs = zip(leaves, variables, strict=True)
        return np.hstack([_block(a, shape + b.shape).reshape(rows, b.size) for a, b in pairs])

    def _is_point(self, arrays: Arrays) -> bool:
        """A lane of a batch that is waiting may hold anything."""
        return all(np.isfinite(array).all() for array in arrays[: self.x_arrays])

    def _arguments(self, arrays: Arrays) -> tuple:
        """`(x, *args)`, with copies that the user's code may write to."""
        copies = map(np.array, arrays)
        leaves = (next(copies) if leaf is None else leaf for leaf in self.objects)
        return self.structure.unflatten(leaves)


def _real(name: str, returned: Any) -> np.ndarray:
    """A copy in float64, since a simulator may use its buffer again."""
    remedy = f"The `{name}` of a `black_box` must return an array of real numbers"
    try:
        array = np.asarray(returned)
    except ValueError as error:
        raise TypeError(f"{remedy}, but it returned parts of unequal shapes.") from error
    if array.dtype.kind == "c":
        raise TypeError(f"{remedy}. Return the real and imaginary parts of complex ones.")
    if array.dtype.kind not in "fiu":
        raise TypeError(f"{remedy}, but it returned {returned!r}.")
    return array.astype(np.float64)


def _block(returned: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Derivatives of this `shape`. Axes of length one may be left out or added."""
    array = _real("jac", returned)
    if array.squeeze().shape != tuple(length for length in shape if length != 1):
        raise ValueError(
            f"The `jac` of a `black_box` returned shape {array.shape}, but it must be "
            f"{shape}: the axes of the output, then those of `x`."
        )
    return array


def _joined(arrays: Arrays) -> np.ndarray:
    return np.concatenate([array.ravel() for array in arrays])


def _split(joined: np.ndarray, like: Arrays) -> list[np.ndarray]:
    return np.split(joined, list(accumulate(array.size for array in like))[:-1], axis=-1)


def _digest(arrays: Arrays) -> bytes:
    """A short key for a point. Zero has two signs, and they are one point."""
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(f"{array.dtype.char}{array.shape}".encode())
        digest.update((array + 0.0 if array.dtype.kind == "f" else array).tobytes())
    return digest.digest()
