"""What is factorised is A with its diagonal raised by a few roundings.

So a singular A has a factor too, which does not magnify rounding errors along its null vectors
without bound.
"""

from ... import arrays
from ...arrays import DType

#: The roundings at the first try, and at the second.
ROUNDINGS = (16, 16_000)
#: A sparse float32 A takes this share of them. Its sums are short, and each costs iterations.
SINGLE_SHARE = 1 / 8


def raises(dtype: DType, dense: bool = False) -> list[float]:
    """Return the shares of itself by which a diagonal in this precision is raised, try by try."""
    share = 1 if dense or dtype == arrays.double(dtype) else SINGLE_SHARE
    return [share * roundings * arrays.epsilon(dtype) for roundings in ROUNDINGS]
