"""Solve a semi-infinite problem whose types name a mesh.

The search traces the functions again and again, so it is they that are given plain types, and not
one program, as for `minimax`.
"""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxminimax._api.arguments import SolveSpec
from jaxminimax._core.meshes import varied
from jaxminimax._core.pytrees import flatten
from jaxminimax._core.static import unwrap_static, wrap_static
from jaxminimax._problem.on_mesh import own_axes, runs_per_device
from jaxminimax._sharding import as_plain_function, per_device

T = TypeVar("T")


def on_mesh(solve: Callable[..., T], spec: SolveSpec, x0: Any, domain: tuple, y: Any) -> T:
    """`solve(spec, x0, domain)`, by each device for its own lanes. `y` lies in the domain."""
    problem = at_one_point(spec, y).traced(x0, is_new=False)
    if not runs_per_device(problem, (spec, x0, domain)):
        return solve(spec, x0, domain)
    fn, ineq, eq, args = unwrap_static(spec.functions)
    x = problem.functions.program.variables.unflatten(flatten(x0, problem.dtype))

    def converted(function: Callable[..., Any] | None, *like: Any) -> Any:
        if function is None:
            return None
        return as_plain_function(lambda *point: function(*unwrap_static(point), *args), *like)

    with contextlib.nullcontext() if spec.revision is None else spec.revision.tracing():
        functions = converted(fn, x, y), converted(ineq, x), converted(eq, x), ()
    x0 = jax.tree.map(lambda leaf: varied(leaf, own_axes(problem)), x0)
    return per_device(solve, spec._replace(functions=wrap_static(functions)), x0, domain)


def at_one_point(spec: SolveSpec, y: Any) -> SolveSpec:
    """The ordinary problem of `fn` at `y`."""
    fn, *others = unwrap_static(spec.functions)
    return spec._replace(functions=(lambda x, *args: fn(x, y, *args), *others))
