"""This processor as LLVM sees it, and the linking of object files into the process."""

import ctypes
from functools import cache

import llvmlite
import llvmlite.binding as llvm


@cache
def _processor() -> tuple[str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        return "", ""


def description() -> str:
    return f"{llvmlite.__version__}{llvm.get_process_triple()}{_processor()}"


def target() -> llvm.TargetMachine:
    name, features = _processor()
    family = llvm.Target.from_triple(llvm.get_process_triple())
    return family.create_target_machine(cpu=name, features=features, opt=3, jit=True)


@cache
def _engine() -> llvm.ExecutionEngine:
    llvm.check_jit_execution()  # where SELinux forbids it, LLVM would abort
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target())
    # It must never be freed: a worker may still be in its code while the interpreter shuts down.
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(engine))
    return engine


def link(code: bytes, symbol: str) -> int:
    """Add an object file to the process, and return the address of `symbol`."""
    engine = _engine()
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    if not (address := engine.get_function_address(symbol)):
        raise RuntimeError(f"the object file lacks {symbol}")
    return int(address)
