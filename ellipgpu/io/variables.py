"""Chooses A or b among a file's named arrays."""

import math
import re

import scipy.sparse

from ..operators import as_sparse
from .sources import require_memory
from .types import Bundle, Content, Role


def is_named_as_b(name: str) -> bool:
    return bool(re.search(r"(^|[._-])(b|rhs)$|(^|\.)f$", name, re.I))


def is_matrix(array: Content) -> bool:
    return bool(array.ndim == 2 and array.shape[0] == array.shape[1] > 1)


class Variables(Bundle):
    """A struct's fields are named as in "Problem.A"."""

    def __init__(self, arrays: dict[str, Content]) -> None:
        self._all = arrays
        self._numeric = {k: v for k, v in arrays.items() if v.dtype.kind in "biufc"}

    def choose(self, role: Role) -> Content:
        names = self._matrices() if role == "A" else self._vectors(self._rows())
        if len(names) == 1:
            return checked(self._all[names[0]])
        if len(self._all) == 1 and not (role == "b" and is_matrix(*self._all.values())):
            return checked(*self._all.values())
        listing = ", ".join(self._all) or "nothing"
        if not names:
            wanted = "square matrix" if role == "A" else "right-hand side"
            raise ValueError(f"it holds {listing}, and no {wanted}")
        raise ValueError(f"it holds {listing}; name the one to read {role}")

    def companion(self, rows: int) -> tuple[str, Content] | None:
        names = [name for name in self._vectors(rows) if rows in self._all[name].shape]
        names = [name for name in names if name not in self._matrices()]
        return (names[0], checked(self._all[names[0]])) if names else None

    def _matrices(self) -> list[str]:
        """A scalar or a vector named A, as an area, gives way to a real matrix."""
        named = self._named("A")
        real = [k for k in named if self._all[k].ndim == 2 and min(self._all[k].shape) > 1]
        squares = [
            k for k, v in self._numeric.items() if is_matrix(v) and k not in self._named("b")
        ]
        return real or squares or named

    def _rows(self) -> int | None:
        names = self._matrices()
        known = len(names) == 1 and is_matrix(self._all[names[0]])
        return self._all[names[0]].shape[0] if known else None

    def _vectors(self, rows: int | None) -> list[str]:
        long = {k: v for k, v in self._numeric.items() if math.prod(v.shape) > 1}
        if named := [k for k in self._named("b") if k in long]:
            return named
        fitting = [k for k, v in long.items() if not is_matrix(v) and rows in (None, *v.shape)]
        scalar = [] if long else self._named("b")
        return list(filter(is_named_as_b, fitting)) or fitting or scalar

    def _named(self, wanted: str) -> list[str]:
        """Return those of this name that lie least deep in structs."""
        names = [name for name in self._numeric if name.rpartition(".")[2] == wanted]
        depth = min((name.count(".") for name in names), default=0)
        return [name for name in names if name.count(".") == depth]


def checked(array: Content) -> Content:
    if array.dtype.kind not in "biufc":
        raise ValueError(f"it holds {array.dtype} values, not numbers")
    if not scipy.sparse.issparse(array) or array.ndim != 2:
        return array
    require_memory(8 * max(array.shape))
    matrix = as_sparse(array, "the matrix")
    matrix.check_structure()
    return scipy.sparse.csr_array(matrix.entries)
