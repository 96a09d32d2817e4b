"""The CUDA back end, through CuPy. Importing this package does not import CuPy."""

from .backend import FusedCuda
from .devices import describe, place, why_unavailable

__all__ = ["FusedCuda", "describe", "place", "why_unavailable"]
