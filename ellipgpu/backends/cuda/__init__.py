"""The CUDA back end, through CuPy. Importing this package does not import CuPy."""

from ...arrays.gpus import describe, may_exist, place, why_unavailable
from .backend import FusedCuda

__all__ = ["FusedCuda", "describe", "may_exist", "place", "why_unavailable"]
