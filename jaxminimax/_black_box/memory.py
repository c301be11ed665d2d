"""What a black box remembers for the length of one solve."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable

import numpy as np

from jaxminimax._black_box.differences import Scales

# A solve returns only to recent points, so this need hold only a few steps of each lane.
_MOST_BYTES = 2**26
_ENTRY_BYTES = 400  # What Python spends on a key, an array's header and a place in the table.


class Memory:
    """The latest results, and the scales that the differences have found."""

    def __init__(self) -> None:
        # XLA may run two callbacks at once, and a simulator need not bear that.
        self.lock = threading.RLock()
        self._forget()

    def open(self, is_new_solve: np.ndarray) -> np.ndarray:
        """A new solve forgets everything, since the simulator may have changed."""
        with self.lock:
            if is_new_solve:
                self._forget()
        return np.array(True)

    def recall(self, key: Hashable, compute: Callable[[], np.ndarray]) -> np.ndarray:
        """`compute()`, unless its result is still here. The least recently used make room."""
        if key in self._results:
            self._results.move_to_end(key)
            return self._results[key]
        result = compute()
        while self._results and self._bytes + result.nbytes > _MOST_BYTES:
            self._bytes -= self._results.popitem(last=False)[1].nbytes + _ENTRY_BYTES
        self._results[key] = result
        self._bytes += result.nbytes + _ENTRY_BYTES
        return result

    def _forget(self) -> None:
        self._results: OrderedDict[Hashable, np.ndarray] = OrderedDict()
        self._bytes = 0
        self.scales: dict[Hashable, Scales] = {}
