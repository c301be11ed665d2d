"""What a kernel can hold."""

from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxprs_in_params

from jaxminimax._core.meshes import is_sharded
from jaxminimax._core.numerics import is_symbolic
from jaxminimax._kernels.rules.programs import HIGH_LEVEL, expansion
from jaxminimax._kernels.rules.table import rule_for

_DTYPES = frozenset(map(np.dtype, "bool i1 i2 i4 i8 u1 u2 u4 u8 f4 f8 c8 c16".split()))
LARGEST = 2**28  # Entries. Indices have 32 bits.


def fits(jaxpr: Any) -> bool:
    """Whether one kernel can hold all of it."""
    return Support().fits(jaxpr)


class Support:
    """Answers are kept, since a program calls the same few others hundreds of times."""

    def __init__(self) -> None:
        self._programs: dict[int, bool] = {}
        self._types: dict[Any, bool] = {}

    def fits(self, jaxpr: Any) -> bool:
        if id(jaxpr) not in self._programs:
            ends = (*jaxpr.constvars, *jaxpr.invars, *jaxpr.outvars)  # No equation need touch them.
            is_plain = all(self._is_plain(atom.aval) for atom in ends)
            self._programs[id(jaxpr)] = is_plain and all(map(self.holds, jaxpr.eqns))
        return self._programs[id(jaxpr)]

    def holds(self, equation: Any) -> bool:
        types = [atom.aval for atom in (*equation.invars, *equation.outvars)]
        if equation.effects or not all(map(self._is_plain, types)):
            return False
        if rule_for(equation, any(kind.dtype.kind == "c" for kind in types)) is None:
            return False
        if equation.primitive.name == HIGH_LEVEL:
            return fits(expansion(equation).jaxpr)  # It is short-lived, so its id must not be kept.
        return all(map(self.fits, jaxprs_in_params(equation.params)))

    def _is_plain(self, kind: Any) -> bool:
        if kind not in self._types:
            is_array = isinstance(kind, jax.core.ShapedArray) and kind.dtype in _DTYPES
            is_whole = is_array and not (is_symbolic(kind.shape) or is_sharded(kind))
            self._types[kind] = is_whole and kind.size <= LARGEST
        return self._types[kind]
