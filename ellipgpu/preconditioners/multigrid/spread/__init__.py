"""Levels whose rows are spread over MPI ranks. In a single process, all of this does nothing.

Each step of the set-up runs on a rank's own rows. What it reads of other ranks' unknowns, the
*ghosts*, is fetched beforehand and put after the rank's own, so that the loops know of no border.
"""

from .block import Block
from .unknowns import Unknowns

__all__ = ["Block", "Unknowns"]
