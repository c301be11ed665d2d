"""`dot_general`: as a sum of products, or by BLAS if it is large."""

import math
from functools import partial
from typing import Any

from jaxminimax._kernels.arrays import reduce, reshape, transpose
from jaxminimax._kernels.codegen.libraries import has_lapack
from jaxminimax._kernels.control import batched
from jaxminimax._kernels.graph import Node, where
from jaxminimax._kernels.rules.complex_numbers import Complex, bilinear, converted
from jaxminimax._kernels.rules.routines import blank, call, is_transposed, transposed

# The multiplications from which a call of BLAS pays: for two matrices, and for one and a vector.
_LEAST_FOR_GEMM, _LEAST_FOR_GEMV = 4096, 32768
_THINNEST = 4  # A product with a shorter side is all but one with a vector.


def dot_general(
    x: Any, y: Any, *, dimension_numbers: Any, preferred_element_type: Any, results: Any
) -> Any:
    x, y = (converted(factor, new_dtype=results[0].dtype) for factor in (x, y))
    summed, batch = dimension_numbers
    product = partial(_product, summed, batch)
    return bilinear(product, x, y) if isinstance(x, Complex) else product(x, y)


def _product(summed: Any, batch: Any, x: Node, y: Node) -> Node:
    """Each factor is first arranged as its batch axes, its own, and those that are summed."""
    x, y = (
        transpose(factor, [*b, *(a for a in range(factor.ndim) if a not in (*b, *s)), *s])
        for factor, s, b in zip((x, y), summed, batch, strict=True)
    )
    first, last = len(batch[0]), len(summed[0])
    lanes, inner = x.shape[:first], x.shape[x.ndim - last :]
    rows, columns = (factor.shape[first : factor.ndim - last] for factor in (x, y))
    m, n, k = map(math.prod, (rows, columns, inner))
    shape = (*lanes, *rows, *columns)
    is_gemm = min(m, n, k) >= _THINNEST and m * n * k >= _LEAST_FOR_GEMM
    is_gemv = min(m, n) == 1 and min(max(m, n), k) >= _THINNEST and m * n * k >= _LEAST_FOR_GEMV
    if (is_gemm or is_gemv) and x.dtype.kind == "f" and has_lapack():
        matrices = reshape(x, (*lanes, m, k)), reshape(y, (*lanes, n, k))
        return reshape(batched(_gemm if is_gemm else _gemv, first, *matrices), shape)
    whole, ends = (*shape, *inner), range(len(shape), len(shape) + last)
    middle = first + len(rows)
    x = x.broadcast(whole, [*range(middle), *ends])
    y = y.broadcast(whole, [*range(first), *range(middle, len(shape)), *ends])
    return reduce("add", x * y, ends)


def _gemm(x: Node, y: Node) -> Node:
    """`x @ y.T`, which BLAS sees as `y @ x.T`."""
    (m, k), n = x.shape, y.shape[0]
    if x is y:
        return _syrk(x)
    y_is, y = ("N", transposed(y)) if is_transposed(y) else ("T", y)
    x_is, x = ("T", transposed(x)) if is_transposed(x) else ("N", x)
    one, zero = (x.graph.constant(value, x.dtype) for value in (1, 0))
    factors = y, y.shape[1], x, x.shape[1]
    return call("gemm", x, y_is, x_is, n, m, k, one, *factors, zero, blank(x, m, n), n)[0]


def _syrk(x: Node) -> Node:
    """`x @ x.T`, of which BLAS forms one triangle."""
    (n, k), graph = x.shape, x.graph
    form, x = ("N", transposed(x)) if is_transposed(x) else ("T", x)
    one, zero = (graph.constant(value, x.dtype) for value in (1, 0))
    (upper,) = call("syrk", x, "L", form, n, k, one, x, x.shape[1], zero, blank(x, n, n), n)
    return where(graph.iota((n, n), 0) <= graph.iota((n, n), 1), upper, transposed(upper))


def _gemv(x: Node, y: Node) -> Node:
    """The same, where one of them has a single row."""
    matrix, vector = (y, x) if x.shape[0] == 1 else (x, y)
    result = blank(x, x.shape[0], y.shape[0])
    form, matrix = ("N", transposed(matrix)) if is_transposed(matrix) else ("T", matrix)
    one, zero = (x.graph.constant(value, x.dtype) for value in (1, 0))
    n, m = matrix.shape
    return call("gemv", x, form, m, n, one, matrix, m, vector, 1, zero, result, 1)[0]
