"""The symbolic factorisation: where every number of the factor is stored, and what it updates.

Consecutive rounds whose fronts are padded to one shape make a stage, which is compiled as one loop.
A turn of that loop takes a batch of fronts from one round. Each front has a panel: its pivots' rows
of the upper triangle, in the columns of its pivots and then of its boundary.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from jaxminimax._sparse.detection.dependence import NotSparse
from jaxminimax._sparse.ldl.ordering import Round, elimination_rounds
from jaxminimax._sparse.matrix import PLACE

# Times on a CPU, in that of one scattered addition, which is about a nanosecond.
_MULTIPLICATION, _PANEL_ENTRY, _TURN = 0.1, 8, 2000
_STAGE = 0.12  # One more stage must save this share of the time, since it takes seconds to compile.
_MOST_IN_TURN = 2**17  # Entries of a batch of fronts that stays in the cache.
_MOST_STACKED = 8  # Pivots. Fronts with more go to the library's matrix products.
# Padding adds its zeros to so many spare places in turn, as a sum in one would wait for the last.
_SPARES = 16


class Shape(NamedTuple):
    pivots: int
    boundary: int
    batch: int

    @property
    def lanes(self) -> tuple[int, int]:
        """The batch as a first and a last axis. Small fronts fill the processor's vectors by it."""
        return (1, self.batch) if self.pivots <= _MOST_STACKED else (self.batch, 1)

    @property
    def entries(self) -> int:
        """Of one front's panel and updates."""
        return self.pivots * (self.pivots + self.boundary) + self.boundary**2 // 2

    def arranged(self, table: np.ndarray) -> np.ndarray:
        """From a row for each front, to the axes: turn, first lane, entry, last lane."""
        turns = len(table) // self.batch
        return table.reshape(turns, *self.lanes, table.shape[1]).swapaxes(2, 3)

    def slots(self, turns: int, size: int) -> np.ndarray:
        """For each front, the places of its `size` numbers in an array with those axes."""
        places, (first, last) = np.arange(turns * self.batch * size, dtype=np.int32), self.lanes
        return places.reshape(turns, first, size, last).swapaxes(2, 3).reshape(-1, size)


class Stage(NamedTuple):
    shape: Shape
    first_unknown: int
    first_entry: int
    boundary: np.ndarray  # The unknowns that each front is linked to.
    updates: np.ndarray  # The entry of a panel that each pair of those adds to.


