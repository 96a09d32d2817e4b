"""The BFGS approximation of the inverse Hessian."""

from .. import arrays
from ..arrays import Array


class InverseHessian:
    """An n × n matrix H, which starts as the identity."""

    def __init__(self, like: Array) -> None:
        self._place, self._dtype = arrays.place_of(like), arrays.working_dtype(like.dtype)
        self._size = n = like.shape[0]
        # An update holds the old H, the correction and their sum.
        needed, free = 3 * n * n * self._dtype.itemsize, self._place.free_memory()
        if needed > free:
            raise ValueError(
                f"BFGS needs {needed / 2**30:,.1f} GiB for its {n:,} × {n:,} matrix, and "
                f"{free / 2**30:,.1f} GiB are free. Use a method that stores only vectors: "
                '"cme" for a quadratic, "lme" or "bb-long" for a general function'
            )
        self._H: Array | None = None

    def reset(self) -> None:
        self._H = None

    def apply(self, v: Array) -> Array:
        return v if self._H is None else self._H @ v

    def update(self, s: Array, y: Array) -> None:
        """Make Hy = s, by the least change that keeps H positive definite."""
        xp, sy = self._place.xp, arrays.inner(s, y)
        if not sy > 0:
            return
        if self._H is None:
            # Scale the identity to the curvature just seen (Shanno and Phua, 1978).
            identity = xp.eye(self._size, dtype=s.dtype, device=self._place.device)
            self._H = sy / arrays.inner(y, y) * identity
        Hy = self._H @ y
        s = s / sy
        w = (sy + arrays.inner(y, Hy)) / 2 * s - Hy
        right = xp.stack([s, w])
        right = xp.conj(right) if self._dtype.kind == "c" else right
        self._H = self._H + xp.stack([w, s], axis=1) @ right
