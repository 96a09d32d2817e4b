"""Checks that a matrix is finite, and Hermitian but for identity rows, in a few products' time."""

import math
from enum import Enum, auto
from typing import NamedTuple, NoReturn

import numpy as np
from numpy.typing import NDArray

from .. import arrays
from ..arrays import HOST, Array, HostArray
from ..backends.contract import Backend, Survey
from ..operators import Matrix, RowBlock
from ..preconditioners import NONE
from .inputs import Inputs
from .placement import is_large

#: The factor by which a penalty dwarfs the other entries.
DOMINANCE = 100
TRIANGLE = '. If only one triangle is stored, add the other: see "One triangle" in docs/recipes.md'


class Symmetry(Enum):
    #: To the rounding of a product, so that one triangle may stand for both.
    EXACT = auto()
    #: To half the digits. One triangle would be another matrix, and cost the solve a restart.
    CLOSE = auto()
    NONE = auto()


class FixedRows(NamedTuple):
    """Rows that fix an unknown's value, as boundary values are usually imposed.

    An *identity row* has its diagonal entry alone, and leaves A unsymmetric. A *penalty row* has a
    diagonal entry that dwarfs its other entries and the rest of the diagonal, and so swamps ‖b‖.
    """

    #: True in the rows that fix nothing, where the other two vectors hold 1 and inf.
    free: Array
    diagonal: Array
    #: Σ|aᵢⱼ|/|aᵢᵢ| over j ≠ i: times ‖x‖∞, how far the neighbours can pull xᵢ from bᵢ/aᵢᵢ.
    slack: Array

    def on_free(self, v: Array) -> Array:
        xp = arrays.namespace(v)
        return xp.where(self.free, v, xp.zeros_like(v))

    def imposed(self, x: Array, b: Array, peak: float) -> Array:
        """Set the fixed unknowns, unless they are as near their values as the solution's may be."""
        xp, values = arrays.namespace(x), b / self.diagonal
        near = xp.abs(x - values) <= 2 * peak * self.slack
        return xp.where(self.free | near, x, xp.astype(values, x.dtype))

    def without_rounding(self, r: Array, b: Array, eps: float) -> Array:
        """Drop the residual of fixed rows where it is only their unknowns' last bits."""
        xp = arrays.namespace(r)
        return xp.where(self.free | (xp.abs(r) > 4 * eps * xp.abs(b)), r, xp.zeros_like(r))


class Surveyed(NamedTuple):
    #: The matrix to iterate with.
    A: Matrix
    survey: Survey
    symmetry: Symmetry
    fixed: FixedRows | None = None


def survey_matrix(backend: Backend, A: Matrix, inputs: Inputs) -> Surveyed:
    if not inputs.strict:
        is_small = A.place.is_host and not (is_large(A, A.size) or inputs.ranks.distributed)
        if not is_small or (inputs.M.ours and inputs.M is not NONE):
            return Surveyed(A, *probe_symmetry(backend, A))
        A.check_indices()  # nothing would gain from the symmetry, or read the diagonal
        if not math.isfinite(peak := A.peak()):
            A.require_finite()
        return Surveyed(A, Survey(None, -peak, peak), Symmetry.NONE)
    survey, symmetry = probe_symmetry(backend, A)
    fixed = _fixed_rows(backend, A, survey, symmetry is Symmetry.NONE)
    if symmetry is Symmetry.NONE and fixed:
        A = _without_identity_rows(A, survey.diagonal, fixed)
        survey, symmetry = probe_symmetry(backend, A)
    if symmetry is Symmetry.NONE:
        _refuse_asymmetry(A, survey)
    return Surveyed(A, survey, symmetry, fixed)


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
    advice = TRIANGLE * (0 in (row[j], column[j]))
    raise ValueError(f"{fault}: {entries}{advice}")


def _fixed_rows(backend: Backend, A: Matrix, survey: Survey, unsymmetric: bool) -> FixedRows | None:
    space, place, diagonal = A.space, backend.place, survey.diagonal
    is_diagonal = not space.any(A.stored > A.size)
    is_even = survey.peak < DOMINANCE * survey.least or survey.dominance < DOMINANCE
    if not unsymmetric and (is_diagonal or is_even):
        return None

    # One product leaves few rows to look at: those whose other entries sum to almost nothing.
    ones = place.zeros(A.size, backend.dtype) + 1
    wide = place.take(diagonal, place.wide(backend.dtype))
    # The vectors stay on a GPU. Any other library's go to the host, where its sparse matrix is.
    here = place if place.is_cupy else HOST
    xp = here.xp
    sums, diagonal = here.take(backend.residual(A, ones, wide).r), here.take(diagonal)
    size = xp.abs(diagonal)
    suspects = DOMINANCE * xp.abs(sums) < size
    if not space.any(bool(suspects.any())):
        return None
    usual = size[~suspects & (size > 0)]
    logs, count = space.sums([float(xp.log(usual).sum()), usual.shape[0]])
    typical = math.exp(logs / count) if count else space.least(size[size > 0])
    dwarfs = size >= DOMINANCE * typical

    is_candidate = suspects & (dwarfs | unsymmetric)
    rows = arrays.to_host(xp.nonzero(is_candidate)[0])
    if not space.any(len(rows)):
        return None
    slack, entries = here.zeros(A.size, arrays.DOUBLE) + math.inf, _off_diagonal(A, rows)
    couplings = here.take(np.bincount(entries.row, entries.size, len(rows)), arrays.DOUBLE)
    slack[is_candidate] = couplings / size[is_candidate]
    free = (slack > 0) & ~(dwarfs & (DOMINANCE * slack < 1))
    if not space.any(not free.all()):
        return None
    real = arrays.real_dtype(backend.dtype)
    vectors = (xp.where(free, 1, diagonal), xp.where(free, math.inf, slack))
    return FixedRows(place.take(free), *(place.take(v.astype(real)) for v in vectors))


def _without_identity_rows(A: Matrix, diagonal: Array, fixed: FixedRows) -> Matrix:
    """Clear their columns too: a correction is zero there, so A acts on it as before.

    Their diagonal becomes the rest's, in size and sign. A triangle is left alone: its last row
    looks the same, but it is more likely half of a symmetric matrix.
    """
    space, diagonal = A.space, arrays.to_host(diagonal)
    entries = _off_diagonal(A, np.arange(A.size))
    if not (
        space.any(np.any(entries.row < entries.column))
        and space.any(np.any(entries.row > entries.column))
    ):
        return A
    identity = arrays.to_host(fixed.slack) == 0
    rest = diagonal[arrays.to_host(fixed.free)]
    if not space.any(rest.any()):
        rest = diagonal[~identity]  # they all pass for penalties, as in a short time step
    size = space.peak(rest) or 1.0
    return A.with_columns_cleared(identity, size if space.least(-rest) < 0 else -size)


class _Entries(NamedTuple):
    row: NDArray[np.intp]
    column: NDArray[np.integer]
    size: HostArray


def _off_diagonal(A: Matrix, rows: NDArray[np.intp]) -> _Entries:
    """Return the entries in these rows that are not zero, less the diagonal's real part."""
    block = A.host_rows(rows)
    block.sum_duplicates()
    row = np.arange(len(rows)).repeat(np.diff(block.indptr))
    values = block.data[: len(row)]
    size = abs(np.where(block.indices[: len(row)] == rows[row], values.imag, values))
    kept = np.flatnonzero(size)
    return _Entries(row[kept], block.indices[kept], size[kept])
