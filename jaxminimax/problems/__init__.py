"""Test problems with known answers, from the papers behind the solvers and from engineering.

Solve one with ``jmm.minimax(problem.fn, problem.x0, **problem.options)``.

Examples:
    >>> problem = get("hs43")
    >>> problem.x0, problem.best
    ((0.0, 0.0, 0.0, 0.0), -44.0)
"""

from jaxminimax.problems import (
    _charalambous_conn,
    _designs,
    _hock_schittkowski,
    _mayne_polak,
    _polak_mayne_higgins,
    _tube,
    _wiest,
)
from jaxminimax.problems._problem import Problem

__all__ = ["ALL", "Problem", "get"]

ALL: tuple[Problem, ...] = (
    *_charalambous_conn.PROBLEMS,
    *_polak_mayne_higgins.PROBLEMS,
    *_mayne_polak.PROBLEMS,
    *_wiest.PROBLEMS,
    *_hock_schittkowski.PROBLEMS,
    *_designs.PROBLEMS,
    *_tube.PROBLEMS,
)


def get(name: str) -> Problem:
    """Return the problem in `ALL` that has this name."""
    for problem in ALL:
        if problem.name == name:
            return problem
    names = ", ".join(problem.name for problem in ALL)
    raise KeyError(f"No problem is named {name!r}. The names are: {names}.")
