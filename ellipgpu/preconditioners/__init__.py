"""Preconditioners, written as steps of a sweep, so that they run on every back end."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from ..backends.sweep import Linear
from ..controls import check_choice
from ..operators import Operator, as_operator
from . import chebyshev, cholesky, custom, jacobi
from .ingredients import Ingredients
from .multigrid import Multigrid, is_hierarchy, v_cycle


class Preconditioner(NamedTuple):
    name: str | None
    #: It returns None if there is to be no M after all.
    build: Callable[[Ingredients], Linear | None]
    #: Whether it can follow the back end, if that renumbers the unknowns.
    any_numbering: bool = False
    #: For one of the caller's own: its rows, if it tells them, and the operator, if it is one.
    size: int | None = None
    operator: Operator | None = None
    #: Whether it is built from A's entries, which an operator does not show.
    needs_entries: bool = False

    @property
    def ours(self) -> bool:
        """Those that we build are positive definite whenever A is."""
        return self.size is None and self.operator is None


def _multigrid(settings: Multigrid) -> Preconditioner:
    build = partial(v_cycle, source=settings)
    return Preconditioner("amg", build, any_numbering=True, needs_entries=True)


PRECONDITIONERS = {
    "jacobi": Preconditioner(
        "jacobi", jacobi.inverse_diagonal, any_numbering=True, needs_entries=True
    ),
    "chebyshev": Preconditioner("chebyshev", chebyshev.chebyshev, any_numbering=True),
    "amg": _multigrid(Multigrid()),
    "cholesky": Preconditioner(
        "cholesky", cholesky.cholesky, any_numbering=True, needs_entries=True
    ),
}
NONE = Preconditioner(None, lambda given: None, any_numbering=True)
AUTOMATIC = Preconditioner("jacobi", jacobi.jacobi_if_possible, any_numbering=True)


def recognise(M: object) -> Preconditioner:
    """Recognise the form in which a caller gave M."""
    if M is None:
        return NONE
    if isinstance(M, str):
        check_choice(M, "preconditioner", PRECONDITIONERS)
        return PRECONDITIONERS[M]
    if isinstance(M, Multigrid):
        return _multigrid(M)
    if is_hierarchy(M):
        size = M.levels[0].A.shape[0]
        return Preconditioner("amg", partial(v_cycle, source=M), size=size, needs_entries=True)
    operator = as_operator(M, "M")
    build = partial(custom.custom, M=operator)
    return Preconditioner("custom", build, size=operator.size, operator=operator)
