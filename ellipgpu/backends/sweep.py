"""The language in which recurrences are written.

A *sweep* is a short list of steps on vectors, closed by one batch of inner products. It is
declared once, by running an ordinary function on symbols::

    def step(s, alpha):
        s[x] = x + alpha * r
        s[u] = A @ r
        s.dots((r, r), (r, u))

and a back end then runs it again and again, with a fresh number for `alpha`.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

from ..arrays import Array


class Coefficient:
    """A real number: a constant, times one of the sweep's parameters if `parameter` is set."""

    __slots__ = ("factor", "parameter")

    def __init__(self, factor: float, parameter: int | None = None) -> None:
        self.factor, self.parameter = factor, parameter

    def __neg__(self) -> "Coefficient":
        return Coefficient(-self.factor, self.parameter)

    def times(self, other: "Coefficient") -> "Coefficient":
        if self.parameter is not None and other.parameter is not None:
            raise TypeError("multiply parameters on the host, before they enter a sweep")
        parameter = other.parameter if self.parameter is None else self.parameter
        return Coefficient(self.factor * other.factor, parameter)

    def value(self, parameters: Sequence[float]) -> float:
        return self.factor if self.parameter is None else self.factor * parameters[self.parameter]

    @property
    def sign(self) -> int:
        """±1 if the coefficient is that constant, and otherwise 0."""
        return int(self.factor) if self.parameter is None and abs(self.factor) == 1 else 0


ONE = Coefficient(1.0)


class Expression:
    """A linear combination of vectors and of products, not yet evaluated."""

    def __init__(self, terms: tuple[tuple[Coefficient, "Vector | Product"], ...] = ()) -> None:
        self._terms = terms

    @property
    def terms(self) -> tuple[tuple[Coefficient, "Vector | Product"], ...]:
        return ((ONE, self),) if isinstance(self, Vector | Product) else self._terms

    def __add__(self, other: "Expression") -> "Expression":
        return Expression(self.terms + other.terms)

    def __sub__(self, other: "Expression") -> "Expression":
        return Expression(self.terms + tuple((-c, atom) for c, atom in other.terms))

    def __rmul__(self, scalar: "Coefficient | float") -> "Expression":
        k = scalar if isinstance(scalar, Coefficient) else Coefficient(scalar)
        return Expression(tuple((k.times(c), atom) for c, atom in self.terms))

    def reads(self, vector: "Vector") -> bool:
        return any(
            atom.operand.reads(vector) if isinstance(atom, Product) else atom is vector
            for _, atom in self.terms
        )


class Vector(Expression):
    """A handle on a back end's vector. A temporary one does not outlive its sweep."""

    def __init__(self, size: int, data: Array = None, *, temporary: bool = False) -> None:
        self.size, self.data, self.temporary = size, data, temporary


class Product(Expression):
    """A linear map applied to an expression."""

    def __init__(self, linear: "Linear", operand: Expression) -> None:
        self.linear, self.operand = linear, operand


class Linear:
    """A linear map that can take part in a sweep."""

    #: The length of its results.
    rows: int
    #: Row i of a result needs row i of the operand alone, so it is cheap to work out again.
    pointwise = False
    #: It is large, and stored in so few bytes that it far outruns the matrix that it was made from.
    compact = False
    #: Whether it may read the arrays that it was stored from, after the solve that stored it.
    shares_arrays = True
    #: Its inverse, if applying that is cheaper than reading a vector from memory.
    inverse: "Linear | None" = None
    #: The same map on an array of shape (n, k), in the caller's numbering, if there is one.
    on_blocks: Callable[[Array], Array] | None = None

    def __matmul__(self, operand: Expression) -> Expression:
        return Product(self, operand)

    @abstractmethod
    def trace(self, s: "Sweep", out: Vector, v: Vector) -> None:
        """Add to `s` the steps that set `out` to the map's value at `v`."""


class Identity(Linear):
    pointwise = True

    def __init__(self) -> None:
        self.inverse = self

    def __matmul__(self, operand: Expression) -> Expression:
        return operand

    def trace(self, s: "Sweep", out: Vector, v: Vector) -> None:
        s[out] = v


IDENTITY = Identity()


class _Composed(Linear):
    def __init__(self, outer: Linear, inner: Linear) -> None:
        self.rows, self._outer, self._inner = outer.rows, outer, inner

    def trace(self, s: "Sweep", out: Vector, v: Vector) -> None:
        s[out] = self._outer @ (self._inner @ v)


