"""The levels of a hierarchy that the caller built with PyAMG."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Protocol, TypeGuard

from scipy.sparse import csr_array

from ...operators import Sparse
from ...scaling import Power
from .coarsening import Step
from .level import HostLevel
from .spread import Block


class _Level(Protocol):
    A: csr_array
    #: The prolongation from the next level, which the last level lacks.
    P: csr_array


class Hierarchy(Protocol):
    levels: Sequence[_Level]


def is_hierarchy(M: object) -> TypeGuard[Hierarchy]:
    return hasattr(M, "levels") and hasattr(M, "aspreconditioner")


class Foreign:
    """Follows the caller's levels, scaled by `power` as A is."""

    def __init__(self, hierarchy: Hierarchy, power: Power) -> None:
        self._pairs, self._power = pairwise(hierarchy.levels), power

    def step(self, level: HostLevel) -> Step | None:
        for fine, coarse in self._pairs:
            P, A = _checked(fine.P), self._power.apply(_checked(coarse.A))
            if P.shape != (level.A.shape[0], A.shape[0]) or A.shape[0] != A.shape[1]:
                shapes = f"{level.A.shape}, {P.shape} and {A.shape}"
                raise ValueError(f"M is malformed: an A, its P and the next A have shapes {shapes}")
            R, RAP = P.T.conj().tocsr(), Block.whole(A)
            return Step(Block(P, RAP.columns), R, level.coarser(RAP, R, RAP.columns, power=2))
        return None


def _checked(matrix: csr_array) -> csr_array:
    """The kernels check no bounds."""
    entries = Sparse.of(matrix, "M")
    entries.check_structure()
    return entries.entries
