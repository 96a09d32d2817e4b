"""An upper estimate of the largest eigenvalue."""

import math

import numpy as np

from .. import arrays
from ..backends.sweep import IDENTITY, Coefficient, Linear, Sweep
from ..backends.workspace import Workspace

#: Lanczos approaches the largest eigenvalue from below.
MARGIN = 1.1


def eigenvalue_bound(owner: Workspace, D: Linear | None = None, steps: int = 20) -> float:
    """Estimate λ_max(DA) from above, by Lanczos steps from a seeded random vector.

    D is a positive diagonal. The recurrence is held in the inner product of D. The result is not
    positive and finite if A is negative or its products are not finite.
    """
    backend, A, M = owner.backend, owner.A, D or IDENTITY
    own = Workspace(backend, A, owner.space)  # its vectors go when the estimate is done
    v, before, u = own.vectors("v before u")
    backend.write(v, arrays.cast(owner.space.random(A.rows, backend.place) - 0.5, backend.dtype))

    def step(s: Sweep, k: Coefficient, a: Coefficient, b: Coefficient) -> None:
        s[v, before] = k * u + a * v + b * before, v
        z = M @ v
        s[u] = A @ z
        s.dots((v, z), (u, z))

    diagonal: list[float] = []
    beside: list[float] = []
    vv, vAv = own.run((step, 0, 1, 0))
    length, last_length = math.sqrt(vv), 1.0
    while math.isfinite(vAv):
        diagonal.append(alpha := vAv / vv)
        if len(diagonal) == steps:
            break
        beta = beside[-1] if beside else 0.0
        vv, vAv = own.run((step, 1 / length, -alpha / length, -beta / last_length))
        length, last_length = math.sqrt(vv), length
        if length <= 1e-5 * abs(alpha):
            break  # an invariant subspace, to rounding
        beside.append(length)
    owner.products += own.products
    if not math.isfinite(vAv):
        return math.nan
    return MARGIN * float(np.linalg.eigvalsh(np.diag(diagonal) + np.diag(beside, -1))[-1])
