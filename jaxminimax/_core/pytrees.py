"""Between the user's pytrees and flat vectors."""

import math
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Shaped

from jaxminimax._core.meshes import replicated
from jaxminimax._core.numerics import concatenate
from jaxminimax._core.static import Static

_NUMBERS = (bool, int, float, complex, np.number, np.bool_)


def _holds_only_numbers(node: Any) -> bool:
    return type(node) in (list, tuple) and all(
        isinstance(item, _NUMBERS) or (_holds_only_numbers(item) and len(item) > 0) for item in node
    )


def lists_as_arrays(name: str, tree: Any) -> Any:
    """Turn each list or tuple of plain numbers in `tree` into one array."""

    def refuse(leaf: Any) -> None:
        raise TypeError(f"`{name}` must hold numbers or arrays, but it holds {leaf!r}.")

    return _as_arrays(tree, refuse)


def numbers_and_statics(name: str, tree: Any) -> Any:
    """The same for variables, among which a module may hold a function, a string or a flag."""
    if isinstance(tree, (jax.Array, np.ndarray)):
        return tree
    found = jax.tree.map(
        lambda leaf: Static(leaf) if isinstance(leaf, bool) else leaf, _as_arrays(tree, Static)
    )
    return found if jax.tree.leaves(found) else lists_as_arrays(name, tree)


def _as_arrays(tree: Any, other: Callable[[Any], Any]) -> Any:
    def convert(node: Any) -> Any:
        if isinstance(node, (jax.Array, np.ndarray, *_NUMBERS)):
            return node
        try:
            array = np.asarray(node)
        except ValueError:  # Ragged lists stay pytrees.
            return type(node)(_as_arrays(item, other) for item in node)
        return array if array.dtype.kind in "biufc" else other(node)

    if isinstance(tree, jax.Array):
        return tree
    return jax.tree.map(
        convert, tree, is_leaf=lambda node: _holds_only_numbers(node) and len(node) > 0
    )


