"""A, surveyed and scaled, as a back end holds it. No solve changes it."""

from typing import NamedTuple

from .. import arrays
from ..arrays import Array, DType, Place
from ..backends.contract import Backend, Hints, Survey
from ..backends.functions import ScaledFunction
from ..backends.halo import Coupled, own_part
from ..backends.sweep import Linear
from ..backends.workspace import Workspace
from ..controls import Narrator
from ..operators import Changed, Matrix, Operator, RowBlock, Sparse
from ..preconditioners import AUTOMATIC
from ..preconditioners.contract import Builder, Features, Ingredients
from ..scaling import Scaling
from ..space import Space
from .inputs import Inputs
from .placement import choose_backend, is_large, is_large_in_all
from .survey import FixedRows, Symmetry, survey_matrix

#: If the rows' sums are this share of their entries, CG meets the constants early.
FIRM = 0.01


class StoredProblem(NamedTuple):
    inputs: Inputs
    backend: Backend
    space: Space
    scaling: Scaling
    #: Whether a factorisation may run compiled loops.
    may_compile: bool
    #: A as the caller gave it; with its identity rows set apart; and that, scaled and stored.
    given: Operator
    symmetric: Operator
    A: Linear
    #: Unless A is an operator: its scaled entries, and what was found in them.
    matrix: Matrix | None = None
    survey: Survey | None = None
    fixed: FixedRows | None = None
    #: If A outlives one solve: what tells an update's pattern, and a change in place.
    pattern: "Pattern | None" = None
    fingerprint: "Fingerprint | None" = None

    def features(self) -> Features | None:
        """Return what forecasts are made from, unless `auto` has nothing to choose."""
        inputs, matrix, space = self.inputs, self.matrix, self.space
        if matrix is None or self.survey is None or not inputs.strict:
            return None
        # One rank's own M beside another's of ours would make them choose differently.
        if space.ranks.distributed and space.any(not inputs.M.ours):
            return None
        costs = self.backend.costs(own_part(self.A), matrix).over(space)
        large = is_large_in_all(inputs.A, self.A.rows)
        return Features(matrix, self.survey, costs, large, self.may_compile)

    def build(
        self, builder: Builder, earlier: Linear | None, narrate: Narrator
    ) -> tuple[Linear | None, int]:
        """Return an M, and the products with A that building it took."""
        workspace = Workspace(self.backend, self.A, self.space)
        known = (self.scaling, self.matrix, self.survey, narrate, self.may_compile)
        optional, lasting = self.inputs.M is AUTOMATIC, self.inputs.lasting
        M = builder(Ingredients(workspace, *known, optional, lasting, earlier))
        return M, workspace.products

    def remembered(self) -> "StoredProblem":
        """Return the problem with its `pattern` and `fingerprint`, if it is to have them."""
        if self.matrix is None or not self.inputs.lasting:
            return self
        pattern = self.pattern or Pattern(self.matrix)
        return self._replace(pattern=pattern, fingerprint=Fingerprint(self))

    def require_unchanged(self) -> None:
        """Refuse to go on if the caller has changed A's entries since they were stored."""
        self.inputs.A.check_unchanged()
        if self.fingerprint and not self.fingerprint.matches():
            raise Changed(
                "A was changed in place after the Solver had stored it. Call solver.update(A) "
                "after each change"
            )

    @property
    def heaviest(self) -> float:
        """A's largest diagonal entry, in the caller's units."""
        assert self.survey is not None
        return self.scaling.A.undo(self.survey.peak)

    def is_diffusive(self) -> bool:
        """Tell whether A is like a Laplacian plus a diagonal."""
        if not isinstance(A := self.matrix, Sparse) or self.survey is None:
            return False
        return A.sampled(self.survey.diagonal).departure < 1

    def is_floating(self) -> bool:
        """Tell whether the constants are null vectors of A."""
        A, survey = self.matrix, self.survey
        return bool(A and survey and A.annihilates_constants(survey.diagonal))

    def curvature_of_ones(self) -> float:
        """⟨1, A1⟩ for a sparse A, or 0 if that is mere rounding, or plainly too large to matter."""
        A, space = self.matrix, self.space
        if not isinstance(A, Sparse) or self.survey is None:
            return 0.0
        may_sample = A.place.is_host and is_large(A, A.size) and not space.ranks.distributed
        if may_sample and A.sample.slack > FIRM:
            return 0.0
        total, unknowns = space.sums([A.total(), A.size])
        share = total / (unknowns * self.survey.peak or 1)
        rounding = 4 * arrays.epsilon(self.backend.dtype)
        return self.scaling.A.undo(total) if rounding < share < 2 * FIRM else 0.0


