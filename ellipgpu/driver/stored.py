"""Checks A's entries, scales it, hands it to a back end, and builds M."""

import math
from dataclasses import replace

from ..arrays import Array, DType, Place, cast, copy, is_out_of_memory
from ..backends.contract import Backend, Costs, Survey
from ..backends.functions import ScaledFunction
from ..backends.halo import Coupled, RowBlock
from ..backends.sweep import IDENTITY, Linear
from ..controls import Narrator
from ..methods.system import System
from ..native import CompileError
from ..operators import Matrix, Sparse
from ..preconditioners import AUTOMATIC, Preconditioner
from ..preconditioners.ingredients import Ingredients
from ..scaling import Scaling
from . import offers
from .fingerprint import Fingerprint, Pattern
from .fixed_rows import FixedRows, find_fixed_rows, without_identity_rows
from .inputs import Inputs
from .placement import choose_backend
from .policy import Policy
from .symmetry import Symmetry, probe_symmetry, refuse_asymmetry


def is_unbuildable(error: Exception) -> bool:
    """Tell whether an error from building an M only means that this M is not to be had."""
    return isinstance(error, ValueError | CompileError) or is_out_of_memory(error)


class StoredSystem(System):
    """What a method works on, with all that the driver needs to judge its answers.

    If an `earlier` system's matrix had the same pattern, what follows from that is taken over.
    """

    def __init__(
        self,
        inputs: Inputs,
        place: Place,
        dtype: DType,
        n: int,
        narrate: Narrator,
        earlier: "StoredSystem | None" = None,
    ) -> None:
        self.inputs, self.place, self.dtype, self.definite = inputs, place, dtype, inputs.strict
        A, scaling = inputs.A, Scaling(dtype)
        backend = choose_backend(inputs.kernels, place, dtype, A, n)
        #: A as the caller gave it, and unscaled but with its identity rows set apart.
        self.given = self.symmetric = A.at(place, dtype) if isinstance(A, Matrix) else A
        self.fixed: FixedRows | None = None
        #: Scaled, unless A is an operator.
        self.matrix: Matrix | None = None
        self._survey: Survey | None = None
        self._pattern: Pattern | None = None
        self._fingerprint: Fingerprint | None = None

        stored: Linear
        if isinstance(self.given, Matrix):
            self.symmetric, survey, symmetry = self._examine(backend, self.given)
            scaling.A.fit(survey.peak)
            self.matrix = matrix = self.symmetric.scaled(scaling.A)
            self._survey = survey.scaled(scaling.A)
            if earlier and earlier._pattern and earlier._pattern.is_that_of(matrix):
                backend.follow(earlier.backend)
            else:
                earlier = None
            if survey.slack >= offers.DAMPED and not inputs.lasting:
                backend.expect_few_products()
            sole = inputs.M.any_numbering and not isinstance(matrix, RowBlock)
            stored = backend.store(matrix, hermitian=symmetry is Symmetry.EXACT, sole=sole)
            if isinstance(matrix, RowBlock):
                stored = Coupled(backend, matrix, stored)
        else:
            stored, earlier = ScaledFunction(backend, A, n, A.space, scaling.A), None
        super().__init__(backend, stored, A.space, scaling, inputs.options)

        self.method = inputs.method
        self._built: dict[str | None, Linear | None] = {}
        self.costs: Costs | None = None
        self.policy: Policy | None = None
        #: If True, "auto" is sure to begin with a trial of `cg`, and `price` is still to be called.
        self.unpriced = (
            inputs.M is AUTOMATIC
            and not (backend.gains_from_batching or inputs.lasting)
            and type(self.matrix) is Sparse
            and self.matrix.stored < offers.HUGE
        )
        if self.unpriced:
            self.method = "cg"
        else:
            self.price()
        if not (earlier and self._took_over_multigrid(earlier, narrate)):
            self.use(inputs.M, narrate)
        if inputs.lasting and self.matrix is not None:
            self._pattern = earlier._pattern if earlier else Pattern(self.matrix)
            self._fingerprint = self.fingerprint()

    def fingerprint(self) -> Fingerprint:
        return Fingerprint(self.backend, self.given, self.A.rows, self.fixed)

    def price(self) -> None:
        """Work out the costs and the policy, if there is anything to choose."""
        inputs, self.unpriced = self.inputs, False
        if self.matrix and self._survey and inputs.strict and not inputs.ranks.distributed:
            self.costs = self.backend.costs(self.A, self.matrix)
            self.policy = offers.policy_for(self.costs, self.matrix, self._survey, inputs.M)

    def use(
        self,
        source: Preconditioner,
        narrate: Narrator,
        *,
        afresh: bool = False,
        earlier: Linear | None = None,
    ) -> None:
        """Take this M, and build it unless that has been done."""
        inputs = self.inputs
        if self.backend.provisional and source.name not in (None, "jacobi", "custom"):
            self.settle()  # such an M is built on the final numbering
        if afresh or source.name not in self._built:
            if self._built:
                self.forget(x=self.x, r=self.r)  # to make room
            optional = inputs.M is AUTOMATIC
            matrix, survey = self.matrix, self._survey
            given = Ingredients(
                self, self.scaling, matrix, survey, narrate, optional, inputs.lasting, earlier
            )
            self._built[source.name] = source.build(given)
        M = self._built[source.name]
        self.source, self.preconditioner = source, source.name if M else None
        self.precondition(M or IDENTITY)
        if source.operator is None:
            self.scaling.note_M(inverts_A=self.M is not IDENTITY)
        self.costly_preconditioner = self.space.any(not self.M.pointwise)

    def settle(self) -> None:
        self.require_unchanged()  # the conversion trusts the indices
        super().settle()

    def scaled_product(self, v: Array) -> Array:
        """Return a fresh Av for the scaled A, by the caller's own library or code."""
        self.products += 1
        Av = cast(self.symmetric.product(copy(v)), self.dtype)
        return copy(self.scaling.A.apply(Av))

    def discard(self, source: Preconditioner) -> None:
        self._built.pop(source.name, None)

    def require_unchanged(self) -> None:
        """Refuse to go on if the caller has changed A's entries since they were stored."""
        self.inputs.A.check_unchanged()
        if self._fingerprint and not self._fingerprint.matches():
            raise ValueError(
                "A was changed in place after the Solver had stored it. Call solver.update(A) "
                "after each change"
            )

    def _took_over_multigrid(self, earlier: "StoredSystem", narrate: Narrator) -> bool:
        """Build on the earlier coarsening, and offer a fresh one for when that no longer serves."""
        if not (self.policy and earlier.policy and earlier.source is earlier.policy.current.M):
            return False
        if earlier.source.name != "amg" or self.backend.order is not earlier.backend.order:
            return False
        stale = replace(earlier.policy.current)
        fresh = next((replace(o) for o in earlier.policy.others if o.M.name == "amg"), None)
        if fresh is None:
            assert self.costs and self.matrix
            fresh = replace(offers.multigrid(self.costs, self.matrix, stale.M), gain=stale.gain)
            fresh.wait = stale.last_work
        overdue = fresh.saved > fresh.set_up / 2
        try:
            self.use(stale.M, narrate, earlier=None if overdue else earlier.M)
        except Exception as error:
            if self.inputs.M is not AUTOMATIC or not is_unbuildable(error):
                raise
            return False
        others = [offer for offer in self.policy.others if offer.M.name != "amg"]
        self.policy = Policy(stale, others if overdue else [*others, fresh])
        return True

    def _examine(self, backend: Backend, A: Matrix) -> tuple[Matrix, Survey, Symmetry]:
        """Return the matrix to iterate with, its survey, and how symmetric it is."""
        inputs = self.inputs
        wants_survey = inputs.strict or backend.gains_from_symmetry or inputs.ranks.distributed
        if not wants_survey and inputs.M.name in (None, "custom"):
            A.check_indices()
            if not math.isfinite(peak := A.peak()):
                A.require_finite()
            return A, Survey(None, -peak, peak), Symmetry.NONE
        survey, symmetry = probe_symmetry(backend, A)
        if not inputs.strict:
            return A, survey, symmetry
        self.fixed = find_fixed_rows(backend, A, survey, symmetry is Symmetry.NONE)
        if symmetry is Symmetry.NONE and self.fixed:
            A = without_identity_rows(A, survey.diagonal, self.fixed)
            survey, symmetry = probe_symmetry(backend, A)
        if symmetry is Symmetry.NONE:
            refuse_asymmetry(A, survey)
        return A, survey, symmetry
