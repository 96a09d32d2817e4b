"""Cuts a sweep into stages, for the back ends that compile kernels.

A *stage* is one loop over rows. It ends where a product needs other rows of a vector that the
stage writes, or the reverse. Within it, values stay in registers: each vector is loaded at most
once and stored at most once, and a temporary that no later stage reads is never stored.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

from ..arrays import Array
from .formats.slices import Slices
from .instructions import Code, Dot, Instruction, Load, Multiply, Scale, Store, Sum, Term
from .sweep import Apply, Call, Coefficient, Combine, Operand, Stored, Sweep, Vector, reads, writes

T = TypeVar("T")


class Scratch:
    """The storage behind temporaries, shared by all the sweeps of one back end."""

    def __init__(self) -> None:
        self._vectors: list[Vector] = []

    def take(self, sizes: Sequence[int], allocate: Callable[[int], Vector]) -> list[Vector]:
        """Return distinct vectors of these sizes."""
        taken: list[Vector] = []
        for size in sizes:
            fitting = [v for v in self._vectors if v.size == size and v not in taken]
            if not fitting:
                fitting.append(allocate(size))
                self._vectors += fitting
            taken.append(fitting[0])
        return taken


class KernelMatrix(Stored):
    """A matrix as kernels take it: `kind` names its product, and `words` are its arguments."""

    #: If it is stored in slices on the host, they may serve as its entries or its pattern.
    slices: Slices | None = None
    shares_arrays = False

    def __init__(self, rows: int, kind: tuple[str, ...], *words: Array) -> None:
        self.rows, self.kind, self.words = rows, kind, words
        self.pointwise = kind in (("diagonal",), ("divisor",))


@dataclass(eq=False)
class Stage:
    """A loop over `size` rows."""

    size: int
    code: Code = ()
    vectors: list[Vector] = field(default_factory=list)
    matrices: list[KernelMatrix] = field(default_factory=list)
    coefficients: list[Coefficient] = field(default_factory=list)
    #: For each inner product that it takes, the index in the sweep's `pairs`.
    sums: list[int] = field(default_factory=list)

    @property
    def signature(self) -> tuple[Code, tuple[tuple[str, ...], ...], tuple[int, int, int]]:
        """All that its kernel depends on: the code, each matrix's `kind`, and three counts."""
        counts = (len(self.coefficients), len(self.vectors), len(self.sums))
        return self.code, tuple(matrix.kind for matrix in self.matrices), counts

    @property
    def arguments(self) -> list[Array]:
        """The vectors' storage, then each matrix's `words`."""
        return [v.data for v in self.vectors] + [w for m in self.matrices for w in m.words]


@dataclass(eq=False)
class _Draft:
    size: int
    steps: list[Combine | Apply] = field(default_factory=list)
    pairs: dict[int, tuple[Vector, Vector]] = field(default_factory=dict)


class Plan:
    """A sweep's stages, and the external calls between them. It holds none of the operands."""

    def __init__(self, sweep: Sweep) -> None:
        pieces, spares = _pieces(sweep)
        self.batch = sweep.batch
        self._spare_sizes = [v.size for v in spares]
        places = {operand: k for k, operand in enumerate([*sweep.operands, *spares])}
        #: Each piece as a stage that names nothing, or None for a call; and what it is to name.
        self._pieces: list[tuple[Stage | None, list[int]]] = []
        for piece in pieces:
            if isinstance(piece, Call):
                self._pieces.append(
                    (None, [places[piece.out], places[piece.linear], places[piece.v]])
                )
            else:
                named = [places[v] for v in piece.vectors] + [places[m] for m in piece.matrices]
                self._pieces.append((replace(piece, vectors=[], matrices=[]), named))

    def bind(
        self, operands: Sequence[Operand], scratch: Scratch, allocate: Callable[[int], Vector]
    ) -> list[Stage | Call]:
        found = [*operands, *scratch.take(self._spare_sizes, allocate)]
        pieces: list[Stage | Call] = []
        for stage, places in self._pieces:
            named = [found[k] for k in places]
            if stage is None:
                pieces.append(Call._make(named))
            else:
                vectors = [part for part in named if isinstance(part, Vector)]
                matrices = [part for part in named if isinstance(part, KernelMatrix)]
                numbers = (stage.coefficients, stage.sums)
                pieces.append(Stage(stage.size, stage.code, vectors, matrices, *numbers))
        return pieces


def _pieces(sweep: Sweep) -> tuple[list[Stage | Call], list[Vector]]:
    """Return the pieces in order, and the spare vectors in which they keep temporaries."""
    drafts = _cut(sweep)
    _place_dots(drafts, sweep.pairs)
    last_use = {v: k for k, draft in enumerate(drafts) for v in _reads(draft)}
    lasting_sizes = {v.size for v in sweep.operands if isinstance(v, Vector)}
    # Most stages of a multigrid cycle name none of the method's own vectors.
    lasting = [d if _names_lasting(d) else _Draft(0) for d in drafts]
    homes: dict[Vector, Vector] = {}
    spares: list[Vector] = []
    pieces: list[Stage | Call] = []
    for k, draft in enumerate(drafts):
        homes = {v: home for v, home in homes.items() if last_use.get(v, 0) >= k}
        for v in _writes(draft):
            if v.temporary and (last_use.get(v, 0) > k or isinstance(draft, Call)):
                busy = set(homes.values())
                idle = _idle(lasting, k, last_use.get(v, k)) if v.size in lasting_sizes else []
                fitting = [w for w in (*idle, *spares) if w.size == v.size and w not in busy]
                if not fitting:
                    fitting.append(Vector(v.size))
                    spares += fitting
                homes[v] = fitting[0]
        if isinstance(draft, Call):
            out, linear, v = draft
            pieces.append(Call(homes.get(out, out), linear, homes.get(v, v)))
        else:
            pieces.append(_Assembler(draft.size, homes).assemble(draft))
    return pieces, spares


