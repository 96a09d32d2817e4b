"""What Numba's Python lacks: atomics, calls through an address, and a float's bits."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

WORDS = types.CPointer(types.int64)
I64 = ir.IntType(64)


@intrinsic
def acquire(_: Any, words: Any, i: Any) -> Any:
    """Read words[i], and see all that its writer had done before."""

    def generate(context: Any, b: Any, signature: Any, a: Any) -> Any:
        return b.load_atomic(b.gep(a[0], [a[1]]), "acquire", 8)

    return types.int64(WORDS, types.int64), generate


@intrinsic
def release(_: Any, words: Any, i: Any, amount: Any) -> Any:
    """Add to words[i], and publish all that this thread has done."""

    def generate(context: Any, b: Any, signature: Any, a: Any) -> Any:
        return b.atomic_rmw("add", b.gep(a[0], [a[1]]), a[2], "acq_rel")

    return types.int64(WORDS, types.int64, types.int64), generate


@intrinsic
def claim(_: Any, words: Any, i: Any, seen: Any) -> Any:
    """Advance words[i] by one if it still is `seen`, and tell whether it was."""

    def generate(context: Any, b: Any, signature: Any, a: Any) -> Any:
        swap = b.cmpxchg(b.gep(a[0], [a[1]]), a[2], b.add(a[2], I64(1)), "acq_rel", "acquire")
        return b.extract_value(swap, 1)

    return types.boolean(WORDS, types.int64, types.int64), generate


@intrinsic
def words_at(_: Any, address: Any) -> Any:
    def generate(context: Any, b: Any, signature: Any, a: Any) -> Any:
        return b.inttoptr(a[0], I64.as_pointer())

    return WORDS(types.int64), generate


@intrinsic
def jump(_: Any, address: Any, *arguments: Any) -> Any:
    """Call the C function at `address` with int64 arguments."""

    def generate(context: Any, b: Any, signature: Any, a: Any) -> Any:
        words = [b.extract_value(a[1], k) for k in range(len(arguments))]
        kind = ir.FunctionType(ir.VoidType(), [I64] * len(words))
        b.call(b.inttoptr(a[0], kind.as_pointer()), words)
        return context.get_dummy_value()

    return types.void(types.int64, types.StarArgTuple.from_types(arguments)), generate


@intrinsic
def bits(_: Any, value: Any) -> Any:
    def generate(context: Any, b: Any, signature: Any, a: Any) -> Any:
        return b.bitcast(a[0], I64)

    return types.int64(types.float64), generate
