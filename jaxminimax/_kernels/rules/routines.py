"""Call a routine of BLAS or LAPACK. Those read a matrix by columns, and so see its transpose."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxminimax._kernels.arrays import transpose
from jaxminimax._kernels.graph import INDEX, Node, Op
from jaxminimax._kernels.rules.complex_numbers import Complex


class Written(NamedTuple):
    """An argument that the routine overwrites."""

    start: Any


def call(name: str, like: Any, *arguments: Any) -> list[Any]:
    """The `Written` arguments after the call. `like` gives the routine's prefix."""
    real = jax.tree.leaves(like)[0]
    graph = real.graph

    def as_node(item: Any) -> Node:
        if isinstance(item, Written):
            return as_node(item.start)
        if isinstance(item, str):
            return graph.constant(ord(item), np.uint8)
        if isinstance(item, int):
            return graph.constant(item, INDEX)
        return item.pairs() if isinstance(item, Complex) else item

    prefix = ("cz" if isinstance(like, Complex) else "sd")[real.dtype.itemsize == 8]
    written = tuple(k for k, item in enumerate(arguments) if isinstance(item, Written))
    nodes = tuple(map(as_node, arguments))
    routine = graph.make(Op.ROUTINE, nodes, (), None, (prefix + name, written))
    found = [graph.make(Op.RESULT, (routine,), nodes[k].shape, nodes[k].dtype, k) for k in written]
    return [
        Complex.from_pairs(x) if isinstance(arguments[k].start, Complex) else x
        for k, x in zip(written, found, strict=True)
    ]


def blank(like: Any, *shape: int) -> Written:
    """Room for a result of the dtype of `like`."""
    return Written(jax.tree.map(lambda x: x.graph.empty(shape, x.dtype), like))


def integers(like: Any, *shape: int) -> Written:
    return Written(jax.tree.leaves(like)[0].graph.empty(shape, INDEX))


def transposed(matrix: Any) -> Any:
    return jax.tree.map(lambda x: transpose(x, (1, 0)), matrix)


def is_transposed(x: Any) -> bool:
    """Whether the matrix is a view whose rows are the columns of its source."""
    if not isinstance(x, Node) or x.op is not Op.VIEW:
        return False
    return [index.axis for index in x.detail if index.axis is not None] == [1, 0]
