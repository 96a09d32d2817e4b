"""Large symmetric positive definite systems, solved by the Method of Ellipcenters."""

import sys
from collections.abc import Callable

try:
    from . import mpi, problems
    from .compat import cg
    from .direct import factorized, spsolve
    from .io import read_matrix, read_vector
    from .minimize import minimize
    from .preconditioners.multigrid import Multigrid
    from .solution import AccuracyWarning, ConvergenceWarning, Iterate, Solution, Status
    from .solver import Solver, solve
except KeyboardInterrupt as interrupt:
    # The command cannot handle Ctrl-C before this import ends. Only this traceback is withheld.
    def _quiet(
        *error: object, early: object = interrupt, usual: Callable[..., object] = sys.excepthook
    ) -> None:
        if error[1] is not early:
            usual(*error)

    sys.excepthook = _quiet
    raise

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "ConvergenceWarning",
    "Iterate",
    "Multigrid",
    "Solution",
    "Solver",
    "Status",
    "cg",
    "factorized",
    "minimize",
    "mpi",
    "problems",
    "read_matrix",
    "read_vector",
    "solve",
    "spsolve",
]
