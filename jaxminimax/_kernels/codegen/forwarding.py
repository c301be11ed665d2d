"""What memory is known to hold, so that a value just written or read need not be loaded."""

from typing import NamedTuple

from jaxminimax._kernels.codegen.instructions import Value
from jaxminimax._kernels.codegen.statements import Buffer

_MOST_KEPT = 32  # Values. More would only be spilled from their registers.


class Span(NamedTuple):
    """Bytes of an operand or, with None for that, of the workspace."""

    operand: int | None
    start: int
    stop: int

    @classmethod
    def of(cls, buffer: Buffer, first: int, count: int) -> "Span":
        start = max(buffer.address, 0) + first * buffer.dtype.itemsize
        return cls(buffer.operand, start, start + count * buffer.dtype.itemsize)


class Contents:
    """It holds along one path of the program, so a loop, a branch or a call must `clear` it."""

    def __init__(self) -> None:
        self._values: dict[Span, Value] = {}

    def get(self, span: Span) -> Value | None:
        return self._values.get(span)

    def keep(self, span: Span, value: Value) -> None:
        self._values.pop(span, None)
        self._values[span] = value
        if len(self._values) > _MOST_KEPT:
            del self._values[next(iter(self._values))]

    def forget(self, written: Span) -> None:
        operand, start, stop = written
        self._values = {
            span: value
            for span, value in self._values.items()
            if span.stop <= start or span.start >= stop or span.operand != operand
        }

    def clear(self) -> None:
        self._values.clear()