def composed(outer: Linear, inner: Linear) -> Linear:
    """Return the map that applies `inner`, and then `outer`."""
    if IDENTITY in (outer, inner):
        return outer if inner is IDENTITY else inner
    return _Composed(outer, inner)


class Stored(Linear):
    """A matrix that a back end holds in a form of its own."""

    def trace(self, s: "Sweep", out: Vector, v: Vector) -> None:
        s.add(Apply(out, self, v))


class External(Linear):
    """A map applied by Python code, `action(out, v)`, between a back end's kernels."""

    def __init__(self, rows: int, action: Callable[[Vector, Vector], None]) -> None:
        self.rows, self.action = rows, action

    def trace(self, s: "Sweep", out: Vector, v: Vector) -> None:
        s.add(Call(out, self, v))


Row: TypeAlias = tuple[tuple[Coefficient, Vector], ...]


class Combine(NamedTuple):
    """Set each of `outs` to its row's combination, all from the old values."""

    outs: tuple[Vector, ...]
    rows: tuple[Row, ...]


class Apply(NamedTuple):
    """Set `out` to a stored matrix times `v`."""

    out: Vector
    linear: Stored
    v: Vector


class Call(NamedTuple):
    """Set `out` to an external map's value at `v`."""

    out: Vector
    linear: External
    v: Vector

    def run(self, *_: object) -> None:
        self.linear.action(self.out, self.v)


Step: TypeAlias = Combine | Apply | Call
Operand: TypeAlias = Vector | Linear


def reads(step: Step) -> list[Vector]:
    return [v for row in step.rows for _, v in row] if isinstance(step, Combine) else [step.v]


def writes(step: Step) -> tuple[Vector, ...]:
    return step.outs if isinstance(step, Combine) else (step.out,)


class Sweep:
    """Records steps, and the inner products to be taken once all of them are done."""

    def __init__(self) -> None:
        self.steps: list[Step] = []
        #: The distinct inner products, and for each one asked for, its index among them.
        self.pairs: list[tuple[Vector, Vector]] = []
        self.batch: list[int] = []
        self._known: dict[Expression, Vector] = {}

    @property
    def operands(self) -> list[Operand]:
        """The lasting vectors and the maps that it names, each once."""
        vectors = [v for step in self.steps for v in (*reads(step), *writes(step))]
        vectors += [v for pair in self.pairs for v in pair]
        maps = [step.linear for step in self.steps if not isinstance(step, Combine)]
        return list(dict.fromkeys([*(v for v in vectors if not v.temporary), *maps]))

    def add(self, step: Step) -> None:
        self.steps.append(step)
        for out in writes(step):
            if not out.temporary:
                self._known = {e: v for e, v in self._known.items() if not e.reads(out)}

    def __setitem__(
        self, target: Expression | tuple[Vector, ...], value: Expression | tuple[Expression, ...]
    ) -> None:
        """Assign to one vector, or to several at once."""
        if isinstance(target, tuple):
            assert isinstance(value, tuple)
            self.add(Combine(target, tuple(self._row(e) for e in value)))
        elif isinstance(target, Product):
            pass  # it has no storage, and is worked out wherever it is read
        elif target is not value:
            assert isinstance(target, Vector) and isinstance(value, Expression)
            if isinstance(value, Product):
                value.linear.trace(self, target, self.let(value.operand))
            else:
                self.add(Combine((target,), (self._row(value),)))

    def let(self, value: Expression) -> Vector:
        """Evaluate an expression into a temporary, once for as long as its inputs stand."""
        if isinstance(value, Vector):
            return value
        if value not in self._known:
            atom = value.terms[0][1]
            size = atom.linear.rows if isinstance(atom, Product) else atom.size
            out = Vector(size, temporary=True)
            self[out] = value
            self._known[value] = out
        return self._known[value]

    def dots(self, *pairs: tuple[Expression, Expression]) -> None:
        """Add the real parts of these inner products to the batch."""
        for left, right in pairs:
            pair = (self.let(left), self.let(right))
            if pair not in self.pairs:
                self.pairs.append(pair)
            self.batch.append(self.pairs.index(pair))

    def _row(self, value: Expression) -> Row:
        return tuple((c, self.let(atom)) for c, atom in value.terms)
