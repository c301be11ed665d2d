"""The instructions for each elementwise function, with XLA's results where LLVM's are undefined.

No operations are fused or reordered, so the results are IEEE's. Only the sign of the zero that
`max` and `min` give for two zeros is left open, unless one of them is the constant 0.
"""

import numpy as np

from jaxminimax._kernels.codegen import libraries
from jaxminimax._kernels.codegen.instructions import Value, Writer, constant, suffix, type_of
from jaxminimax._kernels.graph import BOOL

# For floats, signed integers, and others.
_BINARY = {
    "add": ("fadd", "add", "add"),
    "sub": ("fsub", "sub", "sub"),
    "mul": ("fmul", "mul", "mul"),
    "div": ("fdiv", "", ""),
    **{name: ("", name, name) for name in ("and", "or", "xor", "shl", "lshr", "ashr")},
    "eq": ("fcmp oeq", "icmp eq", "icmp eq"),
    "ne": ("fcmp une", "icmp ne", "icmp ne"),
    **{n: (f"fcmp o{n}", f"icmp s{n}", f"icmp u{n}") for n in ("lt", "le", "gt", "ge")},
}
_INTRINSICS = frozenset("sqrt floor ceil round roundeven copysign fmuladd".split())
_FEWEST_IN_VECTOR = 3  # For fewer arguments, scalar calls are quicker.


def compute(writer: Writer, name: str, dtype: np.dtype, *args: Value) -> Value:
    """A function other than those of `libraries.MATH`. All arguments have one width."""
    x, kind = args[0], args[0].dtype.kind
    if name in ("div", "rem") and kind != "f":
        return _divided(writer, name, *args)
    if name in _BINARY:
        instruction = _BINARY[name]["fi".find(kind)]
        return Value(writer.pure(f"{instruction} {x}, {args[1].text}"), dtype, x.width)
    if name == "select":
        return Value(writer.pure(f"select {x}, {args[1]}, {args[2]}"), dtype, x.width)
    if name in _INTRINSICS:
        return writer.intrinsic(name, *args)
    if name in ("max", "min"):
        return _extreme(writer, name, *args)
    if name == "neg":
        instruction = f"fneg {x}" if kind == "f" else f"sub {constant(0, dtype, x.width)}, {x.text}"
        return x._replace(text=writer.pure(instruction))
    if name == "not":
        return compute(writer, "xor", dtype, x, constant(-1, dtype, x.width))
    if name == "abs":
        if kind == "f":
            return writer.intrinsic("fabs", x)
        return _extreme(writer, "max", x, compute(writer, "neg", dtype, x))
    if name == "bitcast":
        return cast(writer, "bitcast", x, dtype)
    assert name == "convert", name
    return converted(writer, x, dtype)


def _divided(writer: Writer, name: str, x: Value, y: Value) -> Value:
    """Of integers. The processor would trap on `x / 0`, and on the least integer over -1."""
    dtype, is_signed = x.dtype, x.dtype.kind == "i"
    zero, one, all_ones = (constant(number, dtype, x.width) for number in (0, 1, -1))
    exceptions = [(zero, all_ones if name == "div" else x)]
    if is_signed:
        exceptions.append((all_ones, compute(writer, "neg", dtype, x) if name == "div" else zero))
    safe = y
    for divisor, _ in exceptions:
        safe = compute(writer, "select", dtype, compute(writer, "eq", BOOL, y, divisor), one, safe)
    found = x._replace(text=writer.pure(f"{'us'[is_signed]}{name} {x}, {safe.text}"))
    for divisor, result in exceptions:
        found = compute(
            writer, "select", dtype, compute(writer, "eq", BOOL, y, divisor), result, found
        )
    return found


def _extreme(writer: Writer, name: str, x: Value, y: Value) -> Value:
    """`x > y ? x : y` is one instruction, and gives `y` if either is NaN."""
    if x.dtype.kind != "f":
        return writer.intrinsic(("s" if x.dtype.kind == "i" else "u") + name, x, y)
    if not y.text.startswith("%"):
        x, y = y, x
    above = "ge" if x == constant(0, x.dtype, x.width) else "gt"  # So that max(-0, 0) is 0.
    is_first = compute(writer, above if name == "max" else "lt", BOOL, x, y)
    found = compute(writer, "select", x.dtype, is_first, x, y)
    return compute(writer, "select", x.dtype, _is_nan(writer, x), x, found)


