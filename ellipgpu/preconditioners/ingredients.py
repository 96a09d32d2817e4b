"""What a preconditioner is built from."""

from typing import NamedTuple

from ..arrays import Array
from ..backends.workspace import Workspace
from ..controls import Narrator
from ..operators import Matrix
from ..scaling import Scaling


class Ingredients(NamedTuple):
    """A, scaled: as the back end holds it and, unless it is an operator, entry by entry."""

    workspace: Workspace
    scaling: Scaling
    matrix: Matrix | None
    diagonal: Array
    #: Tells the caller what a long set-up is doing.
    narrate: Narrator
