"""Processors as LLVM sees them, and the linking of object files into the process."""

import ctypes
import sys
from functools import cache
from typing import NamedTuple

import llvmlite.binding as llvm

#: What the level x86-64-v3 has beyond the first x86-64. Most processors since 2015 have it.
V3 = "avx avx2 bmi bmi2 cx16 f16c fma lzcnt movbe popcnt sahf sse3 sse4.1 sse4.2 ssse3 xsave"


class Processor(NamedTuple):
    """All that decides whether machine code can run."""

    system: str
    architecture: str
    name: str
    features: str = ""

    def target(self) -> llvm.TargetMachine:
        family = llvm.Target.from_triple(llvm.get_process_triple())
        return family.create_target_machine(self.name, self.features, opt=3, jit=True)


@cache
def this_processor() -> Processor:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    family = (sys.platform, llvm.get_process_triple().partition("-")[0])
    try:
        return Processor(*family, llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten())
    except RuntimeError:
        return Processor(*family, "")


def common_levels() -> list[Processor]:
    """Return the levels of the instruction set that this processor can run, the highest first."""
    system, architecture, _, features = this_processor()
    if architecture != "x86_64":
        return [Processor(system, architecture, "generic")]
    has_v3 = {f"+{feature}" for feature in V3.split()} <= set(features.split(","))
    names = ["x86-64-v3", "x86-64"] if has_v3 else ["x86-64"]
    return [Processor(system, architecture, name) for name in names]


@cache
def _engine() -> llvm.ExecutionEngine:
    llvm.check_jit_execution()  # where SELinux forbids it, LLVM would abort
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), this_processor().target())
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
