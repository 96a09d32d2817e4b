"""SciPy's BLAS, whose calls cost a third of what NumPy's do."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import get_blas_funcs

from ...arrays import DType, HostArray


class Routines(NamedTuple):
    axpy: Callable[..., HostArray]
    scal: Callable[[float, HostArray], HostArray]
    copy: Callable[[HostArray, HostArray], HostArray]
    asum: Callable[[HostArray], float]
    #: It adds up in double precision.
    dot: Callable[[HostArray, HostArray], float]


@cache
def routines(real: DType) -> Routines:
    found = Routines(*get_blas_funcs(Routines._fields, dtype=real))
    return found if real == np.float64 else found._replace(dot=_widened_dot)


def _widened_dot(u: HostArray, v: HostArray) -> float:
    return float(np.einsum("i,i", u, v, dtype=np.float64))
