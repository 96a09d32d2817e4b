"""Algebraic multigrid: the cycle, and a file for each step of the set-up on the host."""

from .build import AMG, v_cycle
from .foreign import is_hierarchy
from .settings import Multigrid

__all__ = ["AMG", "Multigrid", "is_hierarchy", "v_cycle"]
