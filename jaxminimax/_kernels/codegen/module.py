"""A whole kernel in LLVM's assembly language, as a handler of XLA's foreign function interface.

The handler's layouts are those of `xla/ffi/api/c_api.h`, which XLA keeps stable within a major
version. The workspace is one more result of the call, so each call has its own.
"""

import sys
from collections.abc import Sequence
from typing import NamedTuple

from jaxminimax._kernels.codegen.allocation import allocate, is_copy
from jaxminimax._kernels.codegen.assignment import write_assignment, write_fused
from jaxminimax._kernels.codegen.formulas import Memory, Point
from jaxminimax._kernels.codegen.fusion import fused
from jaxminimax._kernels.codegen.instructions import Writer, constant, type_of
from jaxminimax._kernels.codegen.loops import fused_plans, plan
from jaxminimax._kernels.codegen.schedule import schedule
from jaxminimax._kernels.codegen.statements import (
    Access,
    Assign,
    Call,
    Exit,
    Fused,
    Loop,
    Statement,
)
from jaxminimax._kernels.graph import Graph, Node

# On registering a handler, XLA calls it once with an extension of type 1, to learn its version.
_HANDLER = """
%List = type {{ i64, ptr, i64, ptr, ptr }}
%Frame = type {{ i64, ptr, ptr, ptr, i32, %List, %List }}
%Buffer = type {{ i64, ptr, i32, ptr }}
%Extension = type {{ i64, i32, ptr, ptr }}
%Metadata = type {{ i64, {{ i64, ptr, i32, i32 }}, i32 }}

define ptr @handler(ptr %frame) nounwind {{
  %extension.at = getelementptr %Frame, ptr %frame, i32 0, i32 1
  %extension = load ptr, ptr %extension.at
  %is_plain = icmp eq ptr %extension, null
  br i1 %is_plain, label %run, label %extended
extended:
  %type.at = getelementptr %Extension, ptr %extension, i32 0, i32 1
  %type = load i32, ptr %type.at
  %is_query = icmp eq i32 %type, 1
  br i1 %is_query, label %answer, label %run
answer:
  %metadata.at = getelementptr %Extension, ptr %extension, i32 0, i32 3
  %metadata = load ptr, ptr %metadata.at
  %version.at = getelementptr %Metadata, ptr %metadata, i32 0, i32 1
  store {{ i64, ptr, i32, i32 }} {{ i64 24, ptr null, i32 {major}, i32 {minor} }}, ptr %version.at
  %traits.at = getelementptr %Metadata, ptr %metadata, i32 0, i32 2
  store i32 0, ptr %traits.at
  ret ptr null
run:
  %inputs.at = getelementptr %Frame, ptr %frame, i32 0, i32 5, i32 4
  %inputs = load ptr, ptr %inputs.at
  %outputs.at = getelementptr %Frame, ptr %frame, i32 0, i32 6, i32 4
  %outputs = load ptr, ptr %outputs.at
  call void @kernel(ptr %inputs, ptr %outputs)
  ret ptr null
}}
"""
_OPERAND = """{name}.item = getelementptr ptr, ptr %{among}, i64 {number}
{name}.buffer = load ptr, ptr {name}.item
{name}.at = getelementptr %Buffer, ptr {name}.buffer, i32 0, i32 3
{name} = load ptr, ptr {name}.at"""


_CACHE = 2**25  # Bytes. Loops over a larger workspace wait for memory, unless they ask ahead.
# Above this many bytes, glibc maps a workspace afresh for each call, and faults on its small pages
# take a fifth of a solve. Linux gives huge pages if asked, as by NumPy. A refusal does no harm.
_LARGEST_REUSED, _PAGE, _MADV_HUGEPAGE = 2**25, 2**16, 14
_HUGE_PAGES = """%pages.after = getelementptr i8, ptr %work, i64 {page}
%pages = call ptr @llvm.ptrmask.p0.i64(ptr %pages.after, i64 -{page})
call i32 @madvise(ptr %pages, i64 {size}, i32 {advice})"""
_HUGE_PAGES_NEED = {
    "llvm.ptrmask": "declare ptr @llvm.ptrmask.p0.i64(ptr, i64)",
    "madvise": "declare i32 @madvise(ptr, i64, i32) nounwind",
}


class Module(NamedTuple):
    text: str
    symbols: list[str]  # Of the libraries' routines that it calls.
    workspace: int  # Bytes.


