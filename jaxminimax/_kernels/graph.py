"""A program as a graph of a few kinds of operation on real arrays.

An operation that is repeated is made once, and one that a loop does not change is moved out of it.
"""

import enum
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeAlias

import numpy as np

Shape: TypeAlias = tuple[int, ...]
BOOL, INDEX = np.dtype(bool), np.dtype(np.int32)
_COMPARISONS = frozenset("eq ne lt le gt ge".split())


class Op(enum.Enum):
    """The kinds of node, each with what its `args` and `detail` are."""

    INPUT = enum.auto()  # Detail: its number.
    EMPTY = enum.auto()  # Entries that will be written before they are read.
    CONSTANT = enum.auto()  # Detail: the bytes of the one value that all entries have.
    IOTA = enum.auto()
    VIEW = enum.auto()  # The source. Detail: an `Index` for each of its axes.
    MAP = enum.auto()  # Operands of its own shape. Detail: the name of an elementwise function.
    REDUCE = enum.auto()  # The source. Detail: the name of a function, and the axes.
    RESHAPE = enum.auto()  # The source.
    JOIN = enum.auto()  # The parts. Detail: the axis.
    TAKE = enum.auto()  # The source, and offsets. Detail: a `Window`.
    PUT = enum.auto()  # The base, the update, where it counts, and offsets. Detail: a `Window`,
    # and the name of the function that combines old and new, if any.
    LOOP = enum.auto()  # Its `EXIT`. Detail: its `Block`.
    EXIT = enum.auto()  # Whether to go on.
    CARRIED = enum.auto()  # The first value and the next.
    SWITCH = enum.auto()  # The number of the branch. Detail: their `Block`s.
    ROUTINE = enum.auto()  # Arguments. Detail: a name in BLAS or LAPACK, and which it overwrites.
    RESULT = enum.auto()  # A loop and what it carries, a switch and a value for each branch, or a
    # routine, and then as detail the number of an argument.


class Index(NamedTuple):
    """`start + step * i`, for the index `i` along an `axis` of another array."""

    axis: int | None
    start: int = 0
    step: int = 1

    def through(self, others: Sequence["Index"]) -> "Index":
        """The same, where that array is itself indexed by `others`."""
        if self.axis is None:
            return self
        axis, start, step = others[self.axis]
        return Index(axis, self.start + self.step * start, self.step * step)


class Window(NamedTuple):
    indices: tuple[Index, ...]  # For each axis of the larger array.
    shifted: tuple[int, ...]  # The axes to which offsets are added.


def own_indices(shape: Shape) -> tuple[Index, ...]:
    return tuple(Index(axis if size > 1 else None) for axis, size in enumerate(shape))


class Block:
    """The whole program, a branch, or the test and body of a loop."""

    def __init__(self, parent: "Block | None", is_loop: bool, is_counted: bool = False) -> None:
        self.parent, self.is_loop, self.is_counted = parent, is_loop, is_counted
        self.depth: int = parent.depth + 1 if parent else 0
        self.loops: int = parent.loops + is_loop if parent else 0
        self.nodes: list[Node] = []
        self.is_open = True


class Node:
    """An array. Its operators are elementwise, and take numbers too."""

    __slots__ = "args", "block", "detail", "dtype", "graph", "op", "shape", "size"

    def __init__(
        self,
        graph: "Graph",
        block: Block,
        op: Op,
        args: tuple,
        shape: Shape,
        dtype: Any,
        detail: Any,
    ) -> None:
        self.graph, self.block, self.op, self.shape, self.detail = graph, block, op, shape, detail
        self.args: tuple[Node, ...] = args
        self.dtype: np.dtype = dtype
        self.size = math.prod(shape)
        block.nodes.append(self)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def value(self) -> Any:
        """Of a constant."""
        return np.frombuffer(self.detail, self.dtype)[0]

    def like(self, value: Any) -> "Node":
        return self.graph.constant(value, self.dtype, self.shape)

    def view(self, shape: Sequence[int], indices: Sequence[Index]) -> "Node":
        """The array of this `shape` whose entries are this one's at these `indices`."""
        shape, source = tuple(map(int, shape)), self
        if self.op in (Op.CONSTANT, Op.EMPTY):
            return self.graph.make(self.op, (), shape, self.dtype, self.detail)
        if self.op is Op.VIEW:
            source, indices = self.args[0], [index.through(indices) for index in self.detail]
        indices = tuple(
            Index(None, int(start))
            if axis is None or shape[axis] == 1
            else Index(axis, start, step)
            for axis, start, step in indices
        )
        if shape == source.shape and indices == own_indices(shape):
            return source
        return self.graph.make(Op.VIEW, (source,), shape, self.dtype, indices)

    def broadcast(self, shape: Sequence[int], axes: Sequence[int] | None = None) -> "Node":
        """With its own axes as these `axes` of the result: by default the last."""
        if axes is None and shape == self.shape:
            return self
        axes = range(len(shape) - self.ndim, len(shape)) if axes is None else axes
        pairs = zip(axes, self.shape, strict=True)
        return self.view(shape, [Index(None if size == 1 else axis) for axis, size in pairs])

    def astype(self, dtype: Any) -> "Node":
        dtype = np.dtype(dtype)
        if self.op is Op.CONSTANT and (self.dtype.kind != "f" or dtype.kind == "f"):
            return self.graph.constant(self.value, dtype, self.shape)
        return self if dtype == self.dtype else apply("convert", self, dtype=dtype)

    def __add__(self, other: Any) -> "Node":
        return apply("add", self, other)

    def __sub__(self, other: Any) -> "Node":
        return apply("sub", self, other)

    def __mul__(self, other: Any) -> "Node":
        return apply("mul", self, other)

    def __truediv__(self, other: Any) -> "Node":
        return apply("div", self, other)

    def __and__(self, other: Any) -> "Node":
        return apply("and", self, other)

    def __or__(self, other: Any) -> "Node":
        return apply("or", self, other)

    def __lt__(self, other: Any) -> "Node":
        return apply("lt", self, other)

    def __le__(self, other: Any) -> "Node":
        return apply("le", self, other)

    def __gt__(self, other: Any) -> "Node":
        return apply("gt", self, other)

    def __ge__(self, other: Any) -> "Node":
        return apply("ge", self, other)

    def __neg__(self) -> "Node":
        return apply("neg", self)

    def __invert__(self) -> "Node":
        return apply("not", self)

    def __abs__(self) -> "Node":
        return apply("abs", self)

    def equals(self, other: Any) -> "Node":
        return apply("eq", self, other)


