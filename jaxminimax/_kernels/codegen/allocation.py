"""Give each buffer an address in one workspace, as a compiler gives out registers (Chaitin, 1982).

Two buffers conflict if one is written while the other is still to be read. Those that do not may
share a place. The two sides of a copy are tried first, which makes updates happen in place.
"""

from dataclasses import dataclass

from jaxminimax._kernels.codegen.statements import (
    Access,
    Assign,
    Buffer,
    Call,
    Exit,
    Expression,
    Fused,
    Loop,
    Statement,
    accesses,
)

_ALIGNMENT = 32  # Bytes of a vector.
_LEAST_IN_OUTPUT = 4096  # Entries. An output has no padding, so writing there takes more code.


@dataclass(eq=False)
class _Place:
    """Buffers with one address. Sets of buffers are the bits of an integer."""

    buffers: list[Buffer]
    members: int
    conflicts: int
    size: int

    def absorbs(self, other: "_Place") -> bool:
        """Take in `other`, unless the two conflict."""
        if self.members & other.conflicts or self.conflicts & other.members:
            return False
        self.buffers += other.buffers
        self.members |= other.members
        self.conflicts |= other.conflicts
        self.size = max(self.size, other.size)
        return True


def allocate(statements: list[Statement]) -> int:
    """Set the addresses, and return the size of the workspace in bytes."""
    analysis = _Liveness()
    analysis.before(statements, 0, 0, depth=0)
    places = analysis.places
    for _, target, source in sorted(analysis.copies, key=lambda copy: copy[0], reverse=True):
        kept, other = places[target], places[source]
        if kept is not other and kept.absorbs(other):
            places.update(dict.fromkeys(other.buffers, kept))
    for statement in statements:
        if isinstance(statement, Assign):
            _move_to_output(statement, places)
    left = dict.fromkeys(place for buffer, place in places.items() if buffer.in_workspace)
    shared: list[_Place] = []
    for place in sorted(left, key=lambda place: -place.size):
        if not any(larger.absorbs(place) for larger in reversed(shared)):
            shared.append(place)
    address = 0
    for place in reversed(shared):
        for buffer in place.buffers:
            buffer.address = address
        address += -(-place.size // _ALIGNMENT) * _ALIGNMENT
    return address


def _move_to_output(assign: Assign, places: dict[Buffer, _Place]) -> None:
    """If `assign` copies a large array to an output, let that be made there in the first place."""
    output, value = assign.target.buffer, assign.value
    if not (output and output.operand is not None and isinstance(value, Access)):
        return
    if is_copy(assign) and value.buffer and value.buffer.in_workspace:
        buffers = places[value.buffer].buffers
        if all(buffer.capacity == output.capacity >= _LEAST_IN_OUTPUT for buffer in buffers):
            for buffer in buffers:
                buffer.operand = output.operand


def is_copy(assign: Assign) -> bool:
    """Whether it would do nothing if its two buffers had one address."""
    return isinstance(assign.value, Access) and _is_in_step(assign, assign.value)


def _is_in_step(assign: Assign, access: Access) -> bool:
    """Whether each entry is read just where it is written."""
    source, target = access.buffer, assign.target.buffer
    is_alike = source is not None and target is not None and source.dtype == target.dtype
    return assign.is_whole and is_alike and access[1:] == assign.target[1:]


class _Liveness:
    """Which buffers are live, that is still to be read, found by walking backwards."""

    def __init__(self) -> None:
        self.places: dict[Buffer, _Place] = {}
        self.copies: list[tuple[tuple[int, int], Buffer, Buffer]] = []  # With how much each costs.
        self._entering: dict[int, int] = {}  # What is live on entering each loop, for its own sake.

    def bit(self, access: Access) -> int:
        buffer = access.buffer
        if buffer is None or not buffer.in_workspace:
            return 0
        if buffer not in self.places:
            size = buffer.capacity * buffer.dtype.itemsize
            self.places[buffer] = _Place([buffer], 1 << len(self.places), 0, size)
        return self.places[buffer].members

    def read_by(self, expression: Expression | None) -> int:
        bits = 0
        for access in accesses(expression):
            bits |= self.bit(access)
        return bits

    def before(self, block: list[Statement], live: int, after_loop: int, depth: int | None) -> int:
        """What is live before `block`, given what is after it. No `depth` records no conflict."""
        for statement in reversed(block):
            if isinstance(statement, Assign):
                live = self.before_assign(statement, live, depth)
            elif isinstance(statement, Fused):
                live = self.before_fused(statement.assigns, live, depth)
            elif isinstance(statement, Call):
                for arg in statement.args:
                    live |= self.read_by(arg)
                for number in statement.written if depth is not None else ():
                    self.conflict(statement.args[number], live)
            elif isinstance(statement, Exit):
                live |= after_loop | self.read_by(statement.going)
            elif isinstance(statement, Loop):
                if id(statement) not in self._entering:
                    self._entering[id(statement)] = self.before(statement.body, 0, 0, None)
                after, live = live, live | self._entering[id(statement)]
                if depth is not None:
                    self.before(statement.body, live, after, depth + 1)
            else:
                after, live = live, self.read_by(statement.number)
                for branch in statement.branches:
                    live |= self.before(branch, after, after_loop, depth)
        return live

    def before_assign(self, assign: Assign, live: int, depth: int | None) -> int:
        target, value = assign.target, assign.value
        written, read, in_the_way = self.bit(target), 0, live
        for access in (*accesses(value), *accesses(target.shift)):
            read |= (bit := self.bit(access))
            if not _is_in_step(assign, access):
                in_the_way |= bit
        if written and depth is not None:
            if read and isinstance(value, Access) and is_copy(assign):
                assert target.buffer and value.buffer
                in_the_way &= ~read
                self.copies.append(((depth, target.buffer.capacity), target.buffer, value.buffer))
            self.conflict(target, in_the_way)
        return (live & ~written if assign.is_first else live | written) | read

    def before_fused(self, assigns: list[Assign], live: int, depth: int | None) -> int:
        """They take turns, so each is in the way of all that the others use at another entry."""
        used = [item for one in assigns for item in (one.target, *accesses(one.value))]
        for assign in reversed(assigns):
            live = self.before_assign(assign, live, depth)
            if self.bit(assign.target) and depth is not None:
                for access in used:
                    self.conflict(
                        assign.target, self.bit(access) * (not _is_in_step(assign, access))
                    )
        return live

    def conflict(self, written: Access | Expression, others: int) -> None:
        assert isinstance(written, Access) and written.buffer
        place = self.places[written.buffer]
        place.conflicts |= others & ~place.members
