"""The two single solves: `minimax` and `goal_attain`."""

from collections.abc import Callable
from typing import Any

from jaxminimax._api import dispatch
from jaxminimax._api.arguments import SolveSpec
from jaxminimax._api.build_solution import build_solution
from jaxminimax._api.revision import compiled
from jaxminimax._api.solution import Solution
from jaxminimax._continuum.members import Members
from jaxminimax._core.pytrees import numbers_and_statics
from jaxminimax._core.static import has_static, unwrap_static
from jaxminimax._kernels import as_one_kernel
from jaxminimax._problem.flat_problem import FlatProblem
from jaxminimax._problem.on_mesh import on_mesh
from jaxminimax._solvers.base import Solver


def minimax(
    fn: Members,
    x0: Any,
    *,
    args: tuple = (),
    bounds: tuple[Any, Any] | None = None,
    ineq: Members | None = None,
    eq: Callable[..., Any] | None = None,
    absolute: Any = False,
    solver: Solver | None = None,
    tol: Any = None,
    max_steps: Any = None,
    warm_start: Solution | None = None,
    has_aux: bool = False,
    history: bool = False,
    progress: bool = False,
    verbose: bool = False,
    smoothing: Any = None,
) -> Solution:
    """Find a local minimum of `max(fn(x))` with `ineq(x) <= 0`, `eq(x) == 0` and bounds on `x`.

    The solve is compiled, works under `jit`, `vmap` and `scan`, and is differentiable with respect
    to `args`, the bounds and whatever the functions close over. To compile only once, pass the
    same function objects again, and what changes as arrays and numbers in `args`.

    Args:
        fn: Called as `fn(x, *args)`. Returns the smooth functions whose maximum is minimised: a
            scalar, an array or a pytree of them. A value of minus infinity counts as absent.
            It may also be a `Continuum`, or a list of functions and continua.
        x0: The start: a number, a list of numbers, an array or a pytree of arrays. Its dtype is the
            working dtype, and integers become floats. A leaf that is no number is carried along.
        args: Further arguments of `fn`, `ineq` and `eq`. Arrays and numbers in it are traced.
        bounds: `(lower, upper)`, each None or something that broadcasts to `x0`, or SciPy's
            `Bounds`. They may be infinite or equal. No function is evaluated outside them.
        ineq: Like `fn`, in any of its forms. Returns values to keep at or below zero.
        eq: Called like `fn`. Returns values to keep at zero.
        absolute: True minimises the largest magnitude, or the modulus of a complex value. A boolean
            mask, shaped like the output of `fn`, takes the magnitude of only some real functions.
        solver: The method. None picks one from the shapes, the structure and the platform.
        tol: The relative tolerance of the first-order conditions: by default 1e-8 in float64 and
            1e-5 in float32.
        max_steps: The budget of steps. The default depends on the solver and the size.
        warm_start: An earlier solution of a problem of the same shapes, whose weights and curvature
            are reused. The start is still `x0`, so pass its `x` there.
        has_aux: Whether `fn` returns a pair `(values, aux)`.
        history: Whether to record the iterates in `Solution.history`.
        progress: Whether to show a tqdm bar.
        verbose: Whether to print a line for each step, under `jit` too.
        smoothing: A positive `mu`, in the units of `fn`, for the point of the central path instead
            of the solution: each weight times its function's distance below the level, and each
            multiplier times its slack, equals `mu`. That point moves smoothly with the problem.

    Returns:
        A `Solution`. Numerical trouble never raises, so check its `success`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxminimax as jmm
        >>> sol = jmm.minimax(lambda x: [jnp.sin(x), jnp.cos(x)], 1.0)
        >>> print(sol.success, f"{sol.x:.4f} {sol.value:.4f}")
        True 0.7854 0.7071
    """
    spec = SolveSpec.of(
        fn,
        args=args,
        bounds=bounds,
        ineq=ineq,
        eq=eq,
        absolute=absolute,
        solver=solver,
        tol=tol,
        max_steps=max_steps,
        warm_start=warm_start,
        has_aux=has_aux,
        history=history,
        progress=progress,
        verbose=verbose,
        smoothing=smoothing,
    )
    return solve_from(spec, x0)


def goal_attain(fn: Members, x0: Any, goal: Any, weight: Any, **options: Any) -> Solution:
    """Minimise `max((fn(x) - goal) / weight)`, the factor by which the goals are missed.

    Args:
        fn: The objectives, as for `minimax`.
        x0: The start, as for `minimax`.
        goal: The value wanted of each objective: a scalar, or shaped like the output of `fn`.
        weight: How much each may give way, shaped likewise. Zero makes the goal a hard limit.
        **options: Those of `minimax`. `absolute` asks for `fn(x)` near `goal` from either side.

    Returns:
        A `Solution` whose `value` is the factor, negative if every goal is beaten, and whose
        `values` are `fn(x)`. Its `weights` are the multipliers of `fn`, those of hard limits
        included, so they equal minus the derivative of `value` with respect to `goal`.

    Examples:
        >>> import jaxminimax as jmm
        >>> sol = jmm.goal_attain(lambda x: [2 + (x - 3) ** 2, 5 + x**2 / 4], 1.0, [3, 6], [1, 1])
        >>> print(f"{sol.x:.4f}")
        2.0000
    """
    return solve_from(SolveSpec.of(fn, **options).with_goals(goal, weight), x0)


def solve_from(spec: SolveSpec, x0: Any) -> Solution:
    x0 = numbers_and_statics("x0", x0)
    solution = _solve(spec.current(SolveSpec.evaluate, x0), x0)
    return unwrap_static(solution) if has_static(x0) else solution


@compiled
def _solve(spec: SolveSpec, x0: Any) -> Solution:
    def solve(problem: FlatProblem, spec: SolveSpec, x0: Any) -> Solution:
        return build_solution(problem, dispatch.solve(spec, spec.driver(problem), x0))

    return as_one_kernel(lambda: on_mesh(solve, spec.problem(x0), spec, x0))
