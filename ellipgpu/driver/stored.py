"""A, examined and scaled, as a back end holds it; and the M that it is being solved with."""

from functools import partial

from ..arrays import Array, DType, Place, cast, copy
from ..auto import Choice, Selector
from ..backends.contract import Hints, Survey
from ..backends.functions import ScaledFunction
from ..backends.halo import Coupled, own_part
from ..backends.sweep import IDENTITY, Linear
from ..controls import Narrator
from ..forks import cached_property
from ..methods.system import System
from ..operators import Changed, Matrix, RowBlock, Sparse
from ..preconditioners import AUTOMATIC
from ..preconditioners.contract import Builder, Ingredients
from ..scaling import Scaling
from .examine import Symmetry, examine
from .fingerprint import Fingerprint, Pattern
from .fixed_rows import FixedRows
from .in_step import InStep
from .inputs import Inputs
from .placement import choose_backend, is_large, is_large_in_all, may_compile

#: If the rows' sums are this share of their entries, CG meets the constants early.
FIRM = 0.01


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
        A, scaling, alone = inputs.A, Scaling(dtype), not inputs.ranks.distributed
        backend = choose_backend(inputs.kernels, place, dtype, A, n)
        self._may_compile = may_compile(inputs.kernels, A, n)
        #: A as the caller gave it, and unscaled but with its identity rows set apart.
        self.given = self.symmetric = A.at(place, dtype) if isinstance(A, Matrix) else A
        self.selector = Selector("auto" if inputs.automatic else inputs.method, inputs.M)
        self.fixed: FixedRows | None = None
        #: Scaled, unless A is an operator.
        self.matrix: Matrix | None = None
        self.survey: Survey | None = None
        #: The vectors of the last group of columns.
        self.in_step: InStep | None = None
        self._pattern: Pattern | None = None
        self._fingerprint: Fingerprint | None = None

        stored: Linear
        alike: StoredSystem | None = None
        if isinstance(self.given, Matrix):
            self.symmetric, survey, symmetry, self.fixed = examine(backend, self.given, inputs)
            scaling.A.fit(survey.peak)
            self.matrix = matrix = self.symmetric.scaled(scaling.A)
            self.survey = survey = survey.scaled(scaling.A)
            if earlier and earlier._pattern and earlier._pattern.is_that_of(matrix):
                alike = earlier
            hints = Hints(
                hermitian=symmetry is Symmetry.EXACT,
                may_renumber=alone and inputs.M.ours,
                one_shot=alone and not inputs.lasting,
                few_products=inputs.M.direct,
                like=own_part(alike.A) if alike else None,
            )
            stored = backend.store(matrix, hints)
            # One rank's own M beside another's of ours would make them choose differently.
            if inputs.strict and (alone or not A.space.any(not inputs.M.ours)):
                costs, large = backend.costs(stored, matrix).over(A.space), is_large_in_all(A, n)
                self.selector.price(matrix, survey, costs, large, self._may_compile)
            if isinstance(matrix, RowBlock):
                stored = Coupled(backend, matrix, stored)
        else:
            stored, earlier = ScaledFunction(backend, A, n, A.space, scaling.A), None
        super().__init__(backend, stored, A.space, scaling, inputs.options)

        build = partial(self.build, narrate)
        if earlier:
            self.selector.inherit(earlier.selector, build, same_pattern=alike is not None)
        self._take(self.selector.choice(build))
        if inputs.lasting and self.matrix is not None:
            self._pattern = alike._pattern if alike else Pattern(self.matrix)
            self._fingerprint = self.fingerprint()

    def build(self, narrate: Narrator, builder: Builder, earlier: Linear | None) -> Linear | None:
        known = (self.scaling, self.matrix, self.survey, narrate, self._may_compile)
        optional, lasting = self.inputs.M is AUTOMATIC, self.inputs.lasting
        with self.space.ranks.together():
            if self.method:  # the caller's code may have run since A was examined
                self.require_unchanged()
                self.forget(x=self.x, r=self.r)  # to make room
                self.in_step = None
            return builder(Ingredients(self, *known, optional, lasting, earlier))

    def use(self, choice: Choice) -> None:
        if choice != self.choice:
            self._take(choice)

    def _take(self, choice: Choice) -> None:
        self.choice = choice
        self.in_step = None
        #: Across ranks, a factor is that of each one's own block alone.
        self.is_direct = choice.source.direct and not self.space.ranks.distributed
        #: Under a direct M: whether one step may be enough, and the most that ‖Mr‖/‖r‖ has been.
        self.may_substitute, self.magnification = self.is_direct, 0.0
        self.start_over(choice.method, choice.M or IDENTITY)
        if choice.source.operator is None:
            self.scaling.note_M(inverts_A=self.M is not IDENTITY)

    def scaled_product(self, v: Array) -> Array:
        """Return a fresh Av for the scaled A, by the caller's own library or code."""
        self.products += 1
        Av = cast(self.symmetric.product(copy(v)), self.dtype)
        return copy(self.scaling.A.apply(Av))

    @cached_property
    def curvature_of_ones(self) -> float:
        """⟨1, A1⟩ for a sparse A, or 0 if that is mere rounding, or plainly too large to matter."""
        A, space = self.matrix, self.space
        if not isinstance(A, Sparse) or self.survey is None:
            return 0.0
        may_sample = A.place.is_host and is_large(A, A.size) and not space.ranks.distributed
        if may_sample and A.sample.slack > FIRM:
            return 0.0
        (total,) = space.sums([A.total()])
        share = total / (self.unknowns * self.survey.peak or 1)
        return self.scaling.A.undo(total) if 4 * self.eps < share < 2 * FIRM else 0.0

    def fingerprint(self) -> Fingerprint:
        return Fingerprint(self.backend, self.given, self.A.rows, self.fixed)

    def require_unchanged(self) -> None:
        """Refuse to go on if the caller has changed A's entries since they were stored."""
        self.inputs.A.check_unchanged()
        if self._fingerprint and not self._fingerprint.matches():
            raise Changed(
                "A was changed in place after the Solver had stored it. Call solver.update(A) "
                "after each change"
            )
