"""Several small problems in one compilation: each is padded to one shape and chosen by number."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxminimax as jmm

N, P, M, Q = 6, 3, 4, 2


class Small(NamedTuple):
    best: float
    fn: Callable
    x0: list
    lower: float | list = -np.inf
    upper: float | list = np.inf
    ineq: Callable = lambda x: []
    eq: Callable = lambda x: []


def solver_of(problems, solver=None):
    """`solve(name, dtype, x0=None, max_steps=500)`. Spare variables are fixed at zero."""

    def padded(kind, size, **how):
        def of(problem):
            def function(x):
                values = jnp.asarray(getattr(problem, kind)(x[: len(problem.x0)]), x.dtype).ravel()
                return jnp.pad(values, (0, size - values.size), **how)

            return function

        return lambda x, number: jax.lax.switch(number, [of(p) for p in problems.values()], x)

    fn, ineq = padded("fn", P, mode="edge"), padded("ineq", M, constant_values=-1)
    eq = padded("eq", Q)

    def solve(name, dtype, x0=None, max_steps=500):
        problem = problems[name]
        n = len(problem.x0)
        start, lower, upper = (
            np.pad(np.broadcast_to(dtype(part), n), (0, N - n))
            for part in (problem.x0, problem.lower, problem.upper)
        )
        options = {"bounds": (lower, upper), "ineq": ineq, "eq": eq, "max_steps": max_steps}
        number = list(problems).index(name)
        return jmm.minimax(
            fn, start if x0 is None else x0, args=(number,), solver=solver, **options
        )

    return solve
