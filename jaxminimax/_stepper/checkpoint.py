"""A `Stepper`'s state as named arrays. docs/stepping.md gives the format.

A change to the fields of `DriverState` or of a solver's state makes a new format. `FORMAT` then
rises, and the arrays of the last one must be read into an `OldRun`, as `format1.py` does.
"""

import json
from collections.abc import Callable, Iterator
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxminimax._api.arguments import SolveSpec
from jaxminimax._core.numerics import epsilon, max_abs
from jaxminimax._core.pytrees import flatten
from jaxminimax._core.records import Flag, Record, static
from jaxminimax._driver.status import Status
from jaxminimax._problem.sparse import compressed
from jaxminimax._stepper.format1 import state_from_leaves
from jaxminimax._stepper.state import OldRun, StepperState, migrated, unevaluated_state
from jaxminimax._stepper.structure import ANY_LEAF, describe_structure, shaped_like, structure_from

FORMAT = 2
# What may be left of terms of order one that cancel, in units of eps.
_CANCELLATION = 100
_REMEDY = "Build the `Stepper` with the functions and options of the run that was saved."


def to_arrays(spec: SolveSpec, state: StepperState) -> dict[str, np.ndarray]:
    state = _in_present_format(spec, state)
    lower, upper, solver = _identity(spec, _first_lane(state).x)
    return {
        "format": np.asarray(FORMAT),
        "solver": np.asarray(solver.name),
        "structure": np.asarray(json.dumps(describe_structure(state.x))),
        "lower": np.asarray(lower),
        "upper": np.asarray(upper),
        **{name: np.asarray(leaf) for name, leaf in _named_leaves(state)},
    }


def from_arrays(spec: SolveSpec, arrays: dict[str, np.ndarray], like: Any) -> StepperState:
    version = arrays.get("format", np.asarray(1))
    if version.shape or version.dtype.kind != "i" or version < 1:
        raise ValueError("The file is no checkpoint of a `Stepper`: its `format` is unknown.")
    if version > FORMAT:
        raise ValueError(
            f"The checkpoint has format {version}, and this release reads formats up to {FORMAT}. "
            "Upgrade jaxminimax."
        )
    state = _read_format1(arrays, like) if version == 1 else _read(spec, arrays, like)
    if not np.all(_each_lane(partial(_reproduces, spec), state)):
        raise ValueError(
            f"The checkpoint belongs to another problem: the values at its `x` differ. {_REMEDY}"
        )
    return _in_present_format(spec, state)


def _in_present_format(spec: SolveSpec, state: StepperState) -> StepperState:
    return _each_lane(partial(migrated, spec), state) if isinstance(state._run, OldRun) else state


def _read(spec: SolveSpec, arrays: dict[str, np.ndarray], like: Any) -> StepperState:
    if missing := {"solver", "structure", "lower", "upper", "steps", "x/0"} - arrays.keys():
        raise ValueError(f"The file is no whole checkpoint: it lacks `{min(missing)}`.")
    leaves = [arrays[f"x/{i}"] for i in range(sum(name.startswith("x/") for name in arrays))]
    like = structure_from(json.loads(str(arrays["structure"]))) if like is None else like
    x = shaped_like(leaves, like, arrays["steps"].ndim)
    x0 = jax.tree.map(itemgetter((0,) * arrays["steps"].ndim), x)

    lower, upper, solver = _identity(spec, x0)
    if solver.name != arrays["solver"]:
        raise ValueError(
            f"The checkpoint is of {arrays['solver']}, not of {solver.name}. {_REMEDY} "
            "If it had no `solver`, name that one."
        )
    template = jax.eval_shape(partial(unevaluated_state, spec), x0)
    named = dict(_named_leaves(template))
    for name in sorted(named.keys() | {name for name in arrays if name.startswith("run/")}):
        stored = _described(arrays.get(name), arrays["steps"].ndim)
        if stored != (wanted := _described(named.get(name), 0)):
            raise ValueError(
                f"The checkpoint belongs to another problem: `{name}` is {stored} there, and "
                f"{wanted} here. {_REMEDY} Float64 needs `jax_enable_x64`."
            )
    if not np.array_equal([lower, upper], [arrays["lower"], arrays["upper"]], equal_nan=True):
        raise ValueError(f"The checkpoint belongs to another problem: its bounds differ. {_REMEDY}")
    restored = [jnp.asarray(arrays[name]) for name in named]
    return jax.tree.unflatten(jax.tree.structure(template), restored)


def _read_format1(arrays: dict[str, np.ndarray], like: Any) -> StepperState:
    try:
        state = state_from_leaves([jnp.asarray(arrays[f"arr_{i}"]) for i in range(len(arrays))])
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(
            "The file is no checkpoint of a `Stepper`: it has no `format`, and does not hold the "
            "leaves of a state."
        ) from error
    if like is None and len(state.x) == 1:
        like = ANY_LEAF
    return state._replace(x=shaped_like(state.x, like, state.steps.ndim))


class _SolverName(Record):
    name: str = static()


@jax.jit
def _identity(spec: SolveSpec, x0: Any) -> tuple[Array, Array, _SolverName]:
    driver = spec.driver(spec.problem(x0))
    return driver.problem.lower, driver.problem.upper, _SolverName(type(driver.solver).__name__)


@jax.jit
def _reproduces(spec: SolveSpec, state: StepperState) -> Flag:
    """Whether the functions give the stored values at the stored point, to half their digits."""
    problem, stored = spec.problem(state.x), state._run.outputs
    x, eps = flatten(state.x, problem.dtype), epsilon(stored)
    if stored.size != problem.functions.size:
        return jnp.array(False)
    inside = problem.clip(x)
    if problem.sparsity:  # A sum of columns stands in for the one entry that it has in each row.
        outputs, derivatives = compressed(problem, inside)
        terms = jnp.abs(stored) + jnp.sum(jnp.abs(derivatives), axis=1) * max_abs(x)
    else:
        outputs, derivatives = problem.functions.linearize(inside)
        terms = jnp.abs(stored) + jnp.abs(derivatives) @ jnp.abs(x)
    differs = jnp.abs(outputs - stored) > eps**0.5 * terms + _CANCELLATION * eps
    differs |= jnp.isfinite(stored) & ~jnp.isfinite(outputs)
    # Which outputs are objectives, constraints or magnitudes shows in these two.
    measured = jnp.stack(problem.measure(stored))
    alike = jnp.isclose(measured, jnp.stack([state.value, state.violation]), 0, 0, equal_nan=True)
    never_evaluated = state._run.status == int(Status.INVALID_BOUNDS)
    return never_evaluated | (
        jnp.all(alike) & ~jnp.any(differs) & ~jnp.any(jnp.abs(inside - x) > 0)
    )


def _each_lane(function: Callable[[StepperState], Any], state: StepperState) -> Any:
    for _ in state.steps.shape:
        function = jax.vmap(function)
    return function(state)


def _first_lane(state: StepperState) -> StepperState:
    return jax.tree.map(itemgetter((0,) * state.steps.ndim), state) if state.steps.ndim else state


def _named_leaves(state: StepperState) -> Iterator[tuple[str, Any]]:
    """The leaves in their order. Those of `x` are numbered, as a user's keys need not be words."""
    for path, leaf in jax.tree.leaves_with_path(state._replace(x=jax.tree.leaves(state.x))):
        yield jax.tree_util.keystr(path, simple=True, separator="/").lstrip("_"), leaf


def _described(array: Any, batch_axes: int) -> str:
    return "absent" if array is None else f"{array.dtype}{list(array.shape[batch_axes:])}"