def apply(name: str, *operands: Any, dtype: Any = None) -> Node:
    """An elementwise function. Numbers take the dtype of the last array."""
    arrays = [operand for operand in operands if isinstance(operand, Node)]
    graph, shape, kind = arrays[-1].graph, arrays[-1].shape, arrays[-1].dtype
    if any(array.shape != shape for array in arrays):
        shape = np.broadcast_shapes(*(array.shape for array in arrays))
    args = tuple(
        item.broadcast(shape) if isinstance(item, Node) else graph.constant(item, kind, shape)
        for item in operands
    )
    dtype = dtype or (BOOL if name in _COMPARISONS else kind)
    return _folded(name, args) or graph.make(Op.MAP, args, shape, dtype, name)


def _folded(name: str, args: tuple[Node, ...]) -> Node | None:
    """The result, if it is one of the operands."""
    if name == "select":
        condition, if_true, if_false = args
        if condition.op is Op.CONSTANT or if_true is if_false:
            return if_true if if_true is if_false or condition.value else if_false
    elif name in ("and", "or", "mul"):
        for known, other in (args, args[::-1]):
            if known.op is Op.CONSTANT and name == "mul" and known.value == 1:
                return other
            if known.op is Op.CONSTANT and known.dtype == BOOL:
                return known if known.value == (name == "or") else other
    return None


def where(condition: Node, if_true: Any, if_false: Any) -> Node:
    return apply("select", condition, if_true, if_false)


class Graph:
    def __init__(self) -> None:
        self.top = self.block = Block(None, is_loop=False)
        self.inputs: list[Node] = []
        self.tables: dict[
            int, tuple[Any, Any, Any]
        ] = {}  # Constant arrays, which become inputs too.
        self._known: dict[tuple, Node] = {}

    def make(self, op: Op, args: tuple, shape: Shape, dtype: Any, detail: Any = None) -> Node:
        """A node that depends on nothing but what is given."""
        if 0 in shape:
            op, args, detail = Op.EMPTY, (), None
        key = op, args, shape, dtype, detail
        node = self._known.get(key)
        if node is None or not node.block.is_open:
            is_free = op in (Op.VIEW, Op.RESULT)
            block = self.top if not args else args[0].block if is_free else self._home(args)
            node = self._known[key] = Node(self, block, op, args, shape, dtype, detail)
        return node

    def add(
        self, op: Op, args: tuple, shape: Shape = (), dtype: Any = None, detail: Any = None
    ) -> Node:
        """A node that stays where it is, and equals no other."""
        return Node(self, self.block, op, args, shape, dtype, detail)

    def _home(self, args: Sequence[Node]) -> Block:
        """The outermost block in which the operands are known, short of leaving a branch.

        A single loop of unknown count is not left either, since it may stand for a branch.
        """
        deepest = max(arg.block.depth for arg in args)
        block, home, uncounted = self.block, self.block, 0
        while block.parent and block.is_loop and block.depth > deepest:
            uncounted += not block.is_counted
            block = block.parent
            if uncounted != 1:
                home = block
        return home

    @contextmanager
    def inside(self, is_loop: bool, is_counted: bool = False) -> Iterator[Block]:
        outer, self.block = self.block, Block(self.block, is_loop, is_counted)
        yield self.block
        self.block.is_open, self.block = False, outer

    def input(self, shape: Shape, dtype: Any) -> Node:
        self.inputs.append(Node(self, self.top, Op.INPUT, (), shape, dtype, len(self.inputs)))
        return self.inputs[-1] if 0 not in shape else self.empty(shape, dtype)

    def constant(self, value: Any, dtype: Any, shape: Shape = ()) -> Node:
        with np.errstate(all="ignore"):
            number = np.asarray(value).astype(dtype)
        return self.make(Op.CONSTANT, (), shape, number.dtype, number.tobytes())

    def empty(self, shape: Sequence[int], dtype: Any) -> Node:
        return self.make(Op.EMPTY, (), tuple(shape), np.dtype(dtype))

    def iota(self, shape: Sequence[int], axis: int, dtype: Any = INDEX) -> Node:
        numbers = self.make(Op.IOTA, (), (int(shape[axis]),), INDEX).astype(dtype)
        return numbers.broadcast(shape, [axis])
