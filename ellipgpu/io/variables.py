"""Chooses among a file's named variables, and reads no more than the one that is chosen."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
import scipy.sparse

from ..forks import cached_property
from ..operators import Sparse
from .limits import require_entries
from .types import Bundle, Companion, Content, Role

_NAMES: dict[Role, str] = {
    "b": r"(^|[._-])(b|rhs)$|(^|\.)f$",
    "x0": r"(^|[._-])(x_?0|guess)$",
    "coordinates": r"(^|[._-])(coords?|coordinates|xyz?)$",
}
WANTED: dict[Role, str] = {
    "A": "square matrix",
    "b": "right-hand side",
    "x0": "first iterate",
    "coordinates": "coordinates",
}
#: A message lists so many names.
LISTED = 20


@dataclass
class Variable:
    shape: tuple[int, ...]
    read: Callable[[], Content]
    numeric: bool = True

    @cached_property
    def content(self) -> Content:
        return checked(self.read())


def held(array: Content) -> Variable:
    return Variable(array.shape, lambda: array, is_numeric(array.dtype.kind))


def unreadable(cause: str) -> Variable:
    """Such a variable is no obstacle, unless it is the one that is asked for."""

    def refuse() -> NoReturn:
        raise ValueError(cause)

    return Variable((), refuse, numeric=False)


def is_numeric(kind: str) -> bool:
    return kind in "biufc"


def is_named_as(role: Role, name: str) -> bool:
    return bool(re.search(_NAMES[role], name, re.I))


def is_matrix(array: Content | Variable) -> bool:
    return len(array.shape) == 2 and array.shape[0] == array.shape[1] > 1


class Variables(Bundle):
    """A struct's fields are named as in "Problem.A"."""

    def __init__(self, variables: dict[str, Variable]) -> None:
        self._all = variables
        self._numeric = {k: v for k, v in variables.items() if v.numeric}

    def choose(self, role: Role) -> Content:
        self._require_numbers(role)
        names = self._matrices() if role == "A" else self._vectors(role)
        if len(names) == 1:
            return self._read(names[0])
        if len(self._all) == 1 and (role == "A" or not is_matrix(*self._all.values())):
            return self._read(*self._all)
        if not names:
            raise ValueError(f"it holds {listing([*self._all])}, and no {WANTED[role]}")
        raise _ambiguous(names, role)

    def companion(self, rows: int) -> Companion | None:
        self._require_numbers("b")
        matrices = self._matrices()
        others = [k for k in self._all if k not in matrices]
        as_long = [k for k in others if k in self._numeric and rows in self._all[k].shape]
        fitting = [k for k in as_long if not is_matrix(self._all[k])]
        named = [k for k in self._named("b") if k in as_long]
        named = named or [k for k in fitting if is_named_as("b", k)]
        if len(named) > 1:
            raise _ambiguous(named, "b")
        if named:
            return Companion(named[0], self._read(named[0]))
        for name in filter(self._is_meant_as_b, others):
            self._require_numbers(name)
            if (shape := self._all[name].shape) != (rows, rows):
                raise ValueError(f"its {name} has shape {shape}, but the matrix has {rows:,} rows")
            fitting.append(name)  # it may be another matrix, as K_b
        return Companion(fitting[0]) if fitting else None

    def _read(self, name: str) -> Content:
        try:
            return self._all[name].content
        except ValueError as error:
            raise ValueError(f"variable {name}: {error}") from None

    def _require_numbers(self, name: str) -> None:
        """If this variable is there but cannot be read, no other may stand in for it."""
        if name in self._all and name not in self._numeric:
            self._read(name)  # which says why

    def _is_meant_as_b(self, name: str) -> bool:
        """B, F and f also name matrices and functions, and "norm_b" a scalar."""
        if name in ("b", "rhs"):
            return True
        if not is_named_as("b", name):
            return False
        shape = self._all[name].shape
        if name[-1] in "BFf":
            return name in self._numeric and max(shape, default=0) == math.prod(shape) > 1
        return name not in self._numeric or math.prod(shape) > 1

    def _matrices(self) -> list[str]:
        """A scalar or a vector named A, as an area, gives way to a real matrix."""
        named, bs = self._named("A"), self._named("b")
        real = [k for k in named if len(shape := self._all[k].shape) == 2 and min(shape) > 1]
        squares = [k for k, v in self._numeric.items() if is_matrix(v) and k not in bs]
        return real or squares or named

    def _rows(self) -> int | None:
        names = self._matrices()
        known = len(names) == 1 and is_matrix(self._all[names[0]])
        return self._all[names[0]].shape[0] if known else None

    def _vectors(self, role: Role) -> list[str]:
        long = {k: v for k, v in self._numeric.items() if math.prod(v.shape) > 1}
        if named := [k for k in self._named(role) if k in long]:
            return named
        rows = None if role == "coordinates" else self._rows()
        fitting = [k for k, v in long.items() if not is_matrix(v) and rows in (None, *v.shape)]
        scalar = [] if long else self._named(role)
        unclaimed = [k for k in fitting if not is_named_as("b", k)]
        return [k for k in fitting if is_named_as(role, k)] or unclaimed or scalar

    def _named(self, wanted: str) -> list[str]:
        """Return those of this name that lie least deep in structs."""
        names = [name for name in self._numeric if name.rpartition(".")[2] == wanted]
        depth = min((name.count(".") for name in names), default=0)
        return [name for name in names if name.count(".") == depth]


def listing(names: list[str]) -> str:
    return ", ".join(names[:LISTED] + ["..."] * (len(names) > LISTED)) or "nothing"


def _ambiguous(names: list[str], role: Role) -> ValueError:
    return ValueError(f"it holds {listing(names)}; name the one to read {role}")


def checked(array: Content) -> Content:
    if not is_numeric(array.dtype.kind):
        raise ValueError(f"it holds {array.dtype} values, not numbers")
    if not scipy.sparse.issparse(array) or array.ndim != 2:
        return array
    require_entries(array.shape, np.size(array.data))
    matrix = Sparse.of(array, "the matrix")
    matrix.check_structure()
    return matrix.entries
