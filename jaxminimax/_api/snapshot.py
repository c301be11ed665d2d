"""The state that Python objects lead to, in a form that shows any later change to it."""

import dis
import functools
import gc
import logging
import marshal
import os
import site
import sys
import sysconfig
import types
from array import array
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jaxminimax._api.links import Links, contents
from jaxminimax._black_box.box import BlackBox

_ATOMS = frozenset({type(None), bool, int, float, complex, str, bytes})
_BUFFERS = (np.ndarray, bytearray, array, memoryview)
_EXACT = 2  # The last version of `marshal` whose bytes do not depend on reference counts.

# Known by identity alone. They are immutable, or lead to the whole interpreter.
_SEALED = (
    jax.Array,
    jax.core.Tracer,
    type(jax.jit(abs)),  # JAX keeps its trace, so a change behind it has no effect.
    type(jax.tree_util.default_registry),
    BlackBox,  # Its code is run, not compiled in.
    logging.Logger,
    np.ufunc,
    types.CodeType,
    types.FrameType,
    types.GeneratorType,
)

# Installed code is taken not to change its classes and globals.
_INSTALLED = tuple(
    os.path.join(folder, "")
    for folder in (
        sysconfig.get_path("stdlib"),
        site.getusersitepackages(),
        *site.getsitepackages(),
        os.path.dirname(os.path.dirname(__file__)),
    )
)


class Snapshot:
    """Equal to a later one of the same roots only if nothing that they lead to has changed.

    It follows containers, attributes, closures, defaults, and the user's own classes and the
    globals that their code names. It records numbers and NumPy arrays by content. It keeps
    all that alive, except the objects in `weak`, with which it must be dropped.
    """

    __slots__ = ("_alive", "_links", "_marks", "_roots")

    def __init__(self, roots: list[Any], weak: Iterable[Any] = ()) -> None:
        marks: list[Any] = []
        places: dict[int, int] = {}
        queue, links = list(roots), Links()
        for value in queue:  # It grows as it is read.
            kind: Any = type(value)
            if kind in _ATOMS:
                marks.append(value if kind is str else marshal.dumps(value, _EXACT))
            elif id(value) in places:
                marks.append(places[id(value)])
            else:
                # Whether two equal tuples are one object is an accident, and no cycle needs it.
                if kind is not tuple:
                    places[id(value)] = len(marks)
                mark, parts = _reader(kind)(value, links)
                marks.append((kind, mark, len(parts)))
                queue += parts
        self._marks, self._roots, self._links = marks, [*map(id, roots)], links
        # An `id` is unique only while its object lives.
        spared = set(map(id, weak))
        self._alive = [value for value in queue if id(value) not in spared]
        links.record(spared)

    def is_surely_current(self, roots: list[Any]) -> bool:
        """Whether `roots` lead to the very same objects. If not, they may still be equal ones."""
        return [*map(id, roots)] == self._roots and self._links.are_unchanged()

    def arrays(self) -> list[np.ndarray]:
        return [np.asarray(value) for value in self._alive if issubclass(type(value), _BUFFERS)]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Snapshot) and self._marks == other._marks


# Each reader gives a mark for the value itself, and the parts to read in their turn. It notes in
# `links` where it found them.
Reading = tuple[Any, list[Any]]


@functools.lru_cache(maxsize=1024)  # Bounded, since it keeps classes alive.
def _reader(kind: type) -> Any:
    if kind in (tuple, list, set, frozenset):
        return _read_items
    if kind is dict:
        return _read_dict
    readers = (
        (_SEALED, _read_sealed),
        (types.FunctionType, _read_function),
        (types.ModuleType, _read_module),
        (type, _read_class),
        ((np.generic, *_BUFFERS), _read_array),
    )
    return next((reader for kinds, reader in readers if issubclass(kind, kinds)), _read_object)


def _read_sealed(value: Any, links: Links) -> Reading:
    return id(value), []