def store(
    inputs: Inputs,
    kernels: str,
    place: Place,
    dtype: DType,
    rows: int,
    earlier: StoredProblem | None,
) -> StoredProblem:
    """Survey, scale and store A. If it has an `earlier` matrix's pattern, that layout is reused."""
    A, space, scaling = inputs.A, inputs.A.space, Scaling(dtype)
    backend = choose_backend(kernels, place, dtype, A, rows)
    setting = (inputs, backend, space, scaling, kernels != "portable")
    if not isinstance(A, Matrix):
        return StoredProblem(*setting, A, A, ScaledFunction(backend, A, rows, space, scaling.A))

    given = A.at(place, dtype)
    symmetric, survey, symmetry, fixed = survey_matrix(backend, given, inputs)
    scaling.A.fit(survey.peak)
    matrix, survey = symmetric.scaled(scaling.A), survey.scaled(scaling.A)
    alike = earlier if earlier and earlier.pattern and earlier.pattern.is_that_of(matrix) else None
    alone = not space.ranks.distributed
    hints = Hints(
        hermitian=symmetry is Symmetry.EXACT,
        may_renumber=alone and inputs.M.ours,
        one_shot=alone and not inputs.lasting,
        few_products=inputs.M.direct,
        like=own_part(alike.A) if alike else None,
    )
    stored = backend.store(matrix, hints)
    if isinstance(matrix, RowBlock):
        stored = Coupled(backend, matrix, stored)
    pattern = alike.pattern if alike else None
    return StoredProblem(*setting, given, symmetric, stored, matrix, survey, fixed, pattern)


class Fingerprint:
    """Notices a change of A in place, by one product with a seeded random vector."""

    def __init__(self, problem: StoredProblem) -> None:
        self._backend, self._A, self._fixed = problem.backend, problem.given, problem.fixed
        self._rows = problem.A.rows
        self._then = self._product()

    def matches(self) -> bool:
        """A GPU's sums come in no fixed order, so rounding errors are allowed for."""
        xp, then, now = self._backend.place.xp, self._then, self._product()
        peak = arrays.peak(self._fixed.on_free(then) if self._fixed else then)
        noise = 1e-13
        if not isinstance(self._A, Matrix):  # whose product is in double precision
            noise = max(noise, 32 * arrays.epsilon(self._backend.dtype))
        same = xp.abs(now - then) <= 1e-9 * xp.abs(then) + noise * peak
        return not self._A.space.any(not bool(xp.all(same | ~xp.isfinite(then))))

    def _product(self) -> Array:
        backend, place = self._backend, self._backend.place
        v = arrays.cast(self._A.space.random(self._rows, place), backend.dtype)
        return backend.residual(self._A, v, place.zeros(self._rows, place.wide(backend.dtype))).r


class Pattern:
    """A copy of a sparse matrix's indices. A dense matrix has none: its zeros may lie anywhere."""

    def __init__(self, A: Matrix) -> None:
        self._indices = list(map(arrays.copy, _indices(A)))

    def is_that_of(self, A: Matrix) -> bool:
        """Tell whether it is so on every rank."""
        ours, theirs = self._indices, _indices(A)
        alike = bool(theirs) and [part.shape for part in theirs] == [part.shape for part in ours]
        alike = alike and all(bool((u == v).all()) for u, v in zip(theirs, ours, strict=True))
        return not A.space.any(not alike)


def _indices(A: Matrix) -> list[Array]:
    indices = [A.entries.indptr, A.entries.indices] if isinstance(A, Sparse) else []
    if isinstance(A, RowBlock):
        indices += [A.halo.starts, A.halo.ghosts, A.boundary, A.coupling.indptr, A.coupling.indices]
    return indices
