"""What a preconditioner is built from."""

from dataclasses import dataclass

from ..backends.contract import Survey
from ..backends.sweep import Linear
from ..backends.workspace import Workspace
from ..controls import Narrator
from ..operators import Matrix
from ..scaling import Scaling


@dataclass(slots=True)
class Ingredients:
    """A, scaled: as the back end holds it and, unless it is an operator, entry by entry."""

    workspace: Workspace
    scaling: Scaling
    matrix: Matrix | None
    survey: Survey | None
    #: Tells the caller what a long set-up is doing.
    narrate: Narrator
    #: The caller did not ask for this M, so it is better refused than built poorly.
    optional: bool = False
    #: Whether A may be updated, and the same M as it was built for a matrix of A's pattern.
    lasting: bool = False
    earlier: Linear | None = None
