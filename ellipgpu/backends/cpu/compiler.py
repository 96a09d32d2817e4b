"""Compiles a loop or a stage with Numba, into an object file that stands alone."""

import pkgutil
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from numba import types
from numba.extending import intrinsic

from .emit import emit_stage

# What LLVM may call on its own account, and every process has.
_LIBC = ("memset", "memcpy", "memmove")


def build(recipe: tuple[Any, ...], symbol: str, machine: Any) -> bytes:
    """Compile ("loop", name, argument kinds) or ("stage", ...), and export it as `symbol`."""
    function, signature = _loop(*recipe[1:]) if recipe[0] == "loop" else _stage(*recipe[1:])
    compiled = numba.cfunc(signature, error_model="numpy", boundscheck=False)(function)
    module = llvm.parse_assembly(compiled.inspect_llvm())
    for value in (*module.functions, *module.global_variables):
        if value.name == compiled.native_name:
            value.name = symbol
        elif not value.is_declaration:
            value.linkage = "internal"
    if _outside_needs(module):
        # With one entry point left, the paths that would report a Python exception fall away.
        builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(1))
        builder.getModulePassManager().run(module, builder)
    if needs := _outside_needs(module):
        raise RuntimeError(f"the kernel {recipe[:2]} would need {needs} at run time")
    return bytes(machine.emit_object(module))


def _outside_needs(module: Any) -> list[str]:
    declared = (function.name for function in module.functions if function.is_declaration)
    return [name for name in declared if not name.startswith(("llvm.", *_LIBC))]


def _loop(name: str, kinds: tuple[str | None, ...]) -> tuple[Any, Any]:
    arguments = (types.CPointer(numba.from_dtype(np.dtype(k))) if k else types.int64 for k in kinds)
    return pkgutil.resolve_name(name), types.int64(*arguments)


def _stage(*description: Any) -> tuple[Any, Any]:
    signature = types.void(types.CPointer(types.int64), types.CPointer(types.int64))

    # LLVM will not vectorise a loop over a dozen arrays that might overlap, so the stage is
    # written in vector instructions, as an intrinsic.
    @intrinsic
    def rows(context: Any, table: Any, call: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            emit_stage(builder, *arguments, *description)
            return context.get_dummy_value()

        return signature, generate

    def kernel(table: Any, call: Any) -> None:
        rows(table, call)

    return kernel, signature