def module_of(graph: Graph, outputs: Sequence[Node], version: tuple[int, int]) -> Module:
    statements = fused(schedule(graph, outputs))
    size = allocate(statements)
    function = _Function(prefetches=size > _CACHE)
    if sys.platform == "linux" and size > _LARGEST_REUSED:
        function.ask_for_huge_pages(size)
    function.block(statements, "")
    writer, inputs = function.writer, len(graph.inputs)
    operands = [(f"%operand{k}", "inputs", k) for k in range(inputs)]
    operands += [(f"%operand{inputs + k}", "outputs", k) for k in range(len(outputs))]
    operands.append(("%work", "outputs", len(outputs)))
    lines = [
        _HANDLER.format(major=version[0], minor=version[1]),
        *writer.declared.values(),
        "define internal void @kernel(ptr %inputs, ptr %outputs) noinline nounwind {\nentry:",
        *(f"{name} = alloca {type_of(x.dtype)}" for x, name in function.memory.variables.items()),
        *(_OPERAND.format(name=name, among=among, number=k) for name, among, k in operands),
        *writer.lines,
        "ret void\n}",
    ]
    symbols = [name for name in writer.declared if not name.startswith(("llvm.", "constant."))]
    return Module("\n".join(lines), symbols, size + function.reach)


class _Function:
    def __init__(self, prefetches: bool) -> None:
        self.writer = Writer()
        self.memory = Memory(self.writer, prefetches)
        self.reach = 1  # How many bytes beyond the last buffer may be read.

    def ask_for_huge_pages(self, size: int) -> None:
        """For the whole pages inside a workspace of this `size`."""
        inside = (size // _PAGE - 1) * _PAGE
        self.writer.lines.append(_HUGE_PAGES.format(page=_PAGE, size=inside, advice=_MADV_HUGEPAGE))
        self.writer.declared |= _HUGE_PAGES_NEED

    def block(self, statements: list[Statement], after_loop: str) -> None:
        writer, memory = self.writer, self.memory
        for statement in statements:
            if isinstance(statement, Assign):
                self.assign(statement)
            elif isinstance(statement, Fused):
                plans = fused_plans(statement.assigns)
                self.reach = max(self.reach, *(one.reach for one in plans))
                write_fused(memory, statement.assigns, plans)
            elif isinstance(statement, Call):
                self.call(statement)
                memory.contents.clear()
            elif isinstance(statement, Exit):
                going, rest = memory.value(statement.going, Point({})), writer.name()
                writer.lines.append(f"br {going}, label %{rest}, label %{after_loop}")
                writer.begin(rest)
            elif isinstance(statement, Loop):
                head, after = writer.name(), writer.name()
                writer.jump(head)
                self.labelled(head, statement.body, head, after)
                writer.begin(after)
            else:
                index, after = memory.value(statement.number, Point({})), writer.name()
                labels = [writer.name() for _ in statement.branches]
                cases = (f"{index.type} {k}, label %{label}" for k, label in enumerate(labels[:-1]))
                writer.lines.append(f"switch {index}, label %{labels[-1]} [{' '.join(cases)}]")
                for label, branch in zip(labels, statement.branches, strict=True):
                    self.labelled(label, branch, after, after_loop)
                writer.begin(after)

    def labelled(self, label: str, statements: list[Statement], then: str, after_loop: str) -> None:
        self.writer.begin(label)
        self.memory.contents.clear()
        self.block(statements, after_loop)
        self.memory.contents.clear()
        self.writer.jump(then)

    def assign(self, assign: Assign) -> None:
        target, value = assign.target.buffer, assign.value
        assert target
        if value is None:
            return
        source = value.buffer if isinstance(value, Access) and is_copy(assign) else None
        if source and not source.is_scalar and source.location == target.location:
            return
        loops = plan(assign)
        self.reach = max(self.reach, loops.reach)
        write_assignment(self.memory, assign, loops)

    def call(self, call: Call) -> None:
        writer, addresses = self.writer, []
        for arg in call.args:
            if isinstance(arg, Access):
                addresses.append(self.memory.address(arg, Point({})))
            else:
                number = constant(*arg)
                name = f"constant.{number.type}.{number.text}"
                writer.declared[name] = f"@{name} = private constant {number}"
                addresses.append(f"@{name}")
        name = f"scipy.{call.name}"
        writer.declared[name] = (
            f"declare void @{name}({', '.join(['ptr'] * len(addresses))}) nounwind"
        )
        writer.lines.append(f"call void @{name}({', '.join(f'ptr {a}' for a in addresses)})")
