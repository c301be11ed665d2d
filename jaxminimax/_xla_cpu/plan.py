"""Where to cut a program."""

import enum
from collections.abc import Iterator, Sequence
from itertools import accumulate, groupby
from typing import Any

from jaxminimax._core.programs import variables
from jaxminimax._xla_cpu.support import equations, is_large, nested, supports

# The number of equations at which a kernel begins to pay, and the number to aim at.
_FEWEST, _USUAL = 16, 400


class Place(enum.Enum):
    KERNEL = enum.auto()
    OUTSIDE = enum.auto()
    OPENED = enum.auto()  # One loop or branch, whose inner programs are cut in their turn.


def plan(jaxpr: Any, whole: bool) -> list[tuple[Place, Any]]:
    """Programs to run one after another in place of `jaxpr`. With `whole`, all of it fits."""
    pieces, needed = [], set(variables(jaxpr.outvars))
    for place, group in reversed(list(_groups(jaxpr, whole))):
        made = dict.fromkeys(v for equation in group for v in equation.outvars)
        used = dict.fromkeys(v for equation in group for v in variables(equation.invars))
        piece = jaxpr.replace(
            constvars=[],
            invars=[v for v in used if v not in made],
            outvars=[v for v in made if v in needed],
            eqns=group,
            effects=frozenset(),
            debug_info=jaxpr.debug_info.with_unknown_names(),
        )
        needed.update(used)
        pieces.append((place, piece))
    return pieces[::-1]


def _groups(jaxpr: Any, whole: bool) -> Iterator[tuple[Place, list[Any]]]:
    sized = [(equation, _parts(equation)) for equation in jaxpr.eqns]
    for place, run in groupby(sized, lambda pair: _place(pair[0], pair[1], whole)):
        group, sizes = zip(*((equation, len(parts)) for equation, parts in run), strict=True)
        if place is Place.OPENED:
            yield from ((place, [equation]) for equation in group)
        elif place is Place.OUTSIDE or sum(sizes) < _FEWEST:
            yield Place.OUTSIDE, list(group)
        else:
            yield from ((place, share) for share in _even_shares(group, sizes))


def _place(equation: Any, parts: list[Any], whole: bool) -> Place:
    opens = _can_be_opened(equation)
    if opens and equation.primitive.name == "while" and len(parts) > 2 * _USUAL:
        return Place.OPENED
    if whole or all(supports(part) and not is_large(part) for part in parts):
        return Place.KERNEL
    return Place.OPENED if opens and len(parts) > _FEWEST else Place.OUTSIDE


def _can_be_opened(equation: Any) -> bool:
    """Whether `while_loop` or `switch` can build it anew: not if batched, or chosen by platform."""
    if equation.primitive.name == "while":
        return equation.params["cond_jaxpr"].out_avals[0].shape == ()
    return equation.primitive.name == "cond" and equation.params.keys() == {"branches"}


def _even_shares(group: Sequence[Any], sizes: Sequence[int]) -> list[list[Any]]:
    total = sum(sizes)
    shares: list[list[Any]] = [[] for _ in range(max(round(total / _USUAL), 1))]
    for equation, size, end in zip(group, sizes, accumulate(sizes), strict=True):
        shares[int((end - size / 2) / total * len(shares))].append(equation)
    return [share for share in shares if share]


def _parts(equation: Any) -> list[Any]:
    return [equation, *(part for inner in nested(equation) for part in equations(inner))]
