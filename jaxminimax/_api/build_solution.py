"""From the result of a run to a `Solution` in the user's shapes, with its derivatives attached."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxminimax._api.solution import Solution
from jaxminimax._core.records import Flag
from jaxminimax._driver.state import RawResult
from jaxminimax._driver.status import Status
from jaxminimax._problem.flat_problem import FlatProblem
from jaxminimax._sensitivity.central_path import central_point
from jaxminimax._sensitivity.implicit import implicit_solution, optimal_value, outputs_and_aux

T = TypeVar("T")


def build_solution(problem: FlatProblem, result: RawResult) -> Solution:
    # Stopping both ends keeps a failed run's NaN out of arguments that other lanes share.
    differentiable = result.is_differentiable
    if problem.smoothing is not None:  # A run that ended in restoration has no weights.
        differentiable &= (problem.smoothing > 0) & jnp.any(
            result.point.multipliers[: problem.p] > 0
        )
    problem = stop_gradient_unless(differentiable, problem)
    functions, variables = problem.functions, problem.functions.program.variables
    if problem.smoothing is None:
        point = implicit_solution(problem, result.point)
        value = optimal_value(problem, result.point, result.value)
    else:
        point = central_point(problem, result.point)
        value = problem.measure(point.outputs)[0]
    structure = functions.program.aux_structure
    aux = (
        outputs_and_aux(functions, point.x)[1] if structure.num_leaves else structure.unflatten([])
    )
    # Only a modulus makes them depend on the outputs, which a failed run may leave NaN.
    outputs = jnp.where(jnp.isnan(point.outputs), 0, point.outputs)
    multipliers = functions.unflatten(problem.output_multipliers(point.multipliers, outputs))
    fields = {
        "x": variables.unflatten(point.x),
        "value": value,
        "values": functions.unflatten(point.outputs).fn,
        "aux": aux,
        "weights": multipliers.fn,
        "ineq_multipliers": multipliers.ineq,
        "eq_multipliers": multipliers.eq,
        "bound_multipliers": variables.unflatten(point.bound_multipliers),
    }
    history = result.history
    return Solution(
        **stop_gradient_unless(differentiable, fields),
        status=result.status,
        success=result.status == int(Status.CONVERGED),
        optimality=result.optimality,
        violation=result.violation,
        steps=result.steps,
        evaluations=result.evaluations,
        history=history and history._replace(x=variables.unflatten(history.x)),
        _flat=result.flat,
        _pinned=result.pinned,
        _memory=result.warm_start,
    )


def stop_gradient_unless(passes: Flag, tree: T) -> T:
    """`tree`, through which derivatives flow only if `passes`."""

    def leaf_or_constant(leaf: Any) -> Any:
        if not jnp.issubdtype(leaf.dtype, jnp.inexact):
            return leaf
        return jnp.where(passes, leaf, lax.stop_gradient(leaf))

    return jax.tree.map(leaf_or_constant, tree)
