"""A first run of each contender, in a process that can be ended inside a library's call."""

import math
import multiprocessing
import os
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import ellipgpu

from . import harness

#: It takes A, b and rtol, does what is not to be timed, and returns what is. That gives x, or a
#: `Solution`. It must be picklable.
Entrant = Callable[[Any, Any, float], Callable[[], Any]]


class Outcome(NamedTuple):
    #: Infinite if there was no right answer in time.
    seconds: float = math.inf
    #: Of our own solves.
    iterations: int | None = None
    preconditioner: str | None = None


def outcome(solve: Callable[[], Any], A: Any, b: Any, rtol: float) -> Outcome:
    with warnings.catch_warnings(action="ignore"):
        start = time.perf_counter()
        answer = solve()
        seconds = time.perf_counter() - start
    ours = isinstance(answer, ellipgpu.Solution)
    try:
        harness.residual_check(A, b, rtol * float(np.linalg.norm(b)))(answer.x if ours else answer)
    except harness.WrongAnswer:
        return Outcome()
    return Outcome(seconds, answer.iterations, answer.preconditioner) if ours else Outcome(seconds)


class Trials:
    """One process serves a problem's entrants in turn, until one of them has to be ended."""

    def __init__(self, A: Any, b: Any, rtol: float) -> None:
        self._problem, self._child = (A, b, rtol), None

    def run(self, entrant: Entrant, limit: float) -> Outcome:
        if self._child is None:
            context = multiprocessing.get_context("spawn")  # OpenMP does not survive a fork
            self._pipe, far_end = context.Pipe()
            self._child = context.Process(target=_serve, args=(far_end, *self._problem))
            self._child.start()
            far_end.close()
        self._pipe.send(entrant)
        try:
            self._pipe.recv()
            if self._pipe.poll(limit):
                return self._pipe.recv()
        except EOFError:
            harness.say("a contender broke down")
        self.close()
        return Outcome()

    def close(self) -> None:
        if self._child is not None:
            self._child.kill()
            self._child.join()
            self._pipe.close()
            self._child = None


def _serve(pipe: Any, A: Any, b: Any, rtol: float) -> None:
    for stream in (1, 2):  # a peer that breaks down can print a line for each row
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    while True:
        solve = pipe.recv()(A, b, rtol)
        pipe.send("ready")
        pipe.send(outcome(solve, A, b, rtol))
