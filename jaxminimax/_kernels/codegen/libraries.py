"""Where the routines are that a kernel calls: in the C library, and in SciPy's BLAS and LAPACK."""

import ctypes
import platform
from functools import cache
from typing import Any

MATH = frozenset(
    """acos acosh asin asinh atan atan2 atanh cbrt cos cosh erf erfc exp exp2 expm1 fmod hypot
    lgamma log log1p log2 nextafter pow sin sinh tan tanh""".split()
)
_VECTOR_BYTES = 32  # Of AVX2.

_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_capsule_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def vector_function(name: str, itemsize: int, arity: int) -> tuple[str | None, int]:
    """The symbol of glibc's vector form of a function, if it has one, and its width."""
    width = _VECTOR_BYTES // itemsize
    symbol = f"_ZGVdN{width}{'v' * arity}_{name}"
    return symbol if hasattr(_vector_library(), symbol) else None, width


def address_of(symbol: str) -> int:
    if symbol.startswith("scipy."):
        capsule = _routines()[symbol.removeprefix("scipy.")]
        return _capsule_pointer(capsule, _capsule_name(capsule))
    library = _vector_library() if symbol.startswith("_ZGV") else _scalar_library()
    return ctypes.cast(getattr(library, symbol), ctypes.c_void_p).value or 0


@cache
def has_lapack() -> bool:
    """Whether SciPy's routines take the 32-bit integers that a kernel passes."""
    return b"(char *, int *," in _capsule_name(_routines()["dpotrf"])


@cache
def _routines() -> dict[str, Any]:
    from scipy.linalg import cython_blas, cython_lapack

    return cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__


@cache
def _scalar_library() -> ctypes.CDLL:
    return ctypes.CDLL("libm.so.6" if platform.libc_ver()[0] == "glibc" else None)


@cache
def _vector_library() -> ctypes.CDLL | None:
    from llvmlite import binding

    features = binding.get_host_cpu_features()
    try:
        return ctypes.CDLL("libmvec.so.1") if features.get("avx2") and features.get("fma") else None
    except OSError:
        return None
