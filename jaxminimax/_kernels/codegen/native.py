"""Compile a module with LLVM, load it, and register it with XLA.

Loaded code stays for the life of the process, since XLA cannot forget a handler. Where JAX has a
persistent compilation cache, the compiled code is kept beside its entries.
"""

import ctypes
import hashlib
import re
import sys
import threading
import uuid
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax

from jaxminimax._kernels.codegen.libraries import address_of
from jaxminimax._kernels.codegen.module import Module

PREFIX = "jaxminimax_"  # Of the names of handlers.
# Loop strength reduction takes a time that grows as the square of the loops: a second for these.
_MOST_LOOPS = 800
_HANDLER = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)
# XLA's handlers outlive this module if it is imported anew, and so must their code.
_loaded: dict[str, Any] = vars(sys).setdefault("_jaxminimax_kernels", {})
_loading = threading.Lock()


def registered(module: Module) -> str:
    """The name under which XLA can call `module`. It is the same in every process."""
    name = PREFIX + hashlib.sha256((_host() + module.text).encode()).hexdigest()[:32]
    with _loading:
        if name not in _loaded:
            library = _link(name, _object_code(name, module.text), module.symbols)
            handler = ctypes.cast(library["handler"], _HANDLER)
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform="cpu")
            _loaded[name] = library, _linker()
    return name


def check_loading() -> None:
    """Raise if this process cannot make and load machine code."""
    with _loading:
        _link(uuid.uuid4().hex, _compile("define ptr @handler(ptr %frame) { ret ptr null }"), [])


@cache
def interface_version() -> tuple[int, int]:
    """Of XLA's foreign function interface."""
    header = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text(encoding="utf-8")
    found = dict(re.findall(r"#define XLA_FFI_API_(MAJOR|MINOR) (\d+)", header))
    return int(found["MAJOR"]), int(found["MINOR"])


def _object_code(name: str, text: str) -> bytes:
    config: Any = jax.config
    folder = config.jax_enable_compilation_cache and config.jax_compilation_cache_dir
    if not folder or "://" in str(folder):
        return _compile(text)
    file = Path(folder, "jaxminimax", name)
    with suppress(OSError):
        saved = file.read_bytes()
        if saved[:32] == hashlib.sha256(saved[32:]).digest():
            return saved[32:]
    code = _compile(text)
    with suppress(OSError):  # A cache that cannot be written only costs time.
        file.parent.mkdir(parents=True, exist_ok=True)
        partial = file.with_name(uuid.uuid4().hex)
        partial.write_bytes(hashlib.sha256(code).digest() + code)
        partial.replace(file)
    return code


def _compile(text: str) -> bytes:
    """The text is already vectorised. The only pass is the one that puts scalars in registers."""
    llvm, machine = _llvm(), _machine()
    with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        module.verify()
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.run(
            module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(0))
        )
        if text.count(" = phi i64 [0, ") <= _MOST_LOOPS:
            return machine.emit_object(module)
        llvm.set_option("", "-disable-lsr=true")  # It holds for all users of llvmlite.
        try:
            return machine.emit_object(module)
        finally:
            llvm.set_option("", "-disable-lsr=false")


def _link(name: str, code: bytes, symbols: list[str]) -> Any:
    library = _llvm().JITLibraryBuilder().add_object_img(code).add_current_process()
    for symbol in symbols:
        library.import_symbol(symbol, address_of(symbol))
    return library.export_symbol("handler").link(_linker(), name)


@cache
def _llvm() -> Any:
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding


@cache
def _host() -> str:
    llvm = _llvm()
    processor = llvm.get_process_triple(), llvm.get_host_cpu_name(), _features()
    return f"{llvm.llvm_version_info} {processor}"


def _features() -> str:
    return _llvm().get_host_cpu_features().flatten()


@cache
def _machine() -> Any:
    llvm = _llvm()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(
        llvm.get_host_cpu_name(),
        _features(),
        opt=1,
        reloc="pic",
        codemodel="small",
    )


@cache
def _linker() -> Any:
    return _llvm().create_lljit_compiler(use_jit_link=True)
