"""Loops that an accelerator can run with few waits.

XLA's GPU runtime waits for the host at each test of a loop whose count it does not know. In a
program for such a device, these loops run in blocks of a known count, with the spare turns masked.
The results are the same.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from jax import Array, lax

from jaxminimax._core.numerics import select
from jaxminimax._core.records import Flag

T = TypeVar("T")

_IN_BLOCKS = ContextVar("in_blocks", default=False)


@contextmanager
def loops_in_blocks() -> Iterator[None]:
    """Trace for an accelerator."""
    token = _IN_BLOCKS.set(True)
    try:
        yield
    finally:
        _IN_BLOCKS.reset(token)


def are_loops_in_blocks() -> bool:
    return _IN_BLOCKS.get()


def while_loop(going: Callable[[T], Array], body: Callable[[T], T], start: T, block: int = 1) -> T:
    """`lax.while_loop`, whose condition an accelerator waits for once in `block` turns."""
    if block == 1 or not are_loops_in_blocks():
        return lax.while_loop(going, body, start)
    return lax.while_loop(going, lambda state: short_loop(going, body, state, block), start)


def and_then(holds: Flag, test: Callable[[], Flag]) -> Flag:
    """`holds & test()`. A CPU skips the test if it can, and an accelerator does not wait."""
    return holds & test() if are_loops_in_blocks() else lax.cond(holds, test, lambda: holds)


def short_loop(going: Callable[[T], Array], body: Callable[[T], T], start: T, most: int) -> T:
    """`lax.while_loop`, for one that ends within `most` turns. An accelerator never waits."""
    if not are_loops_in_blocks():
        return lax.while_loop(going, body, start)
    return lax.fori_loop(0, most, lambda _, state: select(going(state), body(state), state), start)
