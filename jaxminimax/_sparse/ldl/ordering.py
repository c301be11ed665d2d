"""The order of elimination: multiple minimum degree, in rounds that run in parallel.

A round eliminates many groups of nodes of low degree, no two of them neighbours. Nodes with the
same neighbours form one group. On a chain of stages this is cyclic reduction. A dense row or column
has a high degree, so it goes last and causes no fill.

The order comes from the graph of the groups, and the boundaries from that of the single nodes. A
front is often linked to only one node of a pair: on a chain, to the states before it and to the
equations after it. That halves its boundary.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, eye_array

from jaxminimax._sparse.detection.dependence import NotSparse

# A round takes degrees up to this factor above that of this share of the groups. Lower ones give
# less fill, but more and smaller rounds.
_SLACK, _SHARE = 1.1, 0.2
_MOST_PIVOTS = 48  # Of a front. They are eliminated two at a time, not by matrix products.
_ROOT = 16  # So few nodes are one last front.


class Round(NamedTuple):
    """The nodes of each front, padded with -1. Paired pivots start at an even place."""

    pivots: np.ndarray
    boundary: np.ndarray  # The later nodes that the pivots are linked to.


def elimination_rounds(graph: csr_array, partners: np.ndarray, limit: int) -> Iterator[Round]:
    """For the symmetric `graph`. Each node stays with its partner, or has itself for one.

    The last node goes last. It may have no diagonal until then.

    Raises:
        NotSparse: If the fronts' boundaries would have more than `limit` pairs of nodes.
    """
    nodes = np.arange(partners.size)
    is_paired, leaders = partners != nodes, np.minimum(nodes, partners)
    is_paired[-1] = True  # So that it follows the pairs of its front.
    nodes = np.lexsort((nodes, leaders, is_paired))
    graph = (graph + eye_array(nodes.size)).astype(bool).tocsr()
    fill = graph[nodes][:, nodes]  # The links between the single nodes that are left.
    graph, groups = _merged(graph, leaders)
    groups, rng, pairs = groups[nodes], np.random.default_rng(0), 0
    while nodes.size:
        keys = graph @ rng.integers(2**62, size=graph.shape[0])
        graph, merged = _merged(graph, keys * (nodes.size > _ROOT))
        groups = merged[groups]
        weights = np.bincount(groups)
        degrees = graph @ weights - weights
        is_pivot = _independent(graph, degrees, waiting=groups[-1])
        pairs += int(np.sum(degrees[is_pivot].astype(np.int64) ** 2 + weights[is_pivot] ** 2)) // 2
        if pairs > limit:
            raise NotSparse(f"would take over {limit:,} entries")

        links, goes = graph[is_pivot][:, ~is_pivot], is_pivot[groups]
        fronts = (np.cumsum(is_pivot) - 1)[groups[goes]]
        pivots = _pivot_table(fronts, nodes[goes], is_paired)
        nodes, groups = nodes[~goes], (np.cumsum(~is_pivot) - 1)[groups[~goes]]
        members = csr_array((np.ones(fronts.size, bool), (fronts, np.arange(fronts.size))))
        boundary = members @ fill[goes][:, ~goes]
        owners, places = boundary.nonzero()
        yield from _in_panels(pivots, _table(owners, nodes[places], len(pivots)))
        fill = fill[~goes][:, ~goes] + boundary.T @ boundary
        graph = graph[~is_pivot][:, ~is_pivot] + links.T @ links


def _merged(graph: csr_array, keys: np.ndarray) -> tuple[csr_array, np.ndarray]:
    """The graph of the groups that share a key, in their present order, and each one's number."""
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    groups = np.argsort(np.argsort(first))[inverse]
    if first.size == keys.size:
        return graph, groups
    members = csr_array((np.ones(keys.size, bool), (groups, np.arange(keys.size))))
    return (members @ graph @ members.T).tocsr(), groups


def _independent(graph: csr_array, degrees: np.ndarray, waiting: int) -> np.ndarray:
    """Take the groups of low degree in turn, unless a neighbour has been taken."""
    (eligible,) = np.nonzero((np.arange(degrees.size) != waiting) | (degrees.size == 1))
    eligible = eligible[degrees[eligible] <= _SLACK * np.quantile(degrees[eligible], _SHARE)]
    is_taken, is_blocked = np.zeros((2, degrees.size), bool)
    starts, neighbours = graph.indptr.tolist(), graph.indices
    for group in eligible[np.argsort(degrees[eligible], kind="stable")].tolist():
        if not is_blocked[group]:
            is_taken[group] = True
            is_blocked[neighbours[starts[group] : starts[group + 1]]] = True
    return is_taken


def _pivot_table(fronts: np.ndarray, nodes: np.ndarray, is_paired: np.ndarray) -> np.ndarray:
    """Single nodes first, with a gap after an odd number of them."""
    count = fronts.max() + 1
    (odd,) = np.nonzero(np.bincount(fronts[~is_paired[nodes]], minlength=count) % 2)
    kinds = np.concatenate([2 * is_paired[nodes], np.ones_like(odd)])
    order = np.argsort(kinds, kind="stable")
    fronts, nodes = np.concatenate([fronts, odd]), np.concatenate([nodes, np.full_like(odd, -1)])
    return _table(fronts[order], nodes[order], count)


def _table(fronts: np.ndarray, nodes: np.ndarray, count: int) -> np.ndarray:
    """A row for each front, with its nodes in their present order."""
    sizes = np.bincount(fronts, minlength=count)
    table = np.full((count, sizes.max()), -1, np.int32)
    table[np.arange(table.shape[1]) < sizes[:, None]] = nodes[np.argsort(fronts, kind="stable")]
    return table


def _in_panels(pivots: np.ndarray, boundary: np.ndarray) -> Iterator[Round]:
    """Eliminate wide fronts in several rounds."""
    panels = -(-pivots.shape[1] // _MOST_PIVOTS)
    width = 2 * -(-pivots.shape[1] // (2 * panels))
    pivots = np.pad(pivots, ((0, 0), (0, pivots.shape[1] % 2)), constant_values=-1)
    for start in range(0, pivots.shape[1], width):
        is_left = np.any(pivots[:, start:] >= 0, axis=1)
        later = np.hstack([pivots[is_left, start + width :], boundary[is_left]])
        later = np.sort(later, axis=1)[:, ::-1][:, : np.sum(later >= 0, axis=1).max()]
        yield Round(pivots[is_left, start : start + width], later)
