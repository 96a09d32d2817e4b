"""What a stage does to one row.

A *value* is an earlier instruction's result, known by its position in the code. Vectors, matrices,
coefficients and sums are positions in the stage's lists.
"""

from dataclasses import dataclass
from typing import NamedTuple, TypeAlias


@dataclass(frozen=True)
class Load:
    vector: int


@dataclass(frozen=True)
class Store:
    vector: int
    value: int


class Term(NamedTuple):
    """A value times a coefficient or, if there is none, times the sign."""

    sign: int
    coefficient: int | None
    value: int


@dataclass(frozen=True)
class Sum:
    terms: tuple[Term, ...]


@dataclass(frozen=True)
class Scale:
    """A pointwise matrix times a value."""

    matrix: int
    value: int


@dataclass(frozen=True)
class Multiply:
    """This row of a matrix times a whole vector."""

    matrix: int
    vector: int


@dataclass(frozen=True)
class Dot:
    """Adds the product of two values to a sum."""

    total: int
    left: int
    right: int


Instruction: TypeAlias = Load | Store | Sum | Scale | Multiply | Dot
Code: TypeAlias = tuple[Instruction, ...]
