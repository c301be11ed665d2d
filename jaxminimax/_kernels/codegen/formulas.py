"""The instructions that read, compute and write one vector."""

from typing import Any, NamedTuple

import numpy as np

from jaxminimax._kernels.codegen import libraries
from jaxminimax._kernels.codegen.arithmetic import cast, compute, converted, from_library
from jaxminimax._kernels.codegen.forwarding import Contents, Span
from jaxminimax._kernels.codegen.instructions import Value, Writer, constant, type_of, vector_of
from jaxminimax._kernels.codegen.loops import Axis, is_contiguous, moves
from jaxminimax._kernels.codegen.statements import (
    Access,
    Buffer,
    Constant,
    Expression,
)
from jaxminimax._kernels.graph import BOOL, INDEX

_HARMLESS = 0.5  # An argument for which the C library's functions take no slow path.
# Bytes that arrive within the memory's latency, and entries of an array that the cache may lose.
_AHEAD, _LEAST_PREFETCHED = 2048, 2**15


class Point(NamedTuple):
    """Where the loops stand."""

    known: dict[int, Value]  # The parts of the formula that were computed outside them, by `id`.
    counters: tuple[tuple[int, int | str], ...] = ()  # For an axis, a number or a register.
    vector: Axis | None = None
    width: int = 1
    valid: int = 1  # The lanes beyond this many are known to be past the end.
    is_exact: bool = False
    start: int | str | None = None  # Of the vector, if others may be past the end too.


