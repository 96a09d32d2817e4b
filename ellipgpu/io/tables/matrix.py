"""A matrix as a bare table: triplets of row, column and value, or else all its entries."""

import re

import numpy as np
import scipy.sparse

from ...arrays import HostArray
from .. import matrix_market
from ..limits import require_entries
from ..sources import Source
from ..types import Content
from . import foreign, reader, row_numbers

_VALUE_FIRST = r"(?i)(data|v|val|values?) (i|rows?) (j|cols?|columns?)"


def read(source: Source) -> Content:
    named_mtx = ".mtx" in source.name.lower()[-8:]
    try:
        table = reader.read(source, square=True)
    except ValueError:
        if named_mtx:
            return matrix_market.read(source)  # which says more about what is wrong with it
        raise
    numbers = table.numbers
    if table.names and re.fullmatch(_VALUE_FIRST, " ".join(table.names.words)):
        numbers = np.roll(numbers, -1, axis=1)  # as SciPy orders them: data, row, col
    headed = table.layout.header is not None
    if _are_triplets(numbers) and not headed and _has_size_line(numbers, named_mtx):
        return matrix_market.read(source)
    if not _is_square(numbers) and row_numbers.count_up(numbers[:, 0]):
        rest = numbers[:, 1:]
        if _is_square(rest) or (numbers.shape[1] == 4 and _are_triplets(rest)):
            numbers = rest
    numbered = _is_square(numbers[1:]) and np.array_equal(numbers[0], np.arange(numbers.shape[1]))
    if numbered and not (_are_triplets(numbers) and _fill_the_diagonal(numbers)):
        numbers = numbers[1:]  # pandas' names for the columns
    if _is_square(numbers):
        if not (_are_triplets(numbers) and _fill_the_diagonal(numbers)):
            return numbers
        if np.array_equal(numbers, numbers.T):
            raise ValueError("its rows may be triplets, or the matrix itself. Use Matrix Market")
    elif numbers.shape[1] == 5 and np.array_equal(numbers[:, :4], numbers[:, :4].round()):
        raise foreign.not_read(
            "its five columns seem to be a node and a degree of freedom for the row, the same for "
            "the column, and a value, as Abaqus writes a matrix"
        )
    elif not _are_triplets(numbers):
        raise ValueError(
            f"it is a table of {numbers.shape[0]:,} × {numbers.shape[1]:,} numbers, which is "
            "neither a square matrix nor triplets of row, column and value"
        )
    return _from_triplets(numbers)


def _is_square(numbers: HostArray) -> bool:
    return bool(numbers.shape[0] == numbers.shape[1])


def _are_triplets(numbers: HostArray) -> bool:
    """A fourth column is the imaginary part."""
    indices = numbers[:, :2]
    whole = np.isfinite(indices) & (indices == np.abs(indices).round())
    return numbers.shape[1] in (3, 4) and bool(whole.all())


def _fill_the_diagonal(triplets: HostArray) -> bool:
    rows, columns = triplets[:, :2].real.T
    diagonal = np.unique(rows[rows == columns])
    return bool(len(diagonal) == np.max(triplets[:, :2].real) + np.any(triplets[:, :2] == 0))


def _has_size_line(triplets: HostArray, named_mtx: bool) -> bool:
    """Tell Matrix Market that lacks its banner, even if it is cut short, from bare triplets."""
    first, rest = triplets[0].real, triplets[1:, :2].real
    if len(first) != 3 or first[2] % 1 or not len(rest) or np.any(rest > first[:2]):
        return False
    if first[2] == len(rest) or named_mtx:
        return True
    is_repeated, is_alone = np.all(rest == first[:2], axis=1).any(), rest.max() < first[0]
    return bool((is_repeated or is_alone) and first[2] >= first[0] and len(triplets) != 3)


def _from_triplets(triplets: HostArray) -> Content:
    """They are counted from 0 if there is a 0."""
    places = triplets[:, :2].real
    first = int(places.min() > 0)
    n = int(places.max()) + 1 - first
    require_entries((n, n), len(triplets))
    rows, columns = places.T.astype(np.int64) - first
    values = triplets[:, 2] if triplets.shape[1] == 3 else triplets[:, 2] + 1j * triplets[:, 3]
    if np.any(rows < columns) != np.any(rows > columns):
        raise ValueError(
            "its triplets lie in one triangle, which may be the whole matrix or half of a "
            "symmetric one. Add the other triangle, or a %%MatrixMarket banner and size line"
        )
    return scipy.sparse.coo_array((values, (rows, columns)), shape=(n, n))
