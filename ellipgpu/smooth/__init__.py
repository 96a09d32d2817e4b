"""Methods and line searches for general smooth convex functions."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

from .gradient import bb, bfgs, gd_wolfe
from .limited import lbfgs, lme
from .me import me
from .nesterov import nesterov
from .objective import Evaluation, Objective, Steps
from .rules import WOLFE


class Method(NamedTuple):
    steps: Callable[[Objective, Evaluation, Mapping[str, float]], Steps]
    options: tuple[str, ...] = ()


METHODS = {
    "me": Method(me),
    "lme": Method(lme, (*WOLFE, "memory")),
    "lbfgs": Method(lbfgs, (*WOLFE, "memory")),
    "gd-wolfe": Method(gd_wolfe, WOLFE),
    "bb-long": Method(partial(bb, long=True), WOLFE),
    "bb-short": Method(partial(bb, long=False), WOLFE),
    "nesterov": Method(nesterov, ("lipschitz",)),
    "bfgs": Method(bfgs, WOLFE),
}
