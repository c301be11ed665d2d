"""The factorisation against NumPy's dense solve and eigenvalues."""

import jax
import numpy as np
import pytest
from scipy.sparse import csr_array

from jaxminimax._sparse.detection.dependence import NotSparse
from jaxminimax._sparse.ldl.analysis import Analysis
from jaxminimax._sparse.ldl.factor import Factor
from jaxminimax._sparse.ldl.pairing import paired_variables


def chain(n):
    return np.arange(n - 1), np.arange(1, n)


def mesh(side):
    nodes = np.arange(side**2).reshape(side, side)
    return np.append(nodes[1:], nodes[:, 1:]), np.append(nodes[:-1], nodes[:, :-1])


def tangle(n):
    """Its last fronts are wider than a panel."""
    return np.nonzero(np.triu(np.random.default_rng(0).random((n, n)) < 10 / n, 1))


def analysed(rows, columns, partners=None, limit=10**8):
    size = max(rows.max(), columns.max()) + 1
    return Analysis.of(rows, columns, np.arange(size) if partners is None else partners, limit)


def check(analysis, rows, columns, diagonal, entries):
    @jax.jit
    def solve(diagonal, entries, right):
        factor = Factor.of(analysis, diagonal, entries)
        return factor.solve(right), factor.negatives

    upper, right = np.zeros((diagonal.size,) * 2), np.cos(np.arange(diagonal.size))
    np.add.at(upper, (rows, columns), entries)
    matrix = upper + upper.T + np.diag(diagonal)
    found, negatives = solve(diagonal, entries, right)
    np.testing.assert_allclose(found, np.linalg.solve(matrix, right), rtol=1e-9, atol=1e-10)
    assert int(negatives) == np.sum(np.linalg.eigvalsh(matrix) < 0)


@pytest.mark.parametrize("graph", [mesh(15), tangle(200)], ids=["mesh", "tangle"])
def test_an_indefinite_matrix(graph):
    rng, analysis = np.random.default_rng(1), analysed(*graph)
    diagonal = 20 * rng.choice([-1.0, 1.0], analysis.unknowns.size)
    check(analysis, *graph, diagonal, rng.normal(size=graph[0].size))


def test_pairs_need_no_diagonal():
    """The matrix `[0 A'; A 0]`, with one more node to go last."""
    n, rng = 101, np.random.default_rng(2)
    jacobian = csr_array(np.eye(n) + 0.4 * np.eye(n, k=-1))[:, rng.permutation(n)].tocoo()
    variables = paired_variables(jacobian.tocsr(), np.ones(n, bool))
    assert np.all(variables >= 0) and np.all(jacobian.toarray()[np.arange(n), variables] == 1)
    partners = np.r_[n + np.argsort(variables), variables, 2 * n]
    rows, columns = n + jacobian.row, jacobian.col
    analysis = Analysis.of(rows, columns, partners, 10**8)
    check(analysis, rows, columns, np.r_[np.zeros(2 * n), 1], jacobian.data)


def test_an_equality_between_two_stages_is_paired_with_the_later():
    steps = csr_array(np.eye(9, 10) + np.eye(9, 10, k=1))
    np.testing.assert_array_equal(paired_variables(steps, np.ones(9, bool)), np.arange(1, 10))


def test_a_chain_takes_linear_room_and_few_turns_in_any_order_and_with_a_border():
    n = 20_000
    order, (rows, columns) = np.random.default_rng(3).permutation(n), chain(n)
    hub = np.full(n - 1, order[0])
    analysis = analysed(np.append(order[rows], hub), np.append(order[columns], order[1:]))
    assert analysis.entries < 20 * n
    assert sum(len(stage.boundary) for stage in analysis.stages) < 100


def test_a_front_is_linked_only_to_the_nodes_of_a_pair_that_it_touches():
    """Equation `i` reads states `i` and `i - 1`. So a front has one of each beside it."""
    n, rng = 500, np.random.default_rng(4)
    rows, columns = n + np.r_[:n, 1:n], np.r_[:n, : n - 1]
    analysis = Analysis.of(rows, columns, np.r_[n : 2 * n, :n, 2 * n], 10**8)
    assert max(stage.shape.boundary for stage in analysis.stages) == 2
    diagonal = np.r_[rng.uniform(1, 2, n), np.zeros(n), 1]
    check(analysis, rows, columns, diagonal, np.r_[np.ones(n), rng.uniform(-1, 1, n - 1)])


def test_a_factor_that_would_not_fit_is_refused():
    with pytest.raises(NotSparse, match="over 20,000 entries"):
        analysed(*mesh(60), limit=20_000)