def _is_nan(writer: Writer, x: Value) -> Value:
    return Value(writer.pure(f"fcmp uno {x}, {x.text}"), BOOL, x.width)


def converted(writer: Writer, x: Value, dtype: np.dtype) -> Value:
    kinds, grows = x.dtype.kind + dtype.kind, dtype.itemsize > x.dtype.itemsize
    if dtype == BOOL:
        return compute(writer, "ne", BOOL, x, constant(0, x.dtype, x.width))
    if kinds == "ff":
        return cast(writer, "fpext" if grows else "fptrunc", x, dtype)
    if kinds[0] == "f":
        like = x._replace(dtype=dtype)
        name = "fptosi" if kinds[1] == "i" else "fptoui"
        return writer.call(f"llvm.{name}.sat.{suffix(like)}.{suffix(x)}", like, x)
    if kinds == "bf":
        one, zero = (constant(number, dtype, x.width) for number in (1, 0))
        return compute(writer, "select", dtype, x, one, zero)
    if kinds[1] == "f":
        return cast(writer, "sitofp" if kinds[0] == "i" else "uitofp", x, dtype)
    if grows or kinds[0] == "b":
        return cast(writer, "sext" if kinds[0] == "i" else "zext", x, dtype)
    return cast(writer, "trunc", x, dtype)


def cast(writer: Writer, instruction: str, x: Value, dtype: np.dtype) -> Value:
    if (wanted := type_of(dtype, x.width)) == x.type:
        return x._replace(dtype=dtype)
    return Value(writer.pure(f"{instruction} {x} to {wanted}"), dtype, x.width)


def reduced(writer: Writer, name: str, x: Value) -> Value:
    """The lanes of `x`, combined by the function of this `name`."""
    if x.width == 1:
        return x
    like, kind = x._replace(width=1), x.dtype.kind

    def across(operation: str, *args: Value, flags: str = "") -> Value:
        name = f"llvm.vector.reduce.{operation}.{suffix(args[-1])}"
        return writer.call(name, args[-1]._replace(width=1), *args, flags=flags)

    if kind != "f":
        return across(("s" if kind == "i" else "u") * (name in ("max", "min")) + name, x)
    if name in ("add", "mul"):
        start = constant(-0.0 if name == "add" else 1, x.dtype)
        return across("f" + name, start, x, flags="reassoc ")
    has_nan, found = across("or", _is_nan(writer, x)), across("f" + name, x, flags="nnan nsz ")
    return compute(writer, "select", like.dtype, has_nan, constant(np.nan, x.dtype), found)


def from_library(writer: Writer, name: str, args: list[Value], count: int) -> Value:
    """A function of the C library, of the first `count` lanes. The others must be harmless."""
    first, dtype = args[0], args[0].dtype
    name += "f" * (dtype.itemsize == 4)
    symbol, width = libraries.vector_function(name, dtype.itemsize, len(args))
    if symbol is None or count < _FEWEST_IN_VECTOR:
        like = first._replace(width=1)
        lanes = ([writer.lanes(arg, [lane]) for arg in args] for lane in range(count))
        found = [writer.call(name, like, *own) for own in lanes]
        return found[0] if first.width == 1 else writer.from_lanes(found, first.width)
    total = Value("zeroinitializer", dtype, first.width)
    for start in range(0, count, width):
        chosen = [min(lane, count - 1) for lane in range(start, start + width)]
        piece = writer.call(
            symbol, first._replace(width=width), *(writer.lanes(a, chosen) for a in args)
        )
        piece = writer.lanes(piece, [lane % width for lane in range(first.width)])
        kept = [lane + first.width * (lane < start) for lane in range(first.width)]
        total = writer.lanes(piece, kept, total)
    return total
