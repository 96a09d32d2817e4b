"""A quadratic solve: all that the methods share. `solve.py` calls its steps in turn."""

from .inputs import Inputs
from .setups import SetupCache
from .solve import Answer, solve_system

__all__ = ["Answer", "Inputs", "SetupCache", "solve_system"]
