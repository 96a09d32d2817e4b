"""A few words of LLVM, in which the kernels are written."""

from collections.abc import Iterator
from contextlib import contextmanager

from llvmlite import ir

from ...native.intrinsics import Builder, Value, prefetch

I32, I64, F64 = ir.IntType(32), ir.IntType(64), ir.DoubleType()
TYPES = {"f": ir.FloatType(), "d": F64, "uint8": ir.IntType(8)}
TYPES |= {"uint16": ir.IntType(16), "uint32": I32, "int32": I32, "int64": I64}
# Fused multiply-adds, but no reordering: NaN propagates, and the bits are the same on every run.
CONTRACT = ("contract",)
# Entries by which bands are prefetched: hardware follows too few streams for a 27-point stencil.
# Much further, and the lines of its 26 streams would push one another out of the first cache.
AHEAD = 32


class Writer:
    """Works on groups of `lanes` reals, and reads the kernel's table of arguments."""

    def __init__(self, builder: Builder, table: Value, real: str, lanes: int) -> None:
        self.b, self.real, self.lanes = builder, TYPES[real], lanes
        self.zero = ir.Constant(ir.VectorType(self.real, lanes), None)
        self._table, self._read = table, 0

    def word(self) -> Value:
        """Read the next word of the table."""
        self._read += 1
        return self.item(self._table, I64(self._read - 1))

    def array(self, element: ir.Type | None = None) -> Value:
        """Read the next word of the table as an array, of reals by default."""
        return self.b.inttoptr(self.word(), (element or self.real).as_pointer())

    def item(self, array: Value, i: Value) -> Value:
        return self.b.load(self.b.gep(array, [i]))

    def index(self, array: Value, i: Value) -> Value:
        return self.b.zext(self.item(array, i), I64)

    def load(self, array: Value, i: Value, lanes: int = 0) -> Value:
        return self.b.load(self._group(array, i, lanes or self.lanes), align=1)

    def prefetch(self, array: Value, i: Value) -> None:
        """Ask for what lies `AHEAD` of array[i]."""
        prefetch.write(self.b, array, self.b.add(i, I64(AHEAD)))

    def store(self, array: Value, i: Value, value: Value) -> None:
        self.b.store(value, self._group(array, i, value.type.count), align=1)

    def _group(self, array: Value, i: Value, lanes: int) -> Value:
        group = ir.VectorType(array.type.pointee, lanes)
        return self.b.bitcast(self.b.gep(array, [i]), group.as_pointer())

    def pack(self, scalars: list[Value]) -> Value:
        group = self.zero
        for lane, scalar in enumerate(scalars):
            group = self.b.insert_element(group, scalar, I32(lane))
        return group

    def widened(self, value: Value) -> Value:
        """Return a group or a scalar in the kernel's own precision."""
        wanted = self.zero.type if isinstance(value.type, ir.VectorType) else self.real
        return value if value.type == wanted else self.b.fpext(value, wanted)

    def splat(self, scalar: Value) -> Value:
        return self.pack([scalar] * self.lanes)

    def part(self, group: Value, first: int, count: int) -> Value:
        lanes = ir.Constant(ir.VectorType(I32, count), list(range(first, first + count)))
        return self.b.shuffle_vector(group, group, lanes)

    def add(self, u: Value, v: Value) -> Value:
        return self.b.fadd(u, v, flags=CONTRACT)

    def mul(self, u: Value, v: Value) -> Value:
        return self.b.fmul(u, v, flags=CONTRACT)

    def variable(self, initial: Value) -> Value:
        with self.b.goto_entry_block():  # only there does LLVM turn a cell into a register
            cell = self.b.alloca(initial.type)
        self.b.store(initial, cell)
        return cell

    def accumulate(self, cell: Value, u: Value, v: Value) -> None:
        self.b.store(self.add(self.b.load(cell), self.mul(u, v)), cell)

    def clamp(self, i: Value, side: str, limit: Value) -> Value:
        return self.b.select(self.b.icmp_signed(side, i, limit), i, limit)

    @contextmanager
    def each(self, first: Value, end: Value, step: int = 1) -> Iterator[Value]:
        """Write a loop over range(first, end, step) around the block."""
        b, before = self.b, self.b.block
        test, body, after = (b.append_basic_block() for _ in range(3))
        b.branch(test)
        b.position_at_end(test)
        i = b.phi(I64)
        i.add_incoming(first, before)
        b.cbranch(b.icmp_signed("<", i, end), body, after)
        b.position_at_end(body)
        yield i
        i.add_incoming(b.add(i, I64(step), flags=("nsw",)), b.block)
        b.branch(test)
        b.position_at_end(after)
