"""Keep `jit` from reusing a compilation after something that it compiled in has changed.

`jit` knows a function or an object by its identity. So each call takes a snapshot of the state
that they lead to. If that has changed, the functions are traced again, and the program that they
give becomes part of `jit`'s key.
"""

import contextlib
import dataclasses
import functools
import weakref
from collections.abc import Callable, Iterator
from types import MethodType, NoneType
from typing import Any, TypeVar

import jax

from jaxminimax._api.program_key import program_key
from jaxminimax._api.snapshot import Snapshot
from jaxminimax._core.static import Static, WeakStatic

T = TypeVar("T")

# How many uses of one function are spared a new trace when it counts its calls in another. Each
# costs two snapshots a trace.
_RECENT_USES = 8


@dataclasses.dataclass(eq=False)
class _Seen:
    snapshot: Snapshot
    # By the types of the inputs. None until the first change, as there is nothing to tell apart.
    programs: dict[Any, tuple] | None


class _Watch:
    """One set of compiled-in objects, their state at the last call, and their compilations."""

    def __init__(self, structure: Any, key: int) -> None:
        def forget(_: Any) -> None:
            """JAX's caches may keep this watch, but drop a function's compilations with it."""
            if _WATCHES.get(key) is self:
                del _WATCHES[key]
            self.jitted.clear()
            self.results.clear()
            vars(self).update(structure=None, code=None, seen=_Seen(Snapshot([]), None))

        roots, weak, _ = _compiled_in(structure)
        self.structure = structure
        self.jitted: dict[Callable, Callable] = {}
        self.results: dict[Static, Any] = {}  # The structures that `compiled_maker` keeps.
        self.code = getattr(roots[0], "__code__", type(roots[0]))  # Of `fn`, unless it is a pytree.
        self.seen = _Seen(Snapshot(roots, weak), None)
        # Once one of these is gone, no call can bring this set again.
        self._owners = [weakref.ref(owner, forget) for owner in weak]

    def snapshot(self) -> Snapshot:
        return Snapshot(*_compiled_in(self.structure)[:2])


# Only `jit`'s cache keeps a watch alive. Two sets that share a key merely look like a change.
_WATCHES: weakref.WeakValueDictionary[int, _Watch] = weakref.WeakValueDictionary()


class Revision:
    """Equal for two calls only if their compiled-in objects give the same program.

    Args:
        structure: That of the functions and `args`, which holds the objects.
        evaluate: `evaluate(*inputs)` calls the functions. Without it, any change is a new program.
    """

    __slots__ = ("_program", "_watch")

    def __init__(self, structure: Any, evaluate: Callable[..., Any] | None, *inputs: Any) -> None:
        roots, weak, key = _compiled_in(structure)
        watch = _WATCHES.get(key)
        if watch is None:
            watch = _WATCHES[key] = _Watch(structure, key)
        elif not watch.seen.snapshot.is_surely_current(roots):
            snapshot = Snapshot(roots, weak)
            if snapshot != watch.seen.snapshot:
                watch.seen = _Seen(snapshot, {})
            watch.structure, watch.seen.snapshot = structure, snapshot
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
            if watch.snapshot() == watch.seen.snapshot
        ]
        yield
        for watch, seen in unchanged:
            seen.snapshot = watch.snapshot()


def compiled(function: Callable[..., T], **options: Any) -> Callable[..., T]:
    """`jax.jit`, for a function of a current `SolveSpec` and more.

    Each set of the user's functions gets a copy of its own, which is freed with them.
    """

    @functools.wraps(function)
    def call(spec: Any, *arguments: Any, **keywords: Any) -> T:
        jitted = spec.revision._watch.jitted
        if function not in jitted:
            jitted[function] = jax.jit(functools.partial(function), **options)
        return jitted[function](spec, *arguments, **keywords)

    return call


def compiled_maker(function: Callable[..., T], **options: Any) -> Callable[..., T]:
    """`compiled`, for a function whose result holds a traced program in its structure.

    JAX's caches keep the structure of a result, and a program may hold the user's data. So the
    structure stays with the user's functions, and only a key to it passes through `jit`.
    """

    @functools.wraps(function)
    def flat(spec: Any, *arguments: Any, **keywords: Any) -> tuple[list[Any], Static]:
        key, results = Static(object()), spec.revision._watch.results
        leaves, results[key] = jax.tree.flatten(function(spec, *arguments, **keywords))
        return leaves, key

    jitted = compiled(flat, **options)

    @functools.wraps(function)
    def call(spec: Any, *arguments: Any, **keywords: Any) -> T:
        leaves, key = jitted(spec, *arguments, **keywords)
        return spec.revision._watch.results[key].unflatten(leaves)

    return call


def _compiled_in(structure: Any) -> tuple[list[Any], list[Any], int]:
    """The objects in the structure of a tuple, those of them that are held weakly, and a hash."""
    objects: list[Any] = []
    weak: list[Any] = []
    keys, nodes = [structure], structure.children()
    for node in nodes:  # It grows as it is read.
        if (found := node.node_data()) is None:
            continue
        kind, data = found
        if kind in (Static, WeakStatic):
            value = data.value
            # A bound method is a new object at each call.
            objects += (value.__func__, value.__self__) if type(value) is MethodType else (value,)
            weak += objects[-1:] if kind is WeakStatic else ()
            keys.append(data.key)
        elif kind is not NoneType:
            nodes += node.children()
            if kind not in (tuple, list, dict):
                objects += [kind, data]
                keys.append(kind)
                with contextlib.suppress(TypeError):
                    keys.append(hash(data))
    return objects, weak, hash(tuple(keys))
