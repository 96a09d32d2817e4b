"""The choice of method and M. It decides from counts alone, and knows no preconditioner by name."""

from .monitor import Horizon, Monitor
from .selector import Choice, Selector

__all__ = ["Choice", "Horizon", "Monitor", "Selector"]
