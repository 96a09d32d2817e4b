"""The limited-memory BFGS approximation of the inverse Hessian (Nocedal, 1980)."""

import math
from collections import deque
from typing import NamedTuple

from .. import arrays
from ..arrays import Array

#: The pairs that are kept, unless the option "memory" says otherwise.
PAIRS = 10


class _Pair(NamedTuple):
    """A step s and its change of the gradient y."""

    #: The rows of the table that hold them.
    s: int
    y: int
    sy: float
    #: The product of y with each row, as the table was when the pair was new.
    with_y: list[float]


class LimitedMemory:
    """H is γI, updated by BFGS with each of the last few pairs in turn.

    The pairs are the rows of one table. Hg is a combination of g and those rows, whose coefficients
    follow from inner products alone. So it takes a few products with the table, and one wait.
    """

    def __init__(self, like: Array, pairs: int) -> None:
        self._place, self._dtype = arrays.place_of(like), arrays.working_dtype(like.dtype)
        self._table = self._place.zeros((2 * pairs, like.shape[0]), self._dtype)
        self._pairs: deque[_Pair] = deque(maxlen=pairs)
        self._most, self._count, self._gamma = pairs, 0, 1.0

    def __bool__(self) -> bool:
        return bool(self._pairs)

    def reset(self) -> None:
        self._pairs.clear()
        self._count = 0

    def update(self, s: Array, y: Array, sy: float, yy: float) -> None:
        """Make Hy = s, unless that would cost H its definiteness."""
        if not (0 < sy < math.inf and yy > 0 and 0 < sy / yy < math.inf):
            return
        row = 2 * (self._count % self._most)
        self._table = arrays.with_row(self._table, row, s)
        self._table = arrays.with_row(self._table, row + 1, y)
        self._pairs.append(_Pair(row, row + 1, sy, with_y=[]))
        self._count, self._gamma = self._count + 1, sy / yy

    def step(self, g: Array) -> Array:
        """Return −Hg. There must be a pair."""
        table, xp = self._table[: 2 * len(self._pairs), :], self._place.xp
        new = [pair for pair in self._pairs if not pair.with_y]
        products = [arrays.matvec(table, v) for v in (g, *(table[pair.y, :] for pair in new))]
        with_g, *columns = arrays.to_host(xp.stack(products)).tolist()
        for pair, column in zip(new, columns, strict=True):
            pair.with_y.extend(column)
        weights = self._place.take(-arrays.host_array(self._two_loops(with_g)), self._dtype)
        return arrays.matvec(table.T, weights) - self._gamma * g

    def _two_loops(self, with_g: list[float]) -> list[float]:
        """Run the two-loop recursion on coefficients. Return those of the rows in Hg."""
        pairs, gamma = list(self._pairs), self._gamma
        alpha, weights = [0.0] * len(pairs), [0.0] * len(with_g)
        for i in reversed(range(len(pairs))):  # αᵢ = ⟨sᵢ, g − Σαⱼyⱼ⟩/⟨sᵢ, yᵢ⟩, over j > i
            later = (alpha[j] * pairs[j].with_y[pairs[i].s] for j in range(i + 1, len(pairs)))
            alpha[i] = (with_g[pairs[i].s] - sum(later)) / pairs[i].sy
            weights[pairs[i].y] = -gamma * alpha[i]
        for i, pair in enumerate(pairs):  # βᵢ = ⟨yᵢ, what Hg has so far⟩/⟨sᵢ, yᵢ⟩
            yy = (pairs[max(i, j)].with_y[pairs[min(i, j)].y] for j in range(len(pairs)))
            beta = gamma * (with_g[pair.y] - sum(a * k for a, k in zip(alpha, yy, strict=True)))
            beta += sum(weights[earlier.s] * pair.with_y[earlier.s] for earlier in pairs[:i])
            weights[pair.s] = alpha[i] - beta / pair.sy
        return weights