class Memory:
    """Reads and writes of buffers, and formulas over them."""

    def __init__(self, writer: Writer, prefetches: bool) -> None:
        self.writer, self.prefetches = writer, prefetches
        self.registers: dict[Buffer, Value] = {}
        self.variables: dict[Buffer, str] = {}
        self.contents = Contents()

    def value(self, expression: Expression, point: Point) -> Value:
        """A vector, or a scalar if it is the same in all lanes."""
        if found := point.known.get(id(expression)):
            return self.unpacked(found, expression.dtype)
        if isinstance(expression, Access):
            return self.load(expression, point)
        if isinstance(expression, Constant):
            return constant(*expression)
        args = [self.value(arg, point) for arg in expression.args]
        width = max(arg.width for arg in args)
        args = [
            x
            if x.width == width
            else self.unpacked(self.spread(x, width, expression.dtype), x.dtype)
            for x in args
        ]
        if expression.name not in libraries.MATH:
            return compute(self.writer, expression.name, expression.dtype, *args)
        if point.start is not None:
            args = [self.masked(arg, _HARMLESS, point) if arg.width > 1 else arg for arg in args]
        return from_library(self.writer, expression.name, args, min(point.valid, args[0].width))

    def spread(self, x: Value, width: int, beside: np.dtype) -> Value:
        """`x` as a vector. Flags are packed, in lanes as wide as those that they stand `beside`."""
        if x.dtype == BOOL and x.text.startswith("%"):
            x = self.packed(x, np.dtype(np.int64) if beside.itemsize == 8 else INDEX)
        return self.writer.splat(x, width)

    def packed(self, x: Value, dtype: np.dtype) -> Value:
        """Flags as integers: all ones if those are signed, which is what a processor selects by."""
        if x.dtype == dtype:
            return x
        return cast(self.writer, "sext" if dtype.kind == "i" else "zext", x, dtype)

    def unpacked(self, x: Value, dtype: np.dtype) -> Value:
        if x.dtype == dtype:
            return x
        zero = constant(0, x.dtype, x.width)
        return compute(self.writer, "lt" if x.dtype.kind == "i" else "ne", BOOL, x, zero)

    def masked(self, x: Value, filler: Any, point: Point) -> Value:
        """`x`, with `filler` in the lanes that are past the end."""
        writer, width = self.writer, point.width
        x, others = writer.splat(x, width), constant(filler, x.dtype, width)
        if point.start is None:
            kept = [lane + width * (lane >= point.valid) for lane in range(width)]
            return writer.lanes(x, kept, others)
        assert point.vector
        kind = np.dtype(np.int64 if x.dtype.itemsize == 8 else np.int32)
        start = converted(writer, Value(str(point.start), np.dtype(np.int64)), kind)
        limits = vector_of([point.vector.length - lane for lane in range(width)], kind)
        inside = compute(writer, "lt", BOOL, writer.splat(start, width), limits)
        return compute(writer, "select", x.dtype, inside, x, others)

    def load(self, access: Access, point: Point) -> Value:
        buffer, writer, vector = access.buffer, self.writer, point.vector
        if buffer is None:
            return self.position(access, point)
        if buffer.in_register:
            return self.registers[buffer]
        if vector is None or not moves(access, vector):
            return self.unpacked(self.read(access, point, 1), access.dtype)
        if is_contiguous(access, vector):
            count = point.valid if point.is_exact else point.width
            self.prefetch(access, point)
            found = self.read(access, point, count)
            found = writer.lanes(found, [min(lane, count) for lane in range(point.width)])
            return self.unpacked(found, access.dtype)
        shifts = access.shift and self.value(access.shift, point)
        stride, entries = access.strides[vector.number], []
        for lane in range(point.valid):
            own = access._replace(offset=access.offset + lane * stride, shift=None)
            entries.append(self.read(own, point, 1, shifts and writer.lanes(shifts, [lane])))
        return self.unpacked(writer.from_lanes(entries, point.width), access.dtype)

    def position(self, access: Access, point: Point) -> Value:
        """The index that `access` stands for."""
        writer, offset, terms = self.writer, access.offset, []
        for axis, counter in point.counters:
            if isinstance(counter, int):
                offset += counter * access.strides[axis]
            elif stride := access.strides[axis]:
                term = converted(writer, Value(counter, np.dtype(np.int64)), INDEX)
                terms.append(compute(writer, "mul", INDEX, term, constant(stride, INDEX)))
        if access.shift:
            terms.append(self.value(access.shift, point))
        stride = access.strides[point.vector.number] if point.vector else 0
        found = constant(offset, INDEX)
        if stride:
            found = vector_of([offset + lane * stride for lane in range(point.width)], INDEX)
        for term in terms:
            width = max(found.width, term.width)
            found = compute(
                writer, "add", INDEX, writer.splat(found, width), writer.splat(term, width)
            )
        return found

    def address(self, access: Access, point: Point, shift: Value | None = None) -> str:
        assert access.buffer
        buffer, pure, size = access.buffer, self.writer.pure, access.buffer.dtype.itemsize
        if buffer.is_scalar:
            return self.variables.setdefault(buffer, f"%s{len(self.variables)}")
        found = "%work" if buffer.operand is None else f"%operand{buffer.operand}"
        offset = size * access.offset + max(buffer.address, 0)
        for axis, counter in point.counters:
            if isinstance(counter, int):
                offset += size * counter * access.strides[axis]
            elif stride := size * access.strides[axis]:
                counter = counter if stride > 0 else pure(f"sub i64 0, {counter}")
                found = pure(f"getelementptr [{abs(stride)} x i8], ptr {found}, i64 {counter}")
        if shift := shift or (access.shift and self.value(access.shift, point)):
            found = pure(f"getelementptr [{size} x i8], ptr {found}, {shift}")
        return pure(f"getelementptr i8, ptr {found}, i64 {offset}") if offset else found

    def read(self, access: Access, point: Point, width: int, shift: Value | None = None) -> Value:
        assert access.buffer
        dtype, span = access.buffer.dtype, None if shift else _span(access, point, width)
        found = span and self.contents.get(span)
        if not (found and found.dtype == dtype):
            where = f"ptr {self.address(access, point, shift)}, align {dtype.itemsize}"
            found = Value(self.writer.emit(f"load {type_of(dtype, width)}, {where}"), dtype, width)
        if span:
            self.contents.keep(span, found)
        return found

    def store(self, access: Access, x: Value, point: Point) -> None:
        assert access.buffer
        buffer, dtype = access.buffer, access.buffer.dtype
        if buffer.in_register:
            self.registers[buffer] = x
            return
        self.prefetch(access, point)
        x = self.packed(x, dtype)
        x = self.writer.lanes(x, range(point.valid if point.is_exact else point.width))
        self.writer.lines.append(
            f"store {x}, ptr {self.address(access, point)}, align {dtype.itemsize}"
        )
        if not buffer.is_scalar:
            span = _span(access, point, x.width)
            self.contents.forget(span or Span.of(buffer, 0, buffer.capacity))
            if span:
                self.contents.keep(span, x)

    def prefetch(self, access: Access, point: Point) -> None:
        """Bring what a loop over vectors will need later into all caches. This cannot fault."""
        assert access.buffer
        if self.prefetches and point.width > 1 and access.buffer.capacity >= _LEAST_PREFETCHED:
            writer, here = self.writer, self.address(access, point)
            writer.declared["llvm.prefetch"] = "declare void @llvm.prefetch.p0(ptr, i32, i32, i32)"
            later = writer.pure(f"getelementptr i8, ptr {here}, i64 {_AHEAD}")
            writer.lines.append(f"call void @llvm.prefetch.p0(ptr {later}, i32 0, i32 3, i32 1)")


def _span(access: Access, point: Point, width: int) -> Span | None:
    """None inside a loop, and for a place that is computed."""
    assert access.buffer
    first = access.offset
    for axis, counter in point.counters:
        if isinstance(counter, str):
            return None
        first += counter * access.strides[axis]
    return None if access.shift or access.buffer.is_scalar else Span.of(access.buffer, first, width)
