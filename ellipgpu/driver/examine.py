"""Checks that a matrix is finite, and Hermitian but for identity rows, in a few products' time."""

import math
from enum import Enum, auto
from typing import NamedTuple, NoReturn

import numpy as np

from .. import arrays
from ..arrays import Array
from ..backends.contract import Backend, Survey
from ..operators import Matrix, RowBlock
from ..preconditioners import NONE
from .fixed_rows import FixedRows, find_fixed_rows, without_identity_rows
from .inputs import Inputs
from .placement import is_large


class Symmetry(Enum):
    #: To the rounding of a product, so that one triangle may stand for both.
    EXACT = auto()
    #: To half the digits. One triangle would be another matrix, and cost the solve a restart.
    CLOSE = auto()
    NONE = auto()


class Examined(NamedTuple):
    #: The matrix to iterate with.
    A: Matrix
    survey: Survey
    symmetry: Symmetry
    fixed: FixedRows | None = None


def examine(backend: Backend, A: Matrix, inputs: Inputs) -> Examined:
    if not inputs.strict:
        is_small = A.place.is_host and not (is_large(A, A.size) or inputs.ranks.distributed)
        if not is_small or (inputs.M.ours and inputs.M is not NONE):
            return Examined(A, *probe_symmetry(backend, A))
        A.check_indices()  # nothing would gain from the symmetry, or read the diagonal
        if not math.isfinite(peak := A.peak()):
            A.require_finite()
        return Examined(A, Survey(None, -peak, peak), Symmetry.NONE)
    survey, symmetry = probe_symmetry(backend, A)
    fixed = find_fixed_rows(backend, A, survey, symmetry is Symmetry.NONE)
    if symmetry is Symmetry.NONE and fixed:
        A = without_identity_rows(A, survey.diagonal, fixed)
        survey, symmetry = probe_symmetry(backend, A)
    if symmetry is Symmetry.NONE:
        _refuse_asymmetry(A, survey)
    return Examined(A, survey, symmetry, fixed)


def probe_symmetry(backend: Backend, A: Matrix) -> tuple[Survey, Symmetry]:
    """Refuse unsound indices and entries. Return the survey, and how symmetric A is."""
    survey = backend.survey(A).over(A.space)
    if isinstance(A, RowBlock) and survey.gap == 0 and not A.has_hermitian_coupling():
        survey = survey._replace(gap=None)
    if (gap := survey.gap) == 0:
        return survey, Symmetry.EXACT
    if gap is None:
        gap = A.space.peak(_gaps(A, survey)[0])
    eps = arrays.epsilon(A.dtype)
    terms = A.space.total(A.stored) / A.space.total(A.size)
    if gap <= 4 * eps * math.sqrt(max(terms, 16)):
        return survey, Symmetry.EXACT
    if gap <= math.sqrt(eps):
        return survey, Symmetry.CLOSE
    A.require_finite()
    return survey, Symmetry.NONE


def _gaps(A: Matrix, survey: Survey) -> tuple[Array, Array]:
    """Compare Av with Aᴴv, row by row, for one seeded random v. Return the gaps, and √aᵢᵢ.

    In a positive definite matrix |aᵢⱼ| ≤ √(aᵢᵢaⱼⱼ). With v scaled to match, each entry is judged
    against that bound, however unevenly the rows are scaled.
    """
    xp = A.place.xp
    root = xp.sqrt(xp.abs(survey.diagonal))
    root = xp.where(root > 0, root, xp.full_like(root, math.sqrt(survey.peak) or 1.0))
    noise = arrays.cast(A.space.random(A.size, A.place) + 0.5, arrays.real_dtype(A.dtype))
    v = arrays.cast(noise / root, A.dtype)
    Av = A.product(v)
    return xp.abs(Av - A.adjoint_product(v)) / (root + xp.abs(Av)), root


def _refuse_asymmetry(A: Matrix, survey: Survey) -> NoReturn:
    """Name the entries that differ most."""
    fault = f"A is not {'Hermitian' if A.dtype.kind == 'c' else 'symmetric'}"
    gaps, root = map(arrays.to_host, _gaps(A, survey))
    if isinstance(A, RowBlock):
        raise ValueError(f"{fault}: row {A.row_of_peak(gaps)} differs from the matching column")
    i = int(np.argmax(gaps))
    row, column = A.row_and_column(i)
    j = int(np.argmax(np.abs(row - column.conj()) / root))
    if i == j:
        raise ValueError(f"{fault}: its diagonal entry A[{i}, {i}] is not real")
    entries = f"A[{i}, {j}] = {row[j].item():.9g}, but A[{j}, {i}] = {column[j].item():.9g}"
    advice = ". If only one triangle is stored, add the other" * (0 in (row[j], column[j]))
    raise ValueError(f"{fault}: {entries}{advice}")
