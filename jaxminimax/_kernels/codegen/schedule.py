"""Turn a graph into statements. An elementwise result that is read once is computed where it is."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence

from jaxminimax._kernels.codegen.layout import new_array, operand
from jaxminimax._kernels.codegen.statements import (
    Access,
    Assign,
    Call,
    Constant,
    Exit,
    Expression,
    Formula,
    Loop,
    Statement,
    Switch,
    accesses,
    row_major,
    uniform,
)
from jaxminimax._kernels.graph import INDEX, Block, Graph, Index, Node, Op, Window, own_indices

_FREE = frozenset({"abs", "neg", "not"})  # Cheaper to repeat than to store.
_DEEPEST = 24  # Of one formula. Python's recursion and LLVM's time both limit it.
# XLA's buffers have no padding to read into, which takes more code. So small ones are copied.
_LARGEST_COPIED = 2048


def schedule(graph: Graph, outputs: Sequence[Node]) -> list[Statement]:
    """The statements that fill the `outputs`. Their operands come after those of the inputs."""
    scheduler = _Scheduler(outputs)
    statements = scheduler.block(graph.top)
    for number, node in enumerate(outputs, len(graph.inputs)):
        if node.size:
            target = operand(number, node.shape, node.dtype)
            statements.append(Assign(target, scheduler.whole(node), node.shape, may_overrun=False))
    return statements


def _is_free(node: Node) -> bool:
    return node.op is Op.VIEW or (node.op is Op.MAP and node.detail in _FREE)


def _is_gather(access: Access) -> bool:
    """Whether its shift differs from entry to entry."""
    return any(any(item.strides) for item in accesses(access.shift))


def _source(node: Node) -> Node:
    """The array whose memory `node` may share."""
    while node.op in (Op.VIEW, Op.RESHAPE):
        node = node.args[0]
    return node


def _updated(needed: set[Node]) -> set[Node]:
    """The arrays that may be updated in place, perhaps after passing through a loop or branch."""
    found, pending = set(), [node.args[0] for node in needed if node.op is Op.PUT]
    while pending:
        if (node := _source(pending.pop())) not in found:
            found.add(node)
            pending += node.args if node.op in (Op.CARRIED, Op.RESULT) else ()
    return found


def _needed(outputs: Sequence[Node]) -> set[Node]:
    found, pending = set(), list(outputs)
    while pending:
        if (node := pending.pop()) not in found:
            found.add(node)
            pending += node.args
    return found


def _reads(needed: set[Node], outputs: Sequence[Node]) -> Counter[Node]:
    """How often the entries of each array are read. A loop or a broadcast counts as twice."""
    counts: Counter[Node] = Counter()
    readers = [(node.block.loops, node.args) for node in needed if not _is_free(node)]
    for loops, args in [*readers, (0, outputs)]:
        for node in args:
            repeats = False
            while _is_free(node):
                if node.op is Op.VIEW:
                    used = (node.shape[axis] for axis, _, _ in node.detail if axis is not None)
                    repeats |= math.prod(used) < node.size
                node = node.args[0]
            counts[node] += 1 + (repeats or loops > node.block.loops)
    return counts


class _Scheduler:
    def __init__(self, outputs: Sequence[Node]) -> None:
        self.needed = _needed(outputs)
        self.reads = _reads(self.needed, outputs)
        self.updated = _updated(self.needed)
        self.stored: dict[Node, Access] = {}
        self.sources: dict[Node, Access] = {}  # Of the gathers that are read where they are used.
        self.depths: dict[Node, int] = {}  # Of the formulas of the nodes that are not.
        self.results: dict[Node, list[Node]] = defaultdict(list)
        self.statements: list[Statement] = []

    def block(self, block: Block) -> list[Statement]:
        nodes = [node for node in block.nodes if node in self.needed]
        for node in nodes:
            if node.op is Op.RESULT:
                self.results[node.args[0]].append(node)
        outer, self.statements = self.statements, []
        for node in nodes:
            if method := _METHODS.get(node.op):
                method(self, node)
        statements, self.statements = self.statements, outer
        return statements

    def expression(self, node: Node, indices: Sequence[Index], rank: int) -> Expression:
        """The entry of `node` at `indices`, in loops of this `rank`."""
        if node in self.stored:
            return self.stored[node].at(indices, rank)
        if node.op is Op.VIEW:
            return self.expression(node.args[0], [i.through(indices) for i in node.detail], rank)
        if node.op is Op.MAP:
            args = tuple(self.expression(arg, indices, rank) for arg in node.args)
            return Formula(node.detail, node.dtype, args)
        if node.op is Op.TAKE:
            shifts = [self.expression(arg, indices, rank) for arg in node.args[1:]]
            window = node.detail._replace(indices=[i.through(indices) for i in node.detail.indices])
            return self.window(self.sources[node], window, shifts, rank)
        if node.op is Op.IOTA:
            return Access(None, INDEX, 0, (1,)).at(indices, rank)
        return Constant(node.value if node.op is Op.CONSTANT else node.dtype.type(0), node.dtype)

    def whole(self, node: Node) -> Expression:
        return self.expression(node, own_indices(node.shape), node.ndim)

    def copy(self, node: Node, target: Access | None = None) -> Access:
        target = target or new_array(node.shape, node.dtype)
        is_undefined = node.op is Op.EMPTY and node.size > 1
        self.statements.append(
            Assign(target, None if is_undefined else self.whole(node), node.shape)
        )
        return target

    def in_memory(self, node: Node) -> Access:
        found = self.whole(node)
        return found if isinstance(found, Access) and not _is_gather(found) else self.copy(node)

    def dense(self, node: Node) -> Access:
        found = self.whole(node)
        is_stored = isinstance(found, Access) and found.buffer and not found.buffer.is_scalar
        is_dense = isinstance(found, Access) and found.strides == row_major(node.shape)
        if is_stored and is_dense and isinstance(found, Access) and not _is_gather(found):
            return found
        return self.copy(node, new_array(node.shape, node.dtype, is_dense=True))

    def variable(self, node: Node) -> Access:
        self.stored[node] = found = new_array(node.shape, node.dtype)
        assert found.buffer
        found.buffer.varies = True
        return found

    def window(
        self, whole: Access, window: Window, shifts: Sequence[Expression], rank: int
    ) -> Access:
        total = whole.at(window.indices, rank).shift
        for axis, shift in zip(window.shifted, shifts, strict=True):
            if (stride := whole.strides[axis]) != 1:
                shift = Formula("mul", INDEX, (shift, Constant(stride, INDEX)))
            total = Formula("add", INDEX, (total, shift)) if total else shift
        return whole.at(window.indices, rank)._replace(shift=total)

    def on_input(self, node: Node) -> None:
        self.stored[node] = operand(node.detail, node.shape, node.dtype)
        if node.size <= _LARGEST_COPIED:
            self.stored[node] = self.copy(node)

    def on_map(self, node: Node) -> None:
        depth = 1 + max(self.depths.get(arg, 0) for arg in node.args)
        if self.reads[node] > 1 or (depth > _DEEPEST and node.op is Op.MAP):
            self.stored[node] = self.copy(node)
        else:
            self.depths[node] = depth

    def on_reduce(self, node: Node) -> None:
        (source,), (name, axes) = node.args, node.detail
        self.stored[node] = new_array(node.shape, node.dtype)
        kept = [Index(axis) for axis in range(source.ndim) if axis not in axes]
        target = self.stored[node].at(kept, source.ndim)
        self.statements.append(
            Assign(target, self.whole(source), source.shape, name, is_whole=False)
        )

    def on_reshape(self, node: Node) -> None:
        self.stored[node] = self.dense(node.args[0])._replace(strides=row_major(node.shape))

    def on_join(self, node: Node) -> None:
        self.stored[node] = whole = new_array(node.shape, node.dtype)
        start, axis = 0, node.detail
        for part in node.args:
            target = whole._replace(offset=start * whole.strides[axis])
            assign = Assign(
                target, self.whole(part), part.shape, is_first=not start, is_whole=False
            )
            self.statements.append(assign)
            start += part.shape[axis]

    def on_take(self, node: Node) -> None:
        """A late read of an array that is updated in place would force a copy of all of it."""
        source = node.args[0]
        self.sources[node] = self.in_memory(source)
        found = self.whole(node)
        assert isinstance(found, Access) and found.shift
        if _source(source) in self.updated or not found.buffer or node.size == 1:
            self.stored[node] = self.copy(node)
        elif not _is_gather(found):
            start = new_array((), INDEX)
            self.statements.append(Assign(start, uniform(found.shift, 0), ()))
            self.stored[node] = found._replace(shift=start)
        else:
            self.on_map(node)

    def on_put(self, node: Node) -> None:
        (base, update, *_), (window, combine) = node.args, node.detail
        # What is read from the base is read first, so that the base can be updated in place.
        in_base = {access.buffer for access in accesses(self.whole(base))}
        new, counts, *shifts = (
            self.copy(arg) if any(a.buffer in in_base for a in accesses(found)) else found
            for arg, found in ((arg, self.whole(arg)) for arg in node.args[1:])
        )
        target = self.window(self.copy(base, self.variable(node)), window, shifts, update.ndim)
        if combine:
            new = Formula(combine, node.dtype, (target, new))
        if not (isinstance(counts, Constant) and counts.value):
            new = Formula("select", node.dtype, (counts, new, target))
        self.statements.append(Assign(target, new, update.shape, None, False, False, False))

    def on_exit(self, node: Node) -> None:
        self.statements.append(Exit(self.whole(node.args[0])))

    def on_loop(self, node: Node) -> None:
        carried = [x for x in node.detail.nodes if x.op is Op.CARRIED and x in self.needed]
        for x in carried:
            self.copy(x.args[0], self.variable(x))
        body = self.block(node.detail)
        outer, self.statements = self.statements, body
        # Each next value may read any of the last. `allocation` removes the copies that it can.
        following = {x: self.copy(x.args[1]) for x in carried if x.args[1] is not x}
        body += [Assign(self.stored[x], value, x.shape) for x, value in following.items()]
        self.statements = outer
        outer.append(Loop(body))
        self.stored.update((x, self.stored[x.args[1]]) for x in self.results[node])

    def on_switch(self, node: Node) -> None:
        targets = {x: self.variable(x) for x in self.results[node]}
        branches = []
        for number, block in enumerate(node.detail, 1):
            branches.append(self.block(block))
            outer, self.statements = self.statements, branches[-1]
            for x, target in targets.items():
                self.copy(x.args[number], target)
            self.statements = outer
        self.statements.append(Switch(self.whole(node.args[0]), branches))

    def on_routine(self, node: Node) -> None:
        name, written = node.detail
        args: list = [
            self.copy(arg, new_array(arg.shape, arg.dtype, is_dense=True))
            if number in written
            else self.whole(arg)
            if arg.op is Op.CONSTANT and arg.size == 1
            else self.dense(arg)
            for number, arg in enumerate(node.args)
        ]
        self.statements.append(Call(name, args, written))
        self.stored.update((x, args[x.detail]) for x in self.results[node])


_METHODS = {
    Op.INPUT: _Scheduler.on_input,
    Op.VIEW: _Scheduler.on_map,
    Op.MAP: _Scheduler.on_map,
    Op.REDUCE: _Scheduler.on_reduce,
    Op.RESHAPE: _Scheduler.on_reshape,
    Op.JOIN: _Scheduler.on_join,
    Op.TAKE: _Scheduler.on_take,
    Op.PUT: _Scheduler.on_put,
    Op.EXIT: _Scheduler.on_exit,
    Op.LOOP: _Scheduler.on_loop,
    Op.SWITCH: _Scheduler.on_switch,
    Op.ROUTINE: _Scheduler.on_routine,
}
