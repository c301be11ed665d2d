"""Factorisations and triangular solves, by LAPACK. One that fails gives NaN, as in JAX."""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any

import jax
import numpy as np

from jaxminimax._kernels.arrays import join, part, reduce, row, with_row
from jaxminimax._kernels.control import batched, scan
from jaxminimax._kernels.graph import BOOL, Node, where
from jaxminimax._kernels.rules.complex_numbers import Complex, conjugate
from jaxminimax._kernels.rules.routines import (
    Written,
    blank,
    call,
    integers,
    is_transposed,
    transposed,
)

_BLOCK = 64  # Columns of workspace, with which LAPACK can use its blocked methods.


def _each(rule: Callable[..., Any]) -> Callable[..., Any]:
    """A rule for stacks of matrices."""

    @wraps(rule)
    def stacked(*matrices: Any, **params: Any) -> Any:
        return batched(partial(rule, **params), len(matrices[0].shape) - 2, *matrices)

    return stacked


def _real(x: Any) -> Node:
    return x.re if isinstance(x, Complex) else x


def _unless(holds: Node, filler: float, tree: Any) -> Any:
    return jax.tree.map(lambda x: where(holds, x, filler), tree)


def _finite(a: Any) -> tuple[Node, Any]:
    """Whether `a` is, and else zeros in its place. LAPACK's iterations may print or never end."""
    is_finite = _real(a).graph.constant(True, BOOL)
    for x in jax.tree.leaves(a):
        is_finite &= reduce("and", abs(x) < np.inf, (0, 1))
    return is_finite, _unless(is_finite, 0, a)


def _triangle(a: Any, is_lower: bool = False) -> Any:
    i, j = (_real(a).graph.iota(a.shape, axis) for axis in (0, 1))
    return _unless(i >= j if is_lower else i <= j, 0, a)


def _rows(a: Any, count: int) -> Any:
    return jax.tree.map(lambda x: part(x, 0, 0, count), a)


def _cholesky(a: Any) -> Any:
    n = a.shape[0]
    factor, info = call("potrf", a, "U", n, Written(a), n, integers(a))
    return _unless(info.equals(0), np.nan, factor)


def _triangular_solve(
    a: Any,
    b: Any,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> Any:
    if is_transposed(a):  # That saves a copy.
        a, lower, transpose_a = transposed(a), not lower, not transpose_a
    a, (m, n), order = conjugate(a) if conjugate_a else a, b.shape, a.shape[0]
    triangle, diagonal = "LU"[lower], "NU"[unit_diagonal]
    if m * n == order:
        form = "NT"[left_side != transpose_a]
        return call("trsv", a, triangle, form, diagonal, order, a, order, Written(b), 1)[0]
    one = jax.tree.map(lambda x: x.view((), ()), a.like(1))
    kinds = "LR"[left_side], triangle, "NT"[transpose_a], diagonal
    return call("trsm", a, *kinds, n, m, one, a, order, Written(b), n)[0]


def _lu(a: Any) -> list[Any]:
    (m, n), graph = a.shape, _real(a).graph
    results = Written(transposed(a)), m, integers(a, min(m, n)), integers(a)
    factors, pivots, _ = call("getrf", a, m, n, *results)

    def swap(order: Node, places: tuple[Node, Node]) -> tuple[Node, None]:
        here, there = places
        return with_row(with_row(order, here, row(order, there)), there, row(order, here)), None

    swaps = graph.iota(pivots.shape, 0), pivots - 1
    return [
        transposed(factors),
        pivots - 1,
        scan(graph, swap, graph.iota((m,), 0), swaps, min(m, n))[0],
    ]


def _qr(a: Any, *, full_matrices: bool, pivoting: bool) -> list[Any]:
    (m, n), k = a.shape, min(a.shape)
    columns, length = m if full_matrices else k, _BLOCK * max(n, m * full_matrices)
    work = blank(a, length), length, integers(a)
    columnwise, scales, *_ = call("geqrf", a, m, n, Written(transposed(a)), m, blank(a, k), *work)
    zeros = partial(_real(a).graph.constant, 0, _real(a).dtype)
    room = jax.tree.map(lambda x: join([part(x, 0, 0, k), zeros((columns - k, m))], 0), columnwise)
    name = "ungqr" if isinstance(a, Complex) else "orgqr"
    q, *_ = call(name, a, m, columns, k, Written(room), m, scales, *work)
    return [transposed(q), _triangle(_rows(transposed(columnwise), columns))]


def _eigh(a: Any, *, lower: bool, sort_eigenvalues: bool) -> list[Any]:
    n, (is_finite, a) = a.shape[0], _finite(_triangle(a, lower))
    length, count = 1 + (6 + _BLOCK) * n + 2 * n**2, 3 + 5 * n
    work = [blank(a, length), length, integers(a, count), count, integers(a)]
    if isinstance(a, Complex):
        work[2:2] = blank(a.re, length), length
    name = "heevd" if isinstance(a, Complex) else "syevd"
    matrix = Written(transposed(a)), n, blank(_real(a), n)
    vectors, values, *_, info = call(name, a, "V", "UL"[lower], n, *matrix, *work)
    return _unless(is_finite & info.equals(0), np.nan, [transposed(vectors), values])


def _svd(a: Any, *, full_matrices: bool, compute_uv: bool) -> list[Any]:
    """LAPACK's factors of the transpose are, read by rows, those of `a` in the other order."""
    (m, n), k, (is_finite, a) = a.shape, min(a.shape), _finite(a)
    left, right = (m, n) if full_matrices else (k, k)
    length = 5 * k**2 + (7 + _BLOCK) * (m + n)
    work = [blank(a, length), length, integers(a, 8 * k), integers(a)]
    if isinstance(a, Complex):
        work.insert(2, blank(a.re, k * (5 * k + 2 * max(m, n) + 7)))
    job = "SA"[full_matrices] if compute_uv else "N"
    factors = blank(_real(a), k), blank(a, right, n), n, blank(a, m, left), left
    _, values, vh, u, *_, info = call("gesdd", a, job, n, m, Written(a), n, *factors, *work)
    found = [values, u, vh] if compute_uv else [values]
    return _unless(is_finite & info.equals(0), np.nan, found)


RULES: dict[str, Callable[..., Any]] = {
    "cholesky": _each(_cholesky),
    "eigh": _each(_eigh),
    "lu": _each(_lu),
    "qr": _each(_qr),
    "svd": _each(_svd),
    "triangular_solve": _each(_triangular_solve),
}
