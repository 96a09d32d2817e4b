"""What a run's residuals have shown so far."""

import math
from collections.abc import Sequence

#: No rate can be told from fewer iterations than this.
TRIAL = 5


class Progress:
    """A run so far, by its first residual norm and each iteration's, and what lies ahead."""

    def __init__(
        self, norms: Sequence[float], aim: float, iterations_left: int, columns_left: int = 0
    ) -> None:
        self.iterations_left, self.columns_left = iterations_left, columns_left
        self._norms, self._best = norms, min(norms)
        self.done = len(norms) - 1
        self.gained, self.wanted = _digits(norms[0], self._best), _digits(self._best, aim)

    @property
    def rate(self) -> float:
        """Digits an iteration, over the later half."""
        half = self.done // 2
        return _digits(min(self._norms[: half + 1]), self._best) / (self.done - half)

    @property
    def predicted(self) -> float:
        """The iterations that remain, at that rate."""
        return self.wanted / max(self.rate, 1e-9)


def _digits(before: float, after: float) -> float:
    if after >= before:
        return 0.0
    return math.log10(before / after) if after > 1e-16 * before else 16.0
