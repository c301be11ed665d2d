"""How many starts to step together, and how many there is room for."""

import jax

from jaxminimax._core.memory import require_room
from jaxminimax._driver.loop import Driver
from jaxminimax._driver.state import DriverState

# Lanes in flight, and the entries of dense matrices that they may hold together.
_CPU_LANES, _CPU_ENTRIES = 32, 2**15
_ACCELERATOR_LANES, _ACCELERATOR_ENTRIES = 8192, 2**26

_SOLUTION_SCALARS = 9  # The value, the status, the counters and the flags of a `Solution`.
_HISTORY_SCALARS = 4  # The fields of `History` other than `x`.


def default_lanes(driver: Driver) -> int:
    if driver.problem.functions.program.has_black_box:
        return 1  # Its lanes would run in turn anyway, and only make each turn longer.
    on_cpu = jax.default_backend() == "cpu"
    most = _CPU_LANES if on_cpu else _ACCELERATOR_LANES
    entries = _CPU_ENTRIES if on_cpu else _ACCELERATOR_ENTRIES
    return max(1, min(most, entries // driver.solver._dense_entries(driver.problem)))


def check_lanes(driver: Driver, run: DriverState, lanes: int) -> None:
    """Each lane holds a state shaped like `run`, and the solver's largest matrix."""
    each = sum(leaf.size for leaf in jax.tree.leaves(run))
    each += driver.solver._dense_entries(driver.problem)
    if lanes > 1:
        request = f"`chunk_size` asks for {lanes:,} starts in flight"
        require_room(request, lanes * each, "Lower it, or leave it out.")


def check_results(driver: Driver, total: int) -> None:
    """Count the entries of `total` solutions."""
    problem = driver.problem
    outputs, *aux = (atom.aval.size for atom in problem.functions.program.jaxpr.outvars)
    each = 3 * problem.n + 2 * outputs + problem.p + problem.m + sum(aux) + _SOLUTION_SCALARS
    request = f"`starts` asks for {total:,} solutions of {problem.n:,} variables"
    remedy = "Divide the starts among several calls"
    if rows := driver.history_length:
        each += rows * (problem.n + _HISTORY_SCALARS)
        request += f", with {rows:,} points each for `history=True`"
        remedy += ", lower `max_steps`, or take the history of the best start alone"
    require_room(request, total * each, f"{remedy}.")
