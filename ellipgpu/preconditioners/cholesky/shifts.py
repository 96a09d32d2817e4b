"""The precisions and diagonal shifts that are tried in turn, and how far the result can be trusted.

A itself is factorised if that can be done. If it is singular to rounding, A + δ·diag(A) is, so that
rounding errors along its null vectors are magnified by 1/δ at most.
"""

from collections.abc import Callable
from typing import TypeAlias

from ... import arrays
from ...arrays import Array, DType
from ...operators import Dense, Matrix
from ...space import LOCAL
from ..contract import NULL_ROUNDINGS, Factor, Fidelity

#: δ in roundings, at the first try and at the second.
ROUNDINGS = (16, 16_000)
#: A sparse float32 A takes this share of them. Its sums are short, and each costs iterations.
SINGLE_SHARE = 1 / 8
#: Null vectors stand apart if there is no eigenvalue between these multiples of δ.
GAP = (0.4, 30)


#: Factorises A in a precision, with its diagonal times 1 + δ, unless a pivot is not positive.
Factorise: TypeAlias = Callable[[DType, float], Factor | None]


def soundest_factor(
    A: Matrix, diagonal: Array, precisions: list[DType], factorise: Factorise
) -> tuple[Factor, Fidelity]:
    """Try precisions and shifts until the pivots are positive."""
    is_floating = A.annihilates_constants(diagonal)
    least, last = _shifts(A, A.dtype)[0] * is_floating, precisions[-1]
    tries = [(precision, least) for precision in precisions]
    tries += [(last, shift) for shift in _shifts(A, A.dtype if _is_double(last) else last)]
    for precision, shift in dict.fromkeys(tries):
        if (factor := factorise(precision, shift)) is None:
            continue
        if is_floating:
            return factor, Fidelity.SINGULAR
        if not _is_double(precision):
            return factor, Fidelity.ROUGH
        scaled = _ScaledInverse(factor, diagonal, precision)
        if shift:
            return factor, Fidelity.SINGULAR if scaled.has_gap(shift) else Fidelity.BLURRED
        if not scaled.is_singular():
            return factor, Fidelity.EXACT
        del factor, scaled  # to make room for the next
    raise ValueError(
        "A is not positive definite: its Cholesky factorisation breaks down. If it is indefinite, "
        "use MINRES"
    )


def unshifted_factor(A: Matrix, diagonal: Array, factorise: Factorise) -> Factor:
    """Return A's own factor in double precision, or refuse A."""
    double = arrays.double(A.dtype)
    if A.annihilates_constants(diagonal):
        raise not_definite("it is singular, since its entries sum to zero")
    if (factor := factorise(double, 0.0)) is None:
        raise not_definite("a pivot is not positive, so it is indefinite or singular")
    if _ScaledInverse(factor, diagonal, double).is_singular():
        raise not_definite("it is singular to rounding")
    return factor


def not_definite(cause: str) -> ValueError:
    return ValueError(f"A is not positive definite, and has no Cholesky factor: {cause}")


def _shifts(A: Matrix, dtype: DType) -> list[float]:
    share = 1 if isinstance(A, Dense) or _is_double(dtype) else SINGLE_SHARE
    return [share * roundings * arrays.epsilon(dtype) for roundings in ROUNDINGS]


def _is_double(dtype: DType) -> bool:
    return dtype == arrays.double(dtype)


class _ScaledInverse:
    """The inverse of the factorised matrix, once A is scaled to a unit diagonal."""

    def __init__(self, factor: Factor, diagonal: Array, dtype: DType) -> None:
        place = arrays.place_of(diagonal)
        self._factor, self._root = factor, place.xp.sqrt(diagonal)
        self._eps = arrays.epsilon(dtype)
        self._noise = arrays.cast(LOCAL.random(diagonal.shape[0], place) - 0.4, dtype)

    def __call__(self, v: Array) -> Array:
        return self._root * self._factor.solve(self._root * v)

    def is_singular(self) -> bool:
        """Judge the least eigenvalue by the Rayleigh quotient after a step of inverse iteration."""
        z = self(self._noise)
        zv, zz = arrays.inners((z, self._noise), (z, z))
        return not zv > NULL_ROUNDINGS * self._eps * zz

    def has_gap(self, shift: float) -> bool:
        """Tell whether the eigenvalues that are mere rounding lie far below all the others.

        Q = δ(A + δ)⁻¹ has the eigenvalues q = δ/(λ + δ). The polynomial q(1 − q)³ vanishes at λ = 0
        and for large λ, so its powers bring out the eigenvectors that lie between.
        """
        v = self._noise
        for _ in range(2):
            v = shift * self(v)
            for _ in range(3):
                v = v - shift * self(v)
        vQv, vv = arrays.inners((v, shift * self(v)), (v, v))
        return not GAP[0] * vQv < vv - vQv < GAP[1] * vQv
