"""The fused CPU back end: sweeps as vectorised loops, tile by tile on all cores."""

from .backend import FusedCpu

__all__ = ["FusedCpu"]
