"""A key that two traces share only if they compute the same."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxminimax._api.links import contents


class _Identity:
    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value


def program_key(function: Callable[..., Any], inputs: tuple, held: list[np.ndarray]) -> tuple:
    """Trace `function(*inputs)`. A custom derivative rule is new each time, so it never matches.

    A trace shares its constants' memory with the arrays `held` by the user, who may overwrite one
    and bring its numbers back in another. So for those the address counts too.
    """

    def key(value: Any) -> Any:
        if isinstance(value, (ClosedJaxpr, Jaxpr)):
            return jaxpr_key(getattr(value, "jaxpr", value)), key(getattr(value, "consts", ()))
        if isinstance(value, (tuple, list)):
            return type(value), *map(key, value)
        if isinstance(value, (jax.Array, jax.core.Tracer)):
            return _Identity(value)
        if isinstance(value, (np.ndarray, np.generic, float, complex)):
            value = np.asarray(value)
            shared = any(np.may_share_memory(value, array) for array in held)
            return contents(value), shared and (value.ctypes.data, value.strides)
        try:
            return hash(value), value
        except TypeError:
            return _Identity(value)

    def jaxpr_key(jaxpr: Any) -> tuple:
        numbers: dict[Any, int] = {}

        def name(atom: Any) -> tuple:
            if isinstance(atom, Literal):
                return atom.aval, key(atom.val)
            return atom.aval, numbers.setdefault(atom, len(numbers))

        def names(*groups: Any) -> list:
            return [[*map(name, atoms)] for atoms in groups]

        steps = (
            (step.primitive, names(step.invars, step.outvars), key([*step.params.items()]))
            for step in jaxpr.eqns
        )
        return names(jaxpr.constvars, jaxpr.invars), *steps, names(jaxpr.outvars)

    # A new function, because JAX would answer for an old one from its cache.
    closed, shapes = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*inputs)
    return jax.tree.structure(shapes), key(closed)
