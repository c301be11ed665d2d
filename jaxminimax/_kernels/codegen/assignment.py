"""The loops of one assignment, with the instructions inside them."""

import math
from collections.abc import Callable
from typing import Any

from jaxminimax._kernels.arrays import neutral
from jaxminimax._kernels.codegen.arithmetic import compute, reduced
from jaxminimax._kernels.codegen.formulas import Memory, Point
from jaxminimax._kernels.codegen.instructions import Value, constant
from jaxminimax._kernels.codegen.layout import vector_width
from jaxminimax._kernels.codegen.loops import Axis, Plan, chunks, moves, vectors
from jaxminimax._kernels.codegen.statements import Assign, Constant, Expression, Formula, accesses

_MOST_UNROLLED = 100  # Instructions. So few compile about as fast as a loop does.


def write_assignment(memory: Memory, assign: Assign, plan: Plan) -> None:
    nest = _Nest(memory, assign, plan)
    nest.loops([axis for axis in plan.axes if not axis.is_reduced], nest.write, Point({}), None)


def write_fused(memory: Memory, assigns: list[Assign], plans: list[Plan]) -> None:
    """The `plans` have one axis, and agree on how it ends."""
    nests = [_Nest(memory, assign, plan) for assign, plan in zip(assigns, plans, strict=True)]
    points = [nest.hoisted(nest.plan.axes, Point({})) for nest in nests]
    step, stop, rest = chunks(plans[0].axes[0], plans[0].is_exact)

    def turn(i: int | str, totals: list) -> list:
        return [
            (nest.accumulate if total else nest.write)(
                nest.along(nest.plan.axes[0], i, point), total
            )
            for nest, point, total in zip(nests, points, totals, strict=True)
        ]

    firsts = [constant(x.neutral, x.value.dtype, step) if x.reduction else None for x in nests]
    totals = memory.writer.repeat(stop, step, turn, firsts)
    for nest, total in zip(nests, turn(stop, totals) if rest else totals, strict=True):
        if nest.reduction:
            memory.store(nest.target, reduced(memory.writer, nest.reduction, total), Point({}))


class _Nest:
    def __init__(self, memory: Memory, assign: Assign, plan: Plan) -> None:
        assert assign.value is not None
        self.memory, self.writer, self.plan = memory, memory.writer, plan
        self.target, self.value, self.reduction = assign.target, assign.value, assign.reduction
        self.each = 1 + 2 * sum(1 for _ in accesses(self.value))
        self.width = vector_width(plan.vector.length) if plan.vector else 1

    def loops(self, axes: list[Axis], body: Callable, point: Point, total: Value | None) -> Any:
        """`total = body(point, total)` at each point of these `axes`."""
        if not axes:
            return body(point, total)
        axis, is_exact = axes[0], self.plan.is_exact
        step, stop, rest = (
            chunks(axis, is_exact) if axis is self.plan.vector else (1, axis.length, 0)
        )
        inner = self.plan.axes[self.plan.axes.index(axis) :]
        if axis.length > step:
            point = self.hoisted(inner, point)

        def turn(i: int | str, total: Value | None) -> Any:
            return self.loops(axes[1:], body, self.along(axis, i, point), total)

        if stop <= step or self.instructions(inner) <= _MOST_UNROLLED:
            for i in range(0, stop, step):
                total = turn(i, total)
        else:
            if axis.is_reduced and total is None:
                total = constant(self.neutral, self.value.dtype, self.width)
            (total,) = self.writer.repeat(stop, step, lambda i, last: [turn(i, *last)], [total])
        return turn(stop, total) if rest else total

    def along(self, axis: Axis, i: int | str, point: Point) -> Point:
        """`point`, with one more loop standing at `i`."""
        counters, is_exact = (*point.counters, (axis.number, i)), self.plan.is_exact
        if axis is not self.plan.vector:
            return point._replace(counters=counters)
        step, stop, _ = chunks(axis, is_exact)
        count = min(step, axis.length - i) if isinstance(i, int) else step
        start = i if isinstance(i, str) and stop > axis.length else None
        return Point(point.known, counters, axis, step, count, is_exact, start)

    def instructions(self, axes: list[Axis]) -> int:
        """About how many loops along these `axes` come to, if they are spelled out."""
        turns = math.prod(vectors(a) if a is self.plan.vector else a.length for a in axes)
        return turns * self.each

    def hoisted(self, axes: list[Axis], point: Point) -> Point:
        """Compute now the parts of the value that loops along `axes` do not change."""
        known, vector = dict(point.known), self.plan.vector

        def is_fixed(item: Expression) -> bool:
            if isinstance(item, Constant) or id(item) in known:
                return True
            parts = item.args if isinstance(item, Formula) else (item.shift,) if item.shift else ()
            fixed = [part for part in parts if is_fixed(part)]
            stays = isinstance(item, Formula) or not (
                item.buffer is self.target.buffer or any(item.strides[a.number] for a in axes)
            )
            if stays and len(fixed) == len(parts):
                return True
            is_wide = isinstance(item, Formula) and vector is not None and moves(item, vector)
            for part in fixed:
                if not isinstance(part, Constant) and id(part) not in known:
                    found = self.memory.value(part, point)
                    known[id(part)] = (
                        self.memory.spread(found, self.width, item.dtype) if is_wide else found
                    )
            return False

        is_fixed(self.value)
        return point._replace(known=known)

    @property
    def neutral(self) -> Any:
        assert self.reduction
        return neutral(self.reduction, self.value.dtype)

    def write(self, point: Point, _: None) -> None:
        if self.reduction is None:
            found = self.memory.value(self.value, point)
        else:
            axes = [axis for axis in self.plan.axes if axis.is_reduced]
            found = self.loops(axes, self.accumulate, point, None)
            found = found if point.vector else reduced(self.writer, self.reduction, found)
        self.memory.store(self.target, found, point)

    def accumulate(self, point: Point, total: Value | None) -> Value:
        writer, value, name = self.writer, self.value, self.reduction
        assert name
        is_short = point.start is not None or point.valid < point.width
        is_masked = is_short and point.vector is not None and point.vector.is_reduced
        is_product = isinstance(value, Formula) and value.name == "mul" and value.dtype.kind == "f"
        if total and name == "add" and is_product and not is_masked:
            assert isinstance(value, Formula)
            factors = (writer.splat(self.memory.value(x, point), point.width) for x in value.args)
            return compute(writer, "fmuladd", value.dtype, *factors, total)
        term = writer.splat(self.memory.value(value, point), point.width)
        term = self.memory.masked(term, self.neutral, point) if is_masked else term
        return compute(writer, name, value.dtype, total, term) if total else term
