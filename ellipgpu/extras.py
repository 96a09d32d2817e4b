"""Imports that are put off until first use, and the optional dependencies among them."""

import importlib
from types import ModuleType

from .forks import UNFORKED


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or say which extra provides it."""
    try:
        with UNFORKED:
            return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]}, which cannot be imported ({error}). "
            f'Install it from the clone of ellipgpu with: pip install ".[{extra}]"'
        ) from error
