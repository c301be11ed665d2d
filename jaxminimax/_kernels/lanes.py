"""The batches that `vmap` has put around a program, and the two ways to run them."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
from jax import lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

Flat = Callable[..., list[Any]]


class Lanes(NamedTuple):
    """One batch: its size, and which inputs and outputs have it as a leading axis."""

    size: int
    name: Hashable  # Of its axis, which a derivative rule may use.
    inputs: tuple[bool, ...]
    outputs: tuple[bool, ...]


def together(program: ClosedJaxpr, lanes: Sequence[Lanes]) -> Flat:
    def over(run: Flat, batch: Lanes) -> Flat:
        axes = tuple(0 if own else None for own in batch.inputs)
        return jax.vmap(run, axes, axis_name=batch.name, axis_size=batch.size)

    return _nested(over, program, lanes)


def one_by_one(program: ClosedJaxpr, lanes: Sequence[Lanes]) -> Flat:
    """No lane waits for the loops of a slower one, and its arrays stay in the cache."""
    return _nested(lambda run, batch: partial(_loop, run, batch), program, lanes)


def _nested(
    over: Callable[[Flat, Lanes], Flat], program: ClosedJaxpr, lanes: Sequence[Lanes]
) -> Flat:
    run = jaxpr_as_fun(program)
    for batch in reversed(lanes):
        run = partial(_first_of_shared, over(run, batch), batch)
    return run


def _first_of_shared(run: Flat, batch: Lanes, *inputs: Any) -> list[Any]:
    return [x if own else x[0] for x, own in zip(run(*inputs), batch.outputs, strict=True)]


def _loop(run: Flat, batch: Lanes, *inputs: Any) -> list[Any]:
    def lane(own: list[Any]) -> list[Any]:
        return run(*(x if item is None else item for x, item in zip(inputs, own, strict=True)))

    own = [x if differs else None for x, differs in zip(inputs, batch.inputs, strict=True)]
    return lax.scan(lambda _, items: (None, lane(items)), None, own, batch.size)[1]