def _read_items(items: Any, links: Links) -> Reading:
    if isinstance(items, (list, set)):
        links.holders.append(items)
    if _ATOMS.issuperset(map(type, items)):  # Far quicker for a long list of numbers.
        return marshal.dumps(items, _EXACT), []
    return None, list(items)


def _read_dict(items: dict, links: Links) -> Reading:
    links.views += items.keys(), items.values()
    return None, [tuple(items), *items.values()]


def _read_array(value: Any, links: Links) -> Reading:
    values = np.asarray(value)
    parts = [vars(value)] if hasattr(value, "__dict__") else []
    if isinstance(value, np.memmap) and value.mode == "r":  # It may be far larger than memory.
        return id(value), []
    links.buffers.append(value)
    if values.dtype.hasobject:
        return values.shape, [*parts, values.tolist()]
    return contents(values), parts


def _read_object(value: Any, links: Links) -> Reading:
    mark: Any = id(value)
    if type(value).__eq__ is not object.__eq__:
        try:
            mark = hash(value), value  # For state that only compiled code can see.
            links.hashed.append(value)
        except Exception:  # The solve may never touch this object, so it must not fail on it.
            mark = None
    attributes = getattr(value, "__dict__", None) if type(value).__dictoffset__ else None
    parts = gc.get_referents(value)  # Slots, items, and the fields of built-in types.
    links.holders.append(value)
    if isinstance(value, dict):
        links.views.append(dict.keys(value))
        parts.append(tuple(dict.keys(value)))
    if attributes is not None and not any(part is attributes for part in parts):
        parts.append(attributes)
    if mark is None and all(part is type(value) for part in parts):
        mark = id(value)
    return mark, parts


def _read_function(function: types.FunctionType, links: Links) -> Reading:
    code, scope = function.__code__, function.__globals__
    parts = [
        part for part in (function.__defaults__, function.__kwdefaults__, vars(function)) if part
    ]
    links.holders += function, *(function.__closure__ or ())
    links.views.append(vars(function).keys())
    named = [_held(cell) for cell in function.__closure__ or ()]
    global_names, names = _names(code)
    if not _is_installed(scope.get("__name__")):
        named += links.look_up(scope, global_names)
    modules = []
    for value in named:  # Of a module, only what the code can name is followed.
        if not isinstance(value, types.ModuleType):
            parts.append(value)
        elif value not in modules:
            modules.append(value)
            if not _is_installed(value.__name__):
                named += links.look_up(vars(value), names)
    return (id(code), code, modules), parts


def _read_module(module: types.ModuleType, links: Links) -> Reading:
    return id(module), [] if _is_installed(module.__name__) else [_members(module, links)]


def _read_class(kind: type, links: Links) -> Reading:
    if _is_installed(kind.__module__):
        return id(kind), []
    links.holders.append(kind)
    return id(kind), [_members(kind, links), *kind.__bases__]


def _members(owner: Any, links: Links) -> dict[str, Any]:
    """Its attributes, without Python's own bookkeeping."""
    links.views += vars(owner).keys(), vars(owner).values()
    return {
        name: member
        for name, member in vars(owner).items()
        if not name.startswith("__") or isinstance(member, types.FunctionType)
    }


def _held(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # The variable has no value yet.
        return None


@functools.lru_cache(maxsize=4096)  # Bounded, since a notebook makes new code without end.
def _names(code: types.CodeType) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The globals that this code and the code inside it read, and all the names that they use."""
    loads = ("LOAD_GLOBAL", "LOAD_NAME")
    read = {step.argval for step in dis.get_instructions(code) if step.opname in loads}
    used = set(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            inner_read, inner_used = _names(constant)
            read.update(inner_read)
            used.update(inner_used)
    return tuple(sorted(read)), tuple(sorted(used))


@functools.cache
def _is_installed(module: str | None) -> bool:
    if module in (None, "", "__main__"):
        return False
    file = getattr(sys.modules.get(str(module)), "__file__", None)
    if file is None:  # Built in, or a part of a compiled module.
        return module in sys.builtin_module_names or _is_installed(str(module).rpartition(".")[0])
    return file.startswith(_INSTALLED)
