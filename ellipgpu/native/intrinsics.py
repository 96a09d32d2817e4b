"""What Numba's Python lacks: atomics, calls through an address, and sums of pointers."""

from collections.abc import Callable
from functools import partial
from types import FunctionType
from typing import Any, Literal, TypeAlias

#: A value of llvmlite's, and its IRBuilder. They carry no types.
Value: TypeAlias = Any
Builder: TypeAlias = Any
#: An argument's type: "int", "float" or an array's dtype; or a tuple's field names and their types.
Kind: TypeAlias = "str | tuple[tuple[str, ...], tuple[Kind, ...]]"


class Intrinsic:
    """Decorates ``write(builder, *values)``, which writes an operation in LLVM, for use in loops.

    Its arguments are pointers, int64 or float64. A pointer as its `result` is of the first's type.
    """

    def __init__(
        self, write: Callable[..., Value], result: Literal["int", "float", "pointer"] = "int"
    ) -> None:
        self.write, self.result = write, result

    def __call__(self, *arguments: object) -> Value:
        raise TypeError(f"{self.write.__name__} exists only in compiled loops")


def globals_of(function: FunctionType) -> dict[str, object]:
    """Return the globals that a function names."""
    names = function.__code__.co_names
    return {name: function.__globals__[name] for name in names if name in function.__globals__}


@Intrinsic
def acquire(b: Builder, words: Value, i: Value) -> Value:
    """Read words[i], and see all that its writer had done before."""
    return b.load_atomic(b.gep(words, [i]), "acquire", 8)


@Intrinsic
def release(b: Builder, words: Value, i: Value, amount: Value) -> Value:
    """Add to words[i], publish all that this thread has done, and return the former value."""
    return b.atomic_rmw("add", b.gep(words, [i]), amount, "acq_rel")


@Intrinsic
def claim(b: Builder, words: Value, i: Value, seen: Value) -> Value:
    """Advance words[i] by one if it still is `seen`, and tell whether it was."""
    swap = b.cmpxchg(b.gep(words, [i]), seen, b.add(seen, seen.type(1)), "acq_rel", "acquire")
    return b.zext(b.extract_value(swap, 1), seen.type)


@Intrinsic
def word_at(b: Builder, address: Value, i: Value) -> Value:
    """Read word i of the record at `address`."""
    return b.load(b.gep(b.inttoptr(address, address.type.as_pointer()), [i]))


@Intrinsic
def jump(b: Builder, address: Value, first: Value, second: Value) -> Value:
    """Call the C function at `address`, which takes up to two words."""
    from llvmlite import ir

    kind = ir.FunctionType(ir.VoidType(), [first.type, second.type])
    b.call(b.inttoptr(address, kind.as_pointer()), [first, second])
    return address


@Intrinsic
def fortran(b: Builder, address: Value, *arguments: Value) -> Value:
    """Call the Fortran routine at `address`, with each integer passed by reference.

    On a little-endian processor, that also serves for a character or a shorter integer.
    """
    from llvmlite import ir

    def by_reference(argument: Value) -> Value:
        if isinstance(argument.type, ir.PointerType):
            return argument
        with b.goto_entry_block():
            slot = b.alloca(argument.type)
        b.store(argument, slot)
        return slot

    pointers = [by_reference(argument) for argument in arguments]
    kind = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
    b.call(b.inttoptr(address, kind.as_pointer()), pointers)
    return address


@partial(Intrinsic, result="pointer")
def at(b: Builder, array: Value, i: Value) -> Value:
    """Return array[i:]."""
    return b.gep(array, [i], inbounds=True)


@Intrinsic
def prefetch(b: Builder, array: Value, i: Value) -> Value:
    """Ask for array[i] to be brought into the cache. An address past the end does no harm."""
    from llvmlite import ir

    i32, pointer = ir.IntType(32), ir.IntType(8).as_pointer()
    kind = ir.FunctionType(ir.VoidType(), [pointer, i32, i32, i32])
    function = b.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
    b.call(function, [b.bitcast(b.gep(array, [i]), pointer), i32(0), i32(3), i32(1)])
    return i


@Intrinsic
def outside(b: Builder, index: Value, bound: Value) -> Value:
    """Tell whether an index is not in range(bound), by one comparison."""
    return b.zext(b.icmp_unsigned(">=", index, bound), index.type)


@Intrinsic
def bits(b: Builder, real: Value) -> Value:
    from llvmlite import ir

    return b.bitcast(real, ir.IntType(64))


@partial(Intrinsic, result="float")
def sqrt(b: Builder, real: Value) -> Value:
    """Numba's own would call the C library."""
    return b.call(b.module.declare_intrinsic("llvm.sqrt", [real.type]), [real])
