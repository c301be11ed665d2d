"""Keep `jit` from reusing a compilation after something that it compiled in has changed.

`jit` knows a function or an object by its identity. So each call takes a snapshot of the state
that they lead to. If that has changed, the functions are traced again, and the program that they
give becomes part of `jit`'s key.
"""

import contextlib
import dataclasses
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax

from jaxminimax._api.program_key import program_key
from jaxminimax._api.snapshot import Snapshot

# How many uses of one function are spared a new trace when it counts its calls in another. Each
# costs two snapshots a trace.
_RECENT_USES = 8


@dataclasses.dataclass(eq=False)
class _Seen:
    snapshot: Snapshot
    # By the types of the inputs. None until the first change, as there is nothing to tell apart.
    programs: dict[Any, tuple] | None


@dataclasses.dataclass(eq=False)
class _Watch:
    """One set of compiled-in objects, and their state at the last call."""

    roots: list[Any]
    code: Any  # Of the first root: `fn`, unless that is a pytree.
    seen: _Seen


# Only `jit`'s cache keeps a watch alive. Two sets that share a key merely look like a change.
_WATCHES: weakref.WeakValueDictionary[int, _Watch] = weakref.WeakValueDictionary()


class Revision:
    """Equal for two calls only if their compiled-in objects give the same program.

    Args:
        roots: The objects.
        key: A hash that finds the last call with these objects.
        evaluate: `evaluate(*inputs)` calls the functions. Without it, any change is a new program.
    """

    __slots__ = ("_program", "_watch")

    def __init__(
        self, roots: list[Any], key: int, evaluate: Callable[..., Any] | None, *inputs: Any
    ) -> None:
        watch = _WATCHES.get(key)
        if watch is None:
            code = getattr(roots[0], "__code__", type(roots[0]))
            watch = _WATCHES[key] = _Watch(roots, code, _Seen(Snapshot(roots), None))
        elif not watch.seen.snapshot.is_surely_current(roots):
            snapshot = Snapshot(roots)
            if snapshot != watch.seen.snapshot:
                watch.seen = _Seen(snapshot, {})
            watch.roots, watch.seen.snapshot = roots, snapshot
        seen = watch.seen
        self._watch = watch
        self._program: Any = None
        if seen.programs is None:
            return
        if evaluate is None:
            self._program = seen
            return
        leaves, structure = jax.tree.flatten(inputs)
        x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
        signature = evaluate, structure, x64, *map(jax.typeof, leaves)
        if signature not in seen.programs:
            with self.tracing():
                seen.programs[signature] = program_key(evaluate, inputs, seen.snapshot.arrays())
        self._program = seen.programs[signature]

    def __hash__(self) -> int:
        return hash(self._watch)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Revision)
            and self._watch is other._watch
            and (self._program is other._program or self._program == other._program)
        )

    @contextlib.contextmanager
    def tracing(self) -> Iterator[None]:
        """What the functions do to their own state in here, such as counting, is no change."""
        watches = (reference() for reference in _WATCHES.valuerefs())
        uses = [watch for watch in watches if watch and watch.code is self._watch.code]
        unchanged = [
            (watch, watch.seen)
            for watch in {self._watch, *uses[-_RECENT_USES:]}
            if Snapshot(watch.roots) == watch.seen.snapshot
        ]
        yield
        for watch, seen in unchanged:
            seen.snapshot = Snapshot(watch.roots)
