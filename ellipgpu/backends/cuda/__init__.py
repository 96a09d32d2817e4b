"""The CUDA back end, through CuPy. Importing this package does not import CuPy."""

from ...arrays.gpus import describe, place, why_unavailable
from .backend import FusedCuda

__all__ = ["FusedCuda", "describe", "place", "why_unavailable"]
