"""Pytree nodes with no data, which take what is no number through `jit`."""

import types
import weakref
from typing import Any

import jax
import numpy as np
from jax import Array


class Static:
    """A value that is compiled in."""

    __slots__ = ("key", "value")

    def __init__(self, value: Any) -> None:
        self.value = value
        self.key: tuple = (type(value), id(value) if _is_known_by_identity(value) else value)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self.key == other.key

    def __reduce__(self) -> tuple:
        return Static, (self.value,)


class WeakStatic(Static):
    """One that is known by its identity, or a method of it, and that `jit`'s cache lets go."""

    __slots__ = ("_function", "owner")

    def __init__(self, value: Any) -> None:
        is_method = isinstance(value, types.MethodType)
        owner = value.__self__ if is_method else value
        self._function: Any = value.__func__ if is_method else None
        self.owner = weakref.ref(owner)
        self.key = (WeakStatic, id(owner), self._function)

    @property
    def value(self) -> Any:  # type: ignore[override]
        owner = self.owner()
        return owner if self._function is None else types.MethodType(self._function, owner)


jax.tree_util.register_static(Static)
jax.tree_util.register_static(WeakStatic)


def wrap_static(tree: Any) -> Any:
    """`tree`, with `Static` around each leaf that is no number."""
    return jax.tree.map(lambda leaf: leaf if _is_traced(leaf) else Static(leaf), tree)


def wrap_weakly(tree: Any) -> Any:
    """The same, but a lone function or object is held weakly: the caller must keep it alive."""
    if tree is None or _is_traced(tree):
        return tree
    if jax.tree_util.all_leaves([tree]) and type(tree).__weakrefoffset__:
        owner = tree.__self__ if isinstance(tree, types.MethodType) else tree
        if type(owner).__weakrefoffset__ and _is_known_by_identity(owner):
            return WeakStatic(tree)
    return wrap_static(tree)


def unwrap_static(tree: Any) -> Any:
    return jax.tree.map(
        lambda leaf: leaf.value if _is_static(leaf) else leaf, tree, is_leaf=_is_static
    )


def has_static(tree: Any) -> bool:
    return not isinstance(tree, Array) and any(map(_is_static, jax.tree.leaves(tree, _is_static)))


def _is_static(node: Any) -> bool:
    return isinstance(node, Static)


def _is_traced(leaf: Any) -> bool:
    if isinstance(leaf, (np.ndarray, np.generic)):
        return leaf.dtype.kind not in "OUS"
    return isinstance(leaf, (int, float, complex, Array)) and not isinstance(leaf, bool)


def _is_known_by_identity(value: Any) -> bool:
    if type(value).__eq__ is object.__eq__:
        return True
    try:
        hash(value)
    except TypeError:
        return True
    return False
