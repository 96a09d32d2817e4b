"""Machine code: compiling it, keeping it on disk, and running it on several threads.

Importing this package imports neither Numba nor LLVM.
"""

from .helpers import mapped
from .kernels import Emitter, Loop, VectorLoop
from .loader import CompileError, Stopwatch
from .processors import thread_count
from .team import Job, shared_out, side_by_side

__all__ = [
    "CompileError",
    "Emitter",
    "Job",
    "Loop",
    "Stopwatch",
    "VectorLoop",
    "mapped",
    "shared_out",
    "side_by_side",
    "thread_count",
]
