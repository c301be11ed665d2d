"""The rule for an equation, if there is one that is sure to be right.

A primitive or a parameter that the rules do not know has none, so a new release of JAX can make a
solve slower, but not wrong.
"""

import inspect
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from jaxminimax._kernels.codegen.libraries import has_lapack
from jaxminimax._kernels.rules import (
    complex_functions,
    complex_numbers,
    convolution,
    elementwise,
    factorisations,
    indexing,
    products,
    programs,
    reductions,
    shapes,
)

_FOR_ANY_TYPE: dict[str, Callable[..., Any]] = {
    **complex_numbers.CONVERSIONS,
    **factorisations.RULES,
    **programs.RULES,
    **shapes.SOURCES,
    "conv_general_dilated": convolution.convolution,
    "dot_general": products.dot_general,
    "gather": indexing.gather,
}
_REAL = elementwise.RULES | indexing.RULES | reductions.RULES | shapes.RULES
_COMPLEX = complex_functions.RULES | reductions.COMPLEX_RULES
# These treat the two parts of a complex array alike.
_LINEAR = {
    *shapes.RULES,
    *"""add add_any cumsum dynamic_slice dynamic_update_slice neg reduce_sum scatter
    scatter-add scatter-sub select_n sub""".split(),
}
# Parameters that change no value on one CPU, or only promise something.
_IGNORED = frozenset(
    "accuracy indices_are_sorted out_sharding precision sharding unique_indices weak_type".split()
)


def _is_filled(equation: Any) -> bool:
    return all(atom.aval.size for atom in equation.invars)


def _is_short(equation: Any) -> bool:
    """Whether what is sorted, or the part of it that is wanted, is short."""
    axis = equation.params.get("dimension", equation.params.get("axis", 0))
    return equation.outvars[0].aval.shape[axis] <= reductions.LONGEST_SORTED


def _multiplies_as_result(equation: Any) -> bool:
    """Whether the factors can take the dtype of the result before they are multiplied."""
    dtype = equation.outvars[0].aval.dtype
    keeps_kind = all(np.can_cast(atom.aval.dtype, dtype, "same_kind") for atom in equation.invars)
    return keeps_kind and dtype.kind != "b"


_CONDITIONS: dict[str, Callable[[Any], bool]] = {
    **{name: lambda e: _is_filled(e) and has_lapack() for name in factorisations.RULES},
    "bitcast_convert_type": lambda e: e.invars[0].aval.shape == e.outvars[0].aval.shape,
    "by_platform": lambda e: e.params["for_cpu"],
    "conv_general_dilated": lambda e: (
        _is_filled(e) and _multiplies_as_result(e) and convolution.is_plain(e)
    ),
    "dot_general": _multiplies_as_result,
    "gather": lambda e: e.invars[0].aval.size > 0 and e.params["mode"].name != "ONE_HOT",
    "qr": lambda e: _is_filled(e) and has_lapack() and not e.params["pivoting"],
    "reduce_prod": lambda e: _is_filled(e) or e.outvars[0].aval.dtype.kind != "c",
    "scatter": lambda e: e.params["update_jaxpr"] is None,
    "sort": _is_short,
    "top_k": _is_short,
}


class Rule(NamedTuple):
    function: Callable[..., Any]
    keywords: frozenset[str]
    takes_all: bool
    by_parts: bool  # Whether it is applied to the real parts, and then to the imaginary ones.


def rule_for(equation: Any, is_complex: bool) -> Rule | None:
    name = equation.primitive.name
    rule = _rule(name, is_complex)
    if rule is None:
        return None
    unknown = () if rule.takes_all else equation.params.keys() - rule.keywords - _IGNORED
    if any(equation.params[key] is not None for key in unknown):
        return None
    return rule if name not in _CONDITIONS or _CONDITIONS[name](equation) else None


@cache
def _rule(name: str, is_complex: bool) -> Rule | None:
    by_parts = is_complex and name in _LINEAR
    table = _COMPLEX if is_complex and not by_parts else _REAL
    function = _FOR_ANY_TYPE.get(name) or table.get(name)
    if function is None:
        return None
    parameters = inspect.signature(function).parameters.values()
    keywords = frozenset(p.name for p in parameters if p.kind is p.KEYWORD_ONLY)
    return Rule(function, keywords, any(p.kind is p.VAR_KEYWORD for p in parameters), by_parts)
