"""Recurrences for quadratics, each written once for every back end."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from ..smooth.rules import WOLFE
from .bfgs import bfgs
from .cg import cg
from .cme import cme
from .gradient import bb, gd, gd_wolfe
from .me import me
from .nesterov import nesterov
from .system import Recurrence, System


class Method(NamedTuple):
    recurrence: Callable[[System], Recurrence]
    takes_preconditioner: bool = False
    options: tuple[str, ...] = ()
    #: Whether it can run on several columns at once: see `driver/batched_system.py`.
    batched: bool = False


METHODS = {
    "me": Method(me, takes_preconditioner=True, batched=True),
    "cme": Method(cme, takes_preconditioner=True, batched=True),
    "cg": Method(cg, takes_preconditioner=True, batched=True),
    "gd": Method(gd, batched=True),
    "bb-long": Method(partial(bb, long=True), options=WOLFE),
    "bb-short": Method(partial(bb, long=False), options=WOLFE),
    "nesterov": Method(nesterov, options=("lipschitz",)),
    "gd-wolfe": Method(gd_wolfe, options=WOLFE),
    "bfgs": Method(bfgs, options=WOLFE),
}
