"""Join the loops over long vectors of one length, so that their operands are read once.

An assignment moves up into an earlier loop with which it shares an array, if it depends on nothing
in between. An array that no other statement reads then stays in registers.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import groupby

from jaxminimax._kernels.codegen.allocation import is_copy
from jaxminimax._kernels.codegen.statements import (
    Access,
    Assign,
    Buffer,
    Call,
    Exit,
    Fused,
    Loop,
    Statement,
    Switch,
    accesses,
)

_SHORTEST = 64  # A shorter loop may be spelled out, and then keeps its values in registers anyway.
_MOST_JOINED = 16  # More would run out of registers, and of streams that the processor prefetches.


def fused(statements: list[Statement]) -> list[Statement]:
    return _in_block(statements, Counter(item.buffer for item in _all_accesses(statements)))


def _in_block(block: list[Statement], uses: Counter) -> list[Statement]:
    found: list[Statement] = []
    for _, run in groupby(block, lambda statement: isinstance(statement, Assign)):
        assigns = []
        for statement in run:
            if isinstance(statement, Assign):
                assigns.append(statement)
            elif isinstance(statement, Loop):
                found.append(Loop(_in_block(statement.body, uses)))
            elif isinstance(statement, Switch):
                branches = [_in_block(branch, uses) for branch in statement.branches]
                found.append(Switch(statement.number, branches))
            else:
                found.append(statement)
        found += _joined(assigns, uses) if sum(map(_may_join, assigns)) > 1 else assigns
    return found


@dataclass
class _Slot:
    """The assignments of one loop, and those of scalars that follow it."""

    assigns: list[Assign]
    scalars: list[Assign] = field(default_factory=list)

    def takes(self, assign: Assign) -> bool:
        """Whether they share an array, and meet on any that is written only entry by entry."""
        first = self.assigns[0]
        if first.shape != assign.shape or len(self.assigns) == _MOST_JOINED or not _may_join(first):
            return False
        written = {item.target.buffer for item in (*self.assigns, assign)}
        shared = [
            (ours, theirs)
            for ours in _all_accesses(self.assigns)
            for theirs in _all_accesses([assign])
            if ours.buffer and ours.buffer is theirs.buffer
        ]
        meet = all(a == b and _is_plain(a) for a, b in shared if a.buffer in written)
        return meet and any(_is_plain(a) for a, _ in shared)


def _joined(assigns: list[Assign], uses: Counter) -> Iterator[Statement]:
    slots: list[_Slot] = []
    # When each buffer was last written, and last used. Slot `k` runs at `2 k`, then its scalars.
    written: dict[Buffer | None, int] = {}
    used: dict[Buffer | None, int] = {}
    for assign in assigns:
        target, buffers = assign.target.buffer, [item.buffer for item in _all_accesses([assign])]
        last = max(used.get(target, 0), *(written.get(buffer, 0) for buffer in buffers))
        later = range((last + 1) // 2, len(slots)) if _may_join(assign) else ()
        if slots and target and target.is_scalar and not assign.reduction:
            slots[last // 2].scalars.append(assign)
            time = last | 1
        elif (place := next((k for k in later if slots[k].takes(assign)), None)) is not None:
            slots[place].assigns.append(assign)
            time = 2 * place
        else:
            slots.append(_Slot([assign]))
            time = 2 * len(slots) - 2
        written[target] = time
        used |= {buffer: max(used.get(buffer, 0), time) for buffer in buffers}
    for slot in slots:
        yield _loop_of(slot.assigns, uses) if len(slot.assigns) > 1 else slot.assigns[0]
        yield from slot.scalars


def _loop_of(assigns: list[Assign], uses: Counter) -> Fused:
    own = Counter(item.buffer for item in _all_accesses(assigns))
    for assign in assigns:
        buffer = assign.target.buffer
        if buffer and buffer.in_workspace and not buffer.varies and own[buffer] == uses[buffer]:
            buffer.is_local = True
    return Fused(assigns)


def _may_join(assign: Assign) -> bool:
    """A copy is left alone, since `allocation` may remove it."""
    is_long = len(assign.shape) == 1 and assign.shape[0] >= _SHORTEST
    is_vector = assign.reduction is not None or _is_plain(assign.target)
    return is_long and is_vector and assign.value is not None and not is_copy(assign)


def _is_plain(access: Access) -> bool:
    return access.strides == (1,) and access.shift is None


def _all_accesses(statements: list) -> Iterator[Access]:
    for statement in statements:
        if isinstance(statement, Assign):
            yield from accesses(statement.target)
            yield from accesses(statement.value)
        elif isinstance(statement, Call):
            yield from (item for arg in statement.args for item in accesses(arg))
        elif isinstance(statement, Exit):
            yield from accesses(statement.going)
        elif isinstance(statement, Loop):
            yield from _all_accesses(statement.body)
        else:
            yield from accesses(statement.number)
            yield from _all_accesses([item for branch in statement.branches for item in branch])
