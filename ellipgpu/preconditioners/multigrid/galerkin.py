"""The coarse matrix RAP, a row of RA at a time, so that no product of two is ever stored."""

from typing import TypeAlias

import numpy as np
from scipy.sparse import csr_array

from ...backends.formats.csr import Csr
from ...native import Loop
from ...native.kernels import Argument, Integers
from .rows import Accumulator, Rows, add, append, build_rows, joined, real_parts, take
from .spread import Block

#: A matrix's `indices` and `indptr`.
Pattern: TypeAlias = tuple[Integers, Integers]


def galerkin_product(R: csr_array, A: Block, P: Block, threads: int, most: float = np.inf) -> Block:
    """Return this rank's rows of RAP, where R is the transpose of its rows of P.

    Each rank multiplies out its own rows of A, and sends the coarse rows' owners its share of them.
    """
    whole_P, columns = P.with_ghost_rows(A.columns)
    parts = (triple_product(R, part, whole_P, threads, most) for part in real_parts(A.matrix))
    return Block(joined(*parts), columns).assembled(P.columns, threads)


def triple_product(
    R: csr_array, A: csr_array, P: csr_array, threads: int, most: float = np.inf
) -> csr_array:
    """Return RAP, whose pattern depends on theirs alone. Raise TooDense beyond `most` entries."""
    n, width = P.shape
    terms = int(np.diff(R.indptr).max(initial=0)) * int(np.diff(A.indptr).max(initial=0))
    matrices = tuple(map(Csr.of, (R, A, P)))

    def arguments() -> tuple[Argument, ...]:
        return *matrices, Accumulator.of(n, terms), Accumulator.of(width)

    return build_rows(_triple_product, arguments, (R.shape[0], width), threads, most)


@Loop
def _triple_product(R: Csr, A: Csr, P: Csr, RA: Accumulator, RAP: Accumulator, rows: Rows) -> int:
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
            for p in range(P.indptr[j], P.indptr[j + 1]):
                count = add(RAP, count, P.indices[p], entry * P.data[p])
        used = append(rows, used, row, RAP, count)
    return used
