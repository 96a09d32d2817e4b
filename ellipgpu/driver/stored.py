"""Checks A's entries, scales it, hands it to a back end, and builds M."""

from ..arrays import Array, DType, Place
from ..backends.contract import Backend
from ..backends.functions import ScaledFunction
from ..backends.halo import Coupled, RowBlock
from ..backends.sweep import Identity, Linear
from ..controls import Narrator
from ..methods.system import System
from ..operators import Matrix
from ..preconditioners.ingredients import Ingredients
from ..scaling import Scaling
from .fixed_rows import FixedRows, find_fixed_rows, without_identity_rows
from .inputs import Inputs
from .placement import choose_backend
from .symmetry import Symmetry, probe_symmetry, refuse_asymmetry


class StoredSystem(System):
    """What a method works on, with all that the driver needs to judge its answers."""

    def __init__(
        self, inputs: Inputs, place: Place, dtype: DType, n: int, narrate: Narrator
    ) -> None:
        self.inputs, self.place, self.dtype, self.definite = inputs, place, dtype, inputs.strict
        A, scaling = inputs.A, Scaling(dtype)
        backend = choose_backend(inputs.kernels, place, dtype, A, n)
        #: A as the caller gave it, and unscaled but with its identity rows set apart.
        self.given = self.symmetric = A.at(place, dtype) if isinstance(A, Matrix) else A
        self.fixed: FixedRows | None = None

        stored: Linear
        matrix = diagonal = None
        if isinstance(self.given, Matrix):
            self.symmetric, diagonal, symmetry = self._examine(backend, self.given)
            scaling.A.fit(A.space.peak(diagonal))
            matrix, diagonal = self.symmetric.scaled(scaling.A), scaling.A.apply(diagonal)
            sole = inputs.M.any_numbering and not isinstance(matrix, RowBlock)
            stored = backend.store(matrix, hermitian=symmetry is Symmetry.EXACT, sole=sole)
            if isinstance(matrix, RowBlock):
                stored = Coupled(backend, matrix, stored)
        else:
            stored = ScaledFunction(backend, A, n, A.space, scaling.A)
        super().__init__(backend, stored, A.space, scaling, inputs.options)

        M = inputs.M.build(Ingredients(self, scaling, matrix, diagonal, narrate))
        self.M = M or Identity()
        self.preconditioner = inputs.M.name if M else None
        if inputs.M.operator is None and not isinstance(self.M, Identity):
            scaling.invert_A_for_M()
        self.costly_preconditioner = self.space.any(not self.M.pointwise)

    def _examine(self, backend: Backend, A: Matrix) -> tuple[Matrix, Array, Symmetry]:
        """Return the matrix to iterate with, its diagonal, and how symmetric it is."""
        diagonal, symmetry = probe_symmetry(backend, A)
        if not self.inputs.strict:
            return A, diagonal, symmetry
        self.fixed = find_fixed_rows(backend, A, diagonal, symmetry is Symmetry.NONE)
        if symmetry is Symmetry.NONE and self.fixed:
            A = without_identity_rows(A, diagonal, self.fixed)
            diagonal, symmetry = probe_symmetry(backend, A)
        if symmetry is Symmetry.NONE:
            refuse_asymmetry(A, diagonal)
        return A, diagonal, symmetry
