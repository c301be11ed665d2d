"""Solve a problem whose types name a mesh."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxminimax._core.meshes import varied, varying_axes
from jaxminimax._problem.flat_problem import FlatProblem
from jaxminimax._sharding import communicates, needs_plain_types, per_device, with_plain_types

T = TypeVar("T")


def on_mesh(function: Callable[..., T], problem: FlatProblem, *others: Any) -> T:
    """`function(problem, *others)`, which each device computes for its own lanes."""
    if not runs_per_device(problem, others):
        return function(problem, *others)
    functions, lower = problem.functions, varied(problem.lower, own_axes(problem))
    jaxpr = with_plain_types(functions.program.jaxpr)
    functions = functions._replace(program=dataclasses.replace(functions.program, jaxpr=jaxpr))
    return per_device(function, problem._replace(functions=functions, lower=lower), *others)


def runs_per_device(problem: FlatProblem, others: Any) -> bool:
    """False with no mesh, and where the devices share one solve and so take the same steps."""
    if own_axes(problem):
        return True
    jaxpr = problem.functions.program.jaxpr
    return needs_plain_types((problem, others)) and not communicates(jaxpr)


def own_axes(problem: FlatProblem) -> frozenset:
    """The axes of a `shard_map` along which each device has a solve of its own.

    The outputs tell, not the constants: `axis_index` needs none, and `psum` makes them agree.
    """
    jaxpr = problem.functions.program.jaxpr
    bounds_and_goals = map(jax.typeof, jax.tree.leaves(problem._replace(functions=None)))
    return varying_axes([jaxpr.invars[-1].aval, jaxpr.outvars[0].aval, *bounds_and_goals])
