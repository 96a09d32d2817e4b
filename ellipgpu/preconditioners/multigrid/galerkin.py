"""The coarse matrix RAP, a row of RA at a time, so that no product of two is ever stored."""

from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.sparse import csr_array

from ...backends.formats.csr import Csr
from ...native import Loop
from ...native.kernels import Argument, Integers
from .rows import Accumulator, Rows, add, append, build_rows, joined, real_parts, take
from .spread import Block

#: A matrix's `indices` and `indptr`.
Pattern: TypeAlias = tuple[Integers, Integers]


class _Factors(NamedTuple):
    """P's rows are in two parts, to spare a copy: a rank's own, and then its ghosts'."""

    R: Csr
    A: Csr
    P: Csr
    ghost_P: Csr
    #: What is added to RAP.
    C: Csr


def galerkin_product(R: csr_array, A: Block, P: Block, threads: int, most: float = np.inf) -> Block:
    """Return this rank's rows of RAP, where R is the transpose of its rows of P.

    The pattern depends on the factors' alone. Raise TooDense beyond `most` entries.
    """
    coarse, (ghost_P, columns) = P.columns, P.ghost_rows(A.columns)

    def product(R: csr_array, C: csr_array) -> csr_array:
        parts = zip(real_parts(A.matrix), real_parts(C), strict=True)
        factors = (_Factors(*map(Csr.of, (R, A, P.matrix, ghost_P, C))) for A, C in parts)
        return joined(*(_product(given, threads, most) for given in factors))

    def nothing(rows: int) -> csr_array:
        return csr_array((rows, columns.width), dtype=A.matrix.dtype)

    if coarse.alone:
        return Block(product(R, nothing(coarse.own)), coarse)
    # Our rows of A have a share in other ranks' coarse rows, as theirs have in ours.
    for_others = product(R[coarse.own :], nothing(len(coarse.ghosts)))
    from_others, columns = Block(for_others, columns).sent_to_owners(coarse)
    return Block(product(R, from_others), columns).over(columns.without_ghosts())


def _product(factors: _Factors, threads: int, most: float) -> csr_array:
    """Return as many rows as C has."""
    R, A, *_, C = factors
    terms = int(np.diff(R.indptr).max(initial=0)) * int(np.diff(A.indptr).max(initial=0))

    def arguments() -> tuple[Argument, ...]:
        return *factors, Accumulator.of(A.cols, terms), Accumulator.of(C.cols)

    return build_rows(_triple_product, arguments, (C.rows, C.cols), threads, most)


@Loop
def _triple_product(
    R: Csr, A: Csr, P: Csr, ghost_P: Csr, C: Csr, RA: Accumulator, RAP: Accumulator, rows: Rows
) -> int:
    """A function for the four inner loops would make it a fifth slower."""
    used = 0
    for turn in range(rows.first, rows.end):
        row, met, count = turn * rows.step, 0, 0
        for r in range(R.indptr[row], R.indptr[row + 1]):
            i, weight = R.indices[r], R.data[r]
            for k in range(A.indptr[i], A.indptr[i + 1]):
                met = add(RA, met, A.indices[k], weight * A.data[k])
        for f in range(met):
            j = RA.found[f]
            entry = take(RA, j)
            if ghost_P.rows == 0 or j < P.rows:  # so that a single process does not test j
                for p in range(P.indptr[j], P.indptr[j + 1]):
                    count = add(RAP, count, P.indices[p], entry * P.data[p])
            else:
                for p in range(ghost_P.indptr[j - P.rows], ghost_P.indptr[j - P.rows + 1]):
                    count = add(RAP, count, ghost_P.indices[p], entry * ghost_P.data[p])
        for k in range(C.indptr[row], C.indptr[row + 1]):
            count = add(RAP, count, C.indices[k], C.data[k])
        used = append(rows, used, row, RAP, count)
    return used