@dataclass(frozen=True, eq=False)
class Analysis:
    """Unknowns are the nodes and the padding, in the order of storage. Then come spare ones."""

    stages: list[Stage]
    nodes: np.ndarray  # Of each unknown; the number of nodes for padding.
    unknowns: np.ndarray  # Of each node.
    diagonal: np.ndarray  # The entry of each unknown that is not spare.
    places: np.ndarray  # Of the matrix's other entries.
    entries: int  # Of all panels, with spare ones.
    cost: float

    @classmethod
    def of(cls, rows: np.ndarray, columns: np.ndarray, partners: np.ndarray, limit: int) -> Self:
        """For a matrix with a diagonal and these entries, of which one triangle is given."""
        size = partners.size
        graph = csr_array((np.ones(rows.size, bool), (rows, columns)), (size, size))
        rounds = list(elimination_rounds(graph + graph.T, partners, limit))
        cost, parts = _cheapest_stages(rounds)
        if sum(len(pivots) * shape.entries for shape, (pivots, _) in parts) > limit:
            raise NotSparse(f"would take over {limit:,} entries")
        storage, stages = _Storage(parts, size), []
        for (shape, (_, boundary)), starts in zip(parts, storage.starts, strict=False):
            upper = np.triu_indices(shape.boundary)
            updates = np.empty((len(boundary), upper[0].size), np.int32)
            step = max(_MOST_IN_TURN // max(upper[0].size, 1), 1)  # To keep the memory small.
            for start in range(0, len(boundary), step):
                some = boundary[start : start + step]
                updates[start : start + step] = storage.place(some[:, upper[0]], some[:, upper[1]])
            linked = _spread(shape.arranged(storage.unknowns[boundary]), storage.diagonal.size)
            updates = _spread(shape.arranged(updates), storage.entries)
            stages.append(Stage(shape, *starts, linked, updates))
        nodes = np.full(storage.diagonal.size + _SPARES, size, PLACE)
        nodes[storage.unknowns[:-1]] = np.arange(size)
        tables = storage.unknowns[:-1], storage.diagonal, storage.place(rows, columns)
        unknowns, diagonal, places = (table.astype(PLACE) for table in tables)
        return cls(stages, nodes, unknowns, diagonal, places, storage.entries + _SPARES, cost)


def _spread(places: np.ndarray, spare: int) -> np.ndarray:
    """`places`, in which the first `spare` one is replaced by each of them in turn."""
    flat = places.astype(PLACE, order="C").ravel()
    padding = np.flatnonzero(flat == spare)
    flat[padding] += np.arange(padding.size, dtype=flat.dtype) % _SPARES
    return flat.reshape(places.shape)


class _Storage:
    """Finds the entry for two nodes. Its tables have one more element, for the padding's -1."""

    def __init__(self, parts: list[tuple[Shape, Round]], size: int) -> None:
        self.unknowns, self.ranks, self.row_starts = np.zeros((3, size + 1), np.int32)
        self.fronts = np.zeros(size + 1, np.int64)
        self.starts, front, diagonals, keys, offsets = [(0, 0)], 0, [], [], []
        for shape, (pivots, boundary) in parts:
            (first_unknown, first_entry), turns = self.starts[-1], len(pivots) // shape.batch
            width, stride = shape.pivots + shape.boundary, shape.lanes[1]
            own = front + np.arange(len(pivots))[:, None]
            row_starts = first_entry + shape.slots(turns, shape.pivots * width)[:, ::width]
            self.unknowns[pivots] = first_unknown + shape.slots(turns, shape.pivots)
            self.ranks[pivots] = first_unknown + np.arange(pivots.size).reshape(pivots.shape)
            self.fronts[pivots], self.row_starts[pivots] = own, row_starts
            diagonals.append(shape.arranged(row_starts + stride * np.arange(shape.pivots)).ravel())
            columns = np.hstack([pivots, boundary])
            keys.append((own * size + columns)[columns >= 0])
            offsets.append(stride * np.nonzero(columns >= 0)[1].astype(np.int32))
            self.starts.append((first_unknown + pivots.size, first_entry + pivots.size * width))
            front += len(pivots)
        order = np.argsort(np.concatenate(keys))
        self.keys, self.offsets = np.concatenate(keys)[order], np.concatenate(offsets)[order]
        self.diagonal = np.concatenate(diagonals).astype(np.int32)
        self.unknowns[-1], self.entries = self.diagonal.size, self.starts[-1][1]

    def place(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """In the row of the node that is eliminated first."""
        is_first, is_padding = self.ranks[a] < self.ranks[b], (a < 0) | (b < 0)
        first, second = np.where(is_first, a, b), np.where(is_first, b, a)
        keys = self.fronts[first] * (self.fronts.size - 1) + second
        offsets = self.offsets[np.searchsorted(self.keys, np.where(is_padding, 0, keys))]
        return np.where(is_padding, self.entries, self.row_starts[first] + offsets)


def _cheapest_stages(rounds: list[Round]) -> tuple[float, list[tuple[Shape, Round]]]:
    """Divide the rounds by dynamic programming."""
    sizes = np.array([[p.shape[1], b.shape[1], len(p)] for p, b in rounds], np.int64)
    fixed = _STAGE * sum(_best_shape(row[None])[0] for row in sizes)
    best: list[tuple[float, int, Shape]] = [(0, 0, Shape(0, 0, 0))]
    for stop in range(1, len(rounds) + 1):
        options = enumerate(_best_shape(sizes[start:stop]) for start in range(stop))
        best.append(min((best[i][0] + fixed + cost, i, shape) for i, (cost, shape) in options))
    parts, stop = [], len(rounds)
    while stop:
        _, start, shape = best[stop]
        padded = [_padded(one, shape) for one in rounds[start:stop]]
        parts.append((shape, Round(*map(np.vstack, zip(*padded, strict=True)))))
        stop = start
    return best[-1][0] - fixed * len(parts), parts[::-1]


def _best_shape(sizes: np.ndarray) -> tuple[float, Shape]:
    """For rounds with these numbers of pivots, boundary nodes and fronts."""
    k, m, most = sizes.max(axis=0).tolist()
    products = k * (4 * k * k + k * m + m * m)
    front = m * m / 2 + _PANEL_ENTRY * k * (k + m) + _MULTIPLICATION * products
    batches = np.minimum(2 ** np.arange(most.bit_length() + 1), most)
    batches = batches[(batches * (k + m) ** 2 <= _MOST_IN_TURN) | (batches == 1)]
    costs = np.sum(-(-sizes[:, 2:] // batches), axis=0) * (_TURN + batches * front)
    return float(costs.min()), Shape(k, m, int(batches[costs.argmin()]))


def _padded(one: Round, shape: Shape) -> list[np.ndarray]:
    spare = -len(one.pivots) % shape.batch
    return [
        np.pad(table, ((0, spare), (0, width - table.shape[1])), constant_values=-1)
        for table, width in zip(one, shape, strict=False)
    ]