def _names_lasting(draft: _Draft | Call) -> bool:
    return not all(v.temporary for v in (*_reads(draft), *_writes(draft)))


def _idle(drafts: list[_Draft | Call], first: int, last: int) -> list[Vector]:
    """The method's own vectors that hold nothing of use from stage `first` to stage `last`.

    They are overwritten afterwards, unread. A temporary that borrows one adds no memory traffic.
    """
    here = drafts[first]
    used = {here.v, here.out} if isinstance(here, Call) else _gathered(here.steps)
    used.update(_writes(here))
    for draft in drafts[first + 1 : last + 1]:
        used.update(_reads(draft), _writes(draft))
    idle = []
    for draft in drafts[last + 1 :]:
        for step in [draft] if isinstance(draft, Call) else draft.steps:
            used.update(reads(step))
            idle += [v for v in writes(step) if not v.temporary and v not in used]
            used.update(writes(step))
    return idle


def _reads(draft: _Draft | Call) -> list[Vector]:
    if isinstance(draft, Call):
        return [draft.v]
    return [v for group in (*map(reads, draft.steps), *draft.pairs.values()) for v in group]


def _writes(draft: _Draft | Call) -> list[Vector]:
    return [draft.out] if isinstance(draft, Call) else [v for s in draft.steps for v in writes(s)]


def _gathered(steps: list[Combine | Apply]) -> set[Vector]:
    """The vectors of which these steps read other rows than their own."""
    return {step.v for step in steps if isinstance(step, Apply) and not step.linear.pointwise}


def _cut(sweep: Sweep) -> list[_Draft | Call]:
    drafts: list[_Draft | Call] = []
    for step in sweep.steps:
        if isinstance(step, Call):
            drafts.append(step)
            continue
        size = writes(step)[0].size
        last = drafts[-1] if drafts else None
        if (
            isinstance(last, _Draft)
            and last.size == size
            and _gathered([*last.steps, step]).isdisjoint([*_writes(last), *writes(step)])
        ):
            last.steps.append(step)
        else:
            drafts.append(_Draft(size, [step]))
    return drafts


def _place_dots(drafts: list[_Draft | Call], pairs: list[tuple[Vector, Vector]]) -> None:
    """Give each inner product to the first stage at whose end both its vectors are final."""
    final = {v: k for k, draft in enumerate(drafts) for v in _writes(draft)}
    for index, (u, v) in enumerate(pairs):
        for draft in drafts[max(final.get(u, 0), final.get(v, 0)) :]:
            if isinstance(draft, _Draft) and draft.size == u.size:
                break
        else:
            drafts.append(draft := _Draft(u.size))
        draft.pairs[index] = (u, v)


class _Assembler:
    """Turns the steps of one stage into code."""

    def __init__(self, size: int, homes: dict[Vector, Vector]) -> None:
        self.stage, self.homes = Stage(size), homes
        self.values: dict[Vector, int] = {}

    def assemble(self, draft: _Draft) -> Stage:
        for step in draft.steps:
            if isinstance(step, Combine):
                rows = [tuple(self._term(c, v) for c, v in row) for row in step.rows]
                results = [self._emit(Sum(row)) for row in rows]
            else:
                results = [self._apply(step.linear, step.v)]
            self.values.update(zip(writes(step), results, strict=True))
        for index, (u, v) in draft.pairs.items():
            self._emit(Dot(_slot(self.stage.sums, index), self._value(u), self._value(v)))
        for v in dict.fromkeys(_writes(draft)):
            if not v.temporary or v in self.homes:
                self._emit(Store(self._address(v), self.values[v]))
        return self.stage

    def _apply(self, matrix: Stored, v: Vector) -> int:
        assert isinstance(matrix, KernelMatrix)
        slot = _slot(self.stage.matrices, matrix)
        if matrix.pointwise:
            return self._emit(Scale(slot, self._value(v)))
        return self._emit(Multiply(slot, self._address(v)))

    def _term(self, c: Coefficient, v: Vector) -> Term:
        coefficient = None if c.sign else _slot(self.stage.coefficients, c)
        return Term(c.sign, coefficient, self._value(v))

    def _value(self, v: Vector) -> int:
        if v not in self.values:
            self.values[v] = self._emit(Load(self._address(v)))
        return self.values[v]

    def _address(self, v: Vector) -> int:
        return _slot(self.stage.vectors, self.homes.get(v, v))

    def _emit(self, instruction: Instruction) -> int:
        self.stage.code += (instruction,)
        return len(self.stage.code) - 1


def _slot(items: list[T], item: T) -> int:
    if item not in items:
        items.append(item)
    return items.index(item)
