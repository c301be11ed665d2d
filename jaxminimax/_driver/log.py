"""The table of `verbose=True`. Nothing here is traced otherwise."""

import enum
from typing import Any

import jax
import jax.numpy as jnp

from jaxminimax._core.records import Flag
from jaxminimax._driver.state import DriverState, Phase
from jaxminimax._driver.status import Status, first_code

_HEADER = " step            value  violation  optimality    length  active  kind"


class _Kind(enum.IntEnum):
    START = enum.auto()
    RESTART = enum.auto()  # The solver begins afresh at the last point.
    ESCAPE = enum.auto()  # To a lower point that the stopping test found.
    SHORTENED = enum.auto()  # Since the whole step was not finite.
    RESTORATION = enum.auto()
    DAMPED = enum.auto()
    FULL = enum.auto()


def log_step(before: DriverState, after: DriverState, accepted: Flag) -> None:
    """Print a line for the trial point of `before`, if it was `accepted` and is new."""
    point = after.point
    kinds = {
        _Kind.START: before.is_in(Phase.START),
        _Kind.RESTART: before.is_in(Phase.RESTART),
        _Kind.ESCAPE: before.step_length == 0,
        _Kind.SHORTENED: before.retries > 0,
        _Kind.RESTORATION: ~jnp.any(before.multipliers[: point.p] > 0),
        _Kind.DAMPED: before.step_length < 1,
    }
    figures = point.value, point.violation, after.optimality, before.step_length
    active, wanted = jnp.count_nonzero(after.multipliers), accepted & ~before.is_in(Phase.RESUME)
    kind = first_code(kinds, _Kind.FULL)
    jax.debug.callback(_print_step, wanted, kind, after.steps, active, *figures)


def log_end(before: DriverState, after: DriverState) -> None:
    """Print the status, if the run has ended since `before`."""
    figures = after.status, after.steps, after.evaluations, after.optimality
    jax.debug.callback(_print_end, before.running & ~after.running, *figures)


def _print_step(wanted: Any, kind: Any, steps: Any, active: Any, *figures: Any) -> None:
    if not wanted:
        return
    if kind == _Kind.START:
        print(_HEADER)
    value, violation, optimality, length = map(float, figures)
    print(
        f"{int(steps):5d} {value:16.8e} {violation:10.1e} {optimality:11.1e} {length:9.3g} "
        f"{int(active):7d}  {_Kind(int(kind)).name.lower()}",
        flush=True,
    )


def _print_end(wanted: Any, status: Any, steps: Any, evaluations: Any, optimality: Any) -> None:
    if wanted:
        print(
            f"{Status(int(status)).name} after {int(steps)} steps and {int(evaluations)} "
            f"evaluations, with optimality {float(optimality):.1e}.",
            flush=True,
        )
