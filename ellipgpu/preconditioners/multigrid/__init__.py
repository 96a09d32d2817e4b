"""Algebraic multigrid: the cycle, and a file for each step of the set-up on the host."""

from functools import partial

from ..contract import Preconditioner
from .build import is_hierarchy, v_cycle
from .forecast import forecast, review
from .settings import Multigrid

__all__ = ["AMG", "Multigrid", "is_hierarchy", "v_cycle"]

AMG = Preconditioner(
    "amg",
    partial(v_cycle, source=Multigrid()),
    forecast,
    review,
    costly=True,
    large_only=True,
    needs_entries=True,
    reuses=True,
    advice="A's near-null space, as M=Multigrid(coordinates=...) or Multigrid(modes=...)",
)
