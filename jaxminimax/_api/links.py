"""The references that a snapshot followed, to tell quickly that none of them has changed.

Reading them again takes a few calls of compiled code, where a new snapshot takes several lines of
Python for each object.
"""

import gc
import hashlib
import weakref
from collections.abc import Iterable
from itertools import chain
from operator import call, is_
from typing import Any

import numpy as np

_INLINE_BYTES = 1024  # Up to here, copying an array is quicker than hashing it.


class Links:
    def __init__(self) -> None:
        self.holders: list[Any] = []  # Objects of which every reference counts.
        self.views: list[Iterable[Any]] = []  # Live views of dicts.
        self.scopes: list[dict[str, Any]] = []  # Namespaces, each with the one name that counts.
        self.names: list[str] = []
        self.hashed: list[Any] = []
        self.buffers: list[Any] = []

    def look_up(self, scope: dict[str, Any], names: tuple[str, ...]) -> Iterable[Any]:
        self.scopes += [scope] * len(names)
        self.names += names
        return map(scope.get, names)

    def record(self, weak: set[int]) -> None:
        """Note the present state. The holders with these ids are not kept alive."""
        self._weak = [weakref.ref(holder) for holder in self.holders if id(holder) in weak]
        self.holders = [holder for holder in self.holders if id(holder) not in weak]
        self._lengths, self._targets = self._read_references()
        self._values = self._read_values()

    def are_unchanged(self) -> bool:
        lengths, targets = self._read_references()
        same = lengths == self._lengths and all(map(is_, targets, self._targets))
        return same and self._read_values() == self._values

    def _read_references(self) -> tuple[list[int], list[Any]]:
        holders = chain(self.holders, map(call, self._weak))
        groups = [*map(gc.get_referents, holders), *map(list, self.views)]
        named = map(dict.get, self.scopes, self.names)
        return [*map(len, groups)], [*chain.from_iterable(groups), *named]

    def _read_values(self) -> list[Any]:
        return [*map(hash, self.hashed), *map(contents, map(np.asarray, self.buffers))]


def contents(values: np.ndarray) -> tuple:
    """A key that is equal for equal arrays. Objects in them count by their address."""
    if values.nbytes <= _INLINE_BYTES or values.dtype.hasobject:
        return values.dtype, values.shape, values.tobytes()
    flat = np.ascontiguousarray(values.T if values.flags.f_contiguous else values).reshape(-1)
    digest = hashlib.sha256(flat.view(np.uint8).data).digest()
    return values.dtype, values.shape, values.flags.f_contiguous, digest
