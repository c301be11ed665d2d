"""The text of a function in LLVM's assembly language, an instruction at a time."""

import struct
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np


class Value(NamedTuple):
    text: str
    dtype: np.dtype
    width: int = 1  # More than one makes it a vector.

    @property
    def type(self) -> str:
        return type_of(self.dtype, self.width)

    def __str__(self) -> str:
        return f"{type_of(self.dtype, self.width)} {self.text}"


@cache
def type_of(dtype: np.dtype, width: int = 1) -> str:
    if width > 1:
        return f"<{width} x {type_of(dtype)}>"
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    return "i1" if dtype.kind == "b" else f"i{8 * dtype.itemsize}"


def constant(value: Any, dtype: np.dtype, width: int = 1) -> Value:
    if dtype.kind == "f":
        text = "0x" + struct.pack(">d", dtype.type(value)).hex()
    else:
        text = str(int(bool(value)) if dtype.kind == "b" else int(value))
    return Value(text if width == 1 else f"splat ({type_of(dtype)} {text})", dtype, width)


def vector_of(values: Sequence[int], dtype: np.dtype) -> Value:
    entries = ", ".join(f"{type_of(dtype)} {int(value)}" for value in values)
    return Value(f"<{entries}>", dtype, len(values))


class Writer:
    def __init__(self) -> None:
        self.lines: list[str] = []
        self.label = "entry"
        self.declared: dict[str, str] = {}  # What the function refers to, by its name.
        self._count = 0
        self._known: dict[str, str] = {}  # The results of this block that can be used again.

    def name(self) -> str:
        self._count += 1
        return f"v{self._count}"

    def emit(self, instruction: str) -> str:
        name = "%" + self.name()
        self.lines.append(f"{name} = {instruction}")
        return name

    def pure(self, instruction: str) -> str:
        """The result of an instruction that reads no memory."""
        if instruction not in self._known:
            self._known[instruction] = self.emit(instruction)
        return self._known[instruction]

    def begin(self, label: str) -> None:
        self.lines.append(f"{label}:")
        self.label, self._known = label, {}

    def jump(self, label: str) -> None:
        self.lines.append(f"br label %{label}")

    def call(self, name: str, like: Value, *args: Value, flags: str = "") -> Value:
        """A function that reads no memory, with a result of the type of `like`."""
        if name not in self.declared:
            types = ", ".join(arg.type for arg in args)
            self.declared[name] = f"declare {like.type} @{name}({types}) nounwind memory(none)"
        text = self.pure(f"call {flags}{like.type} @{name}({', '.join(map(str, args))})")
        return Value(text, like.dtype, like.width)

    def intrinsic(self, name: str, *args: Value) -> Value:
        return self.call(f"llvm.{name}.{suffix(args[0])}", args[0], *args)

    def splat(self, x: Value, width: int) -> Value:
        if x.width == width:
            return x
        if not x.text.startswith("%"):
            return Value(f"splat ({x})", x.dtype, width)
        kind = type_of(x.dtype, width)
        first = self.pure(f"insertelement {kind} poison, {x}, i32 0")
        mask = f"<{width} x i32> zeroinitializer"
        return Value(
            self.pure(f"shufflevector {kind} {first}, {kind} poison, {mask}"), x.dtype, width
        )

    def lanes(self, x: Value, chosen: Sequence[int], other: Value | None = None) -> Value:
        """The `chosen` entries of `x` followed by `other`, which is by default all zeros."""
        if x.width == 1:
            return self.splat(x, len(chosen))
        if len(chosen) == 1:
            return Value(self.pure(f"extractelement {x}, i32 {chosen[0]}"), x.dtype)
        if list(chosen) == list(range(x.width)):
            return x
        second, mask = other or f"{x.type} zeroinitializer", vector_of(chosen, np.dtype(np.int32))
        return Value(self.pure(f"shufflevector {x}, {second}, {mask}"), x.dtype, len(chosen))

    def from_lanes(self, entries: Sequence[Value], width: int) -> Value:
        """A vector that begins with these `entries`, and goes on with zeros."""
        found = Value("zeroinitializer", entries[0].dtype, width)
        for lane, item in enumerate(entries):
            found = found._replace(text=self.pure(f"insertelement {found}, {item}, i32 {lane}"))
        return found

    def repeat(
        self, stop: int, step: int, body: Callable[[str, list], list], totals: list[Value | None]
    ) -> list:
        """`totals = body(i, totals)` for `i` from zero to `stop`, at least once."""
        before, head, after = self.label, self.name(), self.name()
        self.jump(head)
        self.begin(head)
        i, place = f"%{head}.i", len(self.lines)
        self.lines.append("")
        carried = [x and x._replace(text=f"%{head}.total{k}") for k, x in enumerate(totals)]
        lasts = body(i, carried)
        following = self.emit(f"add nuw nsw i64 {i}, {step}")
        phis = f"{i} = phi i64 [0, %{before}], [{following}, %{self.label}]"
        for first, total, last in zip(totals, carried, lasts, strict=True):
            if first and total:
                sources = f"[{first.text}, %{before}], [{last.text}, %{self.label}]"
                phis += f"\n{total.text} = phi {total.type} {sources}"
        self.lines[place] = phis
        going = self.emit(f"icmp ne i64 {following}, {stop}")
        self.lines.append(f"br i1 {going}, label %{head}, label %{after}")
        self.begin(after)
        return lasts


def suffix(x: Value) -> str:
    """The type of `x`, as the names of intrinsics spell it."""
    entry = f"f{8 * x.dtype.itemsize}" if x.dtype.kind == "f" else type_of(x.dtype)
    return entry if x.width == 1 else f"v{x.width}{entry}"
