"""A quadratic solve: all that the methods share. docs/architecture.md traces one through it."""

from .cache import SystemCache
from .inputs import Inputs

__all__ = ["Inputs", "SystemCache"]
