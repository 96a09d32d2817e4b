"""The portable path on NumPy: a sweep as BLAS calls that work in place, with no native compiler."""

from .backend import Blas

__all__ = ["Blas"]
