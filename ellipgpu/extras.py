"""Imports that are put off until first use, and the optional dependencies among them."""

import importlib
import os
import threading
from types import ModuleType

#: A fork waits for this lock. A child that inherited half an import, or half a compilation, would
#: wait for ever for a thread that it does not have.
UNFORKED = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=UNFORKED.acquire, after_in_parent=UNFORKED.release, after_in_child=UNFORKED.release
    )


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
