"""What a `Solver` remembers of its matrix, whose arrays the caller may change in place."""

from .. import arrays
from ..arrays import Array
from ..backends.contract import Backend
from ..operators import Matrix, Operator, Sparse


class Likeness:
    """A copy of the `stored` matrix's pattern, and one product with the one that was `given`."""

    def __init__(
        self, backend: Backend, given: Operator, stored: Matrix, same_pattern: "Likeness | None"
    ) -> None:
        self._pattern: list[Array] = (
            same_pattern._pattern if same_pattern else list(map(arrays.copy, _pattern(stored)))
        )
        self._product = _product(backend, given)

    def has_pattern_of(self, A: Matrix) -> bool:
        xp, theirs = A.place.xp, _pattern(A)
        if not theirs:
            return False  # a dense matrix's zeros may lie anywhere
        if [part.shape for part in theirs] != [part.shape for part in self._pattern]:
            return False
        return all(bool(xp.all(u == v)) for u, v in zip(theirs, self._pattern, strict=True))

    def require_unchanged(self, backend: Backend, given: Operator) -> None:
        xp, then, now = backend.place.xp, self._product, _product(backend, given)
        # A GPU's sums come in no fixed order.
        same = xp.abs(now - then) <= 1e-9 * xp.abs(then) + 1e-13 * arrays.peak(then)
        if given.space.any(not bool(xp.all(same | ~xp.isfinite(then)))):
            raise ValueError(
                "A was changed in place after the Solver had stored it. Call solver.update(A) "
                "after each change"
            )


def _pattern(A: Matrix) -> list[Array]:
    return [A.entries.indptr, A.entries.indices] if isinstance(A, Sparse) else []


def _product(backend: Backend, A: Operator) -> Array:
    assert A.size is not None
    place = backend.place
    v = arrays.cast(A.space.random(A.size, place), backend.dtype)
    return backend.residual(A, v, place.zeros(A.size, place.wide(backend.dtype)))
