"""Turns a kernel into an object file that stands alone."""

import pkgutil
from collections.abc import Hashable, Iterator
from itertools import count
from types import FunctionType

import llvmlite.binding as llvm
from llvmlite import ir

from .. import resources
from .intrinsics import Builder, Kind, Value
from .machine import Processor

WORD = ir.IntType(64)
# What LLVM may call on its own account, and every process has.
_LIBC = ("memset", "memcpy", "memmove")
#: The address space that compiling may take: an emitted kernel, and a loop with Numba's import.
EMITTER_BYTES, LOOP_BYTES = 2**23, 2**26


class Compiler:
    """Builds one kernel, and exports it as `symbol`."""

    def __init__(self, symbol: str, processor: Processor) -> None:
        self._symbol, self._target = symbol, processor.target()
        self._module = ir.Module()
        self._module.triple = self._target.triple
        self._module.data_layout = str(self._target.target_data)
        signature = ir.FunctionType(ir.VoidType(), [WORD.as_pointer()] * 2)
        kernel = ir.Function(self._module, signature, symbol)
        self._builder = ir.IRBuilder(kernel.append_basic_block())
        self._table, self._call = kernel.args

    def from_emitter(self, name: str, description: tuple[Hashable, ...]) -> bytes:
        _require_room(EMITTER_BYTES)
        pkgutil.resolve_name(name)(self._builder, self._table, self._call, *description)
        # Its instructions are vectors already. Unrolling would double the time to compile them.
        return self._object_file(self._finished(), unroll=False)

    def from_python(self, function: FunctionType, kinds: tuple[Kind, ...], exact: bool) -> bytes:
        """Have Numba translate the function, and write a kernel that calls it from the table."""
        _require_room(LOOP_BYTES)
        from .translator import translate

        name, assembly = translate(function, kinds, exact)
        builder = self._builder
        words = (builder.load(builder.gep(self._table, [WORD(k)])) for k in count(1))
        arguments = [_argument(builder, words, kind) for kind in kinds]
        signature = ir.FunctionType(WORD, [argument.type for argument in arguments])
        result = builder.call(ir.Function(self._module, signature, name), arguments)
        builder.store(result, self._table)

        module = self._finished()
        module.link_in(llvm.parse_assembly(assembly))
        for value in (*module.functions, *module.global_variables):
            if value.name != self._symbol and not value.is_declaration:
                value.linkage = "internal"
        # With one entry point left, the paths that would report a Python exception fall away.
        return self._object_file(module, unroll=True)

    def _finished(self) -> llvm.ModuleRef:
        self._builder.ret_void()
        module = llvm.parse_assembly(str(self._module))
        module.verify()
        return module

    def _object_file(self, module: llvm.ModuleRef, unroll: bool) -> bytes:
        tuning = llvm.create_pipeline_tuning_options(3)
        tuning.loop_unrolling = unroll
        passes = llvm.create_pass_builder(self._target, tuning)
        passes.getModulePassManager().run(module, passes)
        declared = (function.name for function in module.functions if function.is_declaration)
        if needs := [name for name in declared if not name.startswith(("llvm.", *_LIBC))]:
            raise RuntimeError(f"the kernel would need {needs} at run time")
        return bytes(self._target.emit_object(module))


def _require_room(size: int) -> None:
    """LLVM ends the process if an allocation fails."""
    if resources.address_space() < size:
        raise MemoryError("the limit on this process's address space leaves too little room")


def _argument(builder: Builder, words: Iterator[Value], kind: Kind) -> Value:
    if isinstance(kind, tuple):
        members = [_argument(builder, words, member) for member in kind[1]]
        whole = ir.LiteralStructType([member.type for member in members])(None)
        for k, member in enumerate(members):
            whole = builder.insert_value(whole, member, k)
        return whole
    word = next(words)
    if kind == "int":
        return word
    if kind == "float":
        return builder.bitcast(word, ir.DoubleType())
    return builder.inttoptr(word, ir.IntType(8).as_pointer())