@dataclass(frozen=True)
class Layout:
    """The structure and leaf shapes of a pytree. Flat, a complex leaf is its two parts in turn."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    parts: tuple[int, ...]  # Two for a complex leaf, and one for a real one.

    @classmethod
    def of(cls, tree: Any) -> Self:
        leaves, structure = jax.tree.flatten(tree)
        parts = tuple(1 + _is_complex(leaf) for leaf in leaves)
        return cls(structure, tuple(jnp.shape(leaf) for leaf in leaves), parts)

    @property
    def size(self) -> int:
        return sum(self._sizes())

    @property
    def complex_spans(self) -> list[slice]:
        return [span for span, parts in zip(self._spans(), self.parts, strict=True) if parts == 2]

    def __str__(self) -> str:
        return str(self.structure.unflatten(map(str, self.shapes))).replace("'", "")

    def unflatten(self, flat: Shaped[Array, "*batch size"]) -> Any:
        """Shape the last axis of `flat` as the pytree; other axes lead each leaf."""

        def leaf(span: slice, shape: tuple[int, ...], parts: int) -> Array:
            values = flat[..., span]
            values = lax.complex(*jnp.split(values, 2, axis=-1)) if parts == 2 else values
            return values.reshape(flat.shape[:-1] + shape)

        return self.structure.unflatten(map(leaf, self._spans(), self.shapes, self.parts))

    def name_of(self, index: int) -> str:
        """How Python would index the entry at this flat `index`, as in `["ripple"][3]`."""
        paths = jax.tree.leaves_with_path(self.structure.unflatten(range(len(self.shapes))))
        leaf, span = next(pair for pair in enumerate(self._spans()) if index < pair[1].stop)
        shape = self.shapes[leaf]
        place = np.unravel_index((index - span.start) % math.prod(shape), shape)
        inside = f"[{', '.join(map(str, place))}]" if shape else ""
        return jax.tree_util.keystr(paths[leaf][0]).replace("'", '"') + inside

    def broadcast_flat(
        self,
        name: str,
        like: str,
        tree: Any,
        dtype: Any,
        fill: Any = None,
        *,
        by_numpy_rules: bool = False,
        may_be_complex: bool = False,
    ) -> Array:
        """Flatten `tree`, where a scalar may stand for any subtree, and None for `fill`.

        `by_numpy_rules`, so may an array that broadcasts to each of its leaves. A real number
        stands for both parts of a complex leaf, unless it `may_be_complex` itself.
        """
        kinds = "a scalar or shaped like" + (", or broadcast to," if by_numpy_rules else "")
        template = self.structure.unflatten(jax.ShapeDtypeStruct(s, dtype) for s in self.shapes)

        def match(given: Any, wanted: Any) -> Any:
            if given is None:
                given = fill
            if isinstance(given, (jax.Array, np.ndarray, *_NUMBERS)):
                return match_array(jnp.asarray(given), wanted)
            if isinstance(wanted, jax.ShapeDtypeStruct) and isinstance(given, (list, tuple)):
                return match_array(jnp.asarray([match_item(item) for item in given]), wanted)
            if isinstance(wanted, jax.ShapeDtypeStruct):
                raise TypeError("it is a container in the place of an array")
            return jax.tree.map(match, given, wanted, is_leaf=lambda node: node is not given)

        def match_item(item: Any) -> Any:
            return fill if item is None else item

        def match_array(given: Array, wanted: Any) -> Any:
            shapes = [leaf.shape for leaf in jax.tree.leaves(wanted)]
            if isinstance(wanted, (list, tuple)) and set(shapes) == {()} and given.ndim:
                return [entry for entry, _ in zip(given.reshape(len(given)), shapes, strict=True)]
            is_exact = isinstance(wanted, jax.ShapeDtypeStruct) and given.shape == wanted.shape
            if given.ndim and not is_exact and not by_numpy_rules:
                raise ValueError("the shapes differ")
            return [jnp.broadcast_to(given, shape) for shape in shapes]

        def in_parts(leaf: Array, parts: int) -> list[Array]:
            if jnp.iscomplexobj(leaf) and not (may_be_complex and parts == 2):
                raise TypeError("it is complex")
            return [leaf.real, leaf.imag][:parts] if may_be_complex else [leaf] * parts

        try:
            leaves = jax.tree.leaves(match(tree, template))
            return flatten(
                [in_parts(*pair) for pair in zip(leaves, self.parts, strict=True)], dtype
            )
        except (AttributeError, TypeError, ValueError) as error:
            raise ValueError(
                f"`{name}` must be {kinds} {like}, which is {self}, but got {Layout.of(tree)}."
            ) from error

    def _sizes(self) -> Iterator[int]:
        return map(operator.mul, map(math.prod, self.shapes), self.parts)

    def _spans(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise(accumulate(self._sizes(), initial=0))]


def flatten(tree: Any, dtype: Any = None, *, on_host: bool = False) -> Any:
    """All the leaves of `tree` as one real vector, of `dtype` if given. `on_host` uses NumPy."""
    xp: Any = np if on_host else jnp
    leaves = [xp.asarray(leaf) for leaf in jax.tree.leaves(tree)]
    leaves = [xp.ravel(leaf) for leaf in (leaves if on_host else replicated(leaves))]
    leaves = [part for a in leaves for part in ((a.real, a.imag) if _is_complex(a) else (a,))]
    if not leaves:
        return xp.zeros(0, dtype)
    leaves = leaves if dtype is None else [leaf.astype(dtype) for leaf in leaves]
    return np.concatenate(leaves) if on_host else concatenate(leaves)


def _is_complex(leaf: Any) -> bool:
    return isinstance(leaf, complex) or getattr(getattr(leaf, "dtype", None), "kind", "") == "c"


def working_dtype(x0: Any) -> np.dtype:
    """The widest float among the leaves of `x0`, where plain numbers give way to arrays."""
    leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(x0)]
    if sum(leaf.size for leaf in leaves) == 0:
        raise ValueError("`x0` is empty. Give it at least one variable.")
    if any(jnp.iscomplexobj(leaf) for leaf in leaves):
        raise TypeError("`x0` is complex. Pass its real and imaginary parts as separate variables.")
    floats = [
        leaf.dtype
        for leaf in leaves
        if jnp.issubdtype(leaf.dtype, jnp.floating) and not leaf.weak_type
    ]
    dtype = max(floats, key=lambda kind: kind.itemsize, default=jnp.result_type(float))
    if dtype.itemsize < 4:
        raise TypeError(f"`x0` is {dtype}, too coarse to solve in. Cast it to float32 or float64.")
    return dtype
