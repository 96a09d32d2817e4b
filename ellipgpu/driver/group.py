"""Solves for a group of columns in step, as long as all goes well with them.

A column that falls short goes on alone from where it has come to. One that breaks down starts
again alone, so that its failure is looked into just as it would be without the others.
"""

import math
from collections.abc import Callable
from functools import partial

from .. import arrays
from ..arrays import Array
from ..auto import Horizon, Monitor
from ..controls import Controls
from ..solution import Breakdown, Solution, Status
from .block_residual import BlockJudge, Points
from .columns import Column
from .diagnosis import STOPPED
from .error import Estimator
from .group_run import GroupRun, Lane
from .in_step import InStep
from .restarts import solution_at
from .run import PROGRESS
from .salvage import fell_back
from .stopping import StoppingTest
from .stored import StoredSystem
from .substitution import substituted


class Group:
    """`in_step` returns the system's vectors for a group, under its present M, if there are any."""

    def __init__(
        self,
        system: StoredSystem,
        in_step: Callable[[], InStep | None],
        columns: list[Column],
        b: Array,
        controls: Controls,
    ) -> None:
        work = in_step()
        assert work is not None
        self._system, self._in_step, self._columns = system, in_step, columns
        self._controls, self._limit = controls, controls.limit(system.unknowns)
        self._judge = BlockJudge(system, work.blocks, b, controls)
        self._pace = max(system.space.ranks.gather(work.blocks.pace(len(columns))))
        self._fewest = work.blocks.fewest
        # To `auto` the group is as many columns as it costs, with the residuals of its slowest.
        further = round(self._pace * (1 + columns[-1].after / len(columns))) - 1
        horizon = Horizon(self._limit, controls.maxiter is not None, further, system.inputs.lasting)
        self._slowest, self._changes = list[float](), list[str]()
        build = partial(system.build, controls.narrate)
        self._monitor = Monitor(system.selector, build, self._slowest, self._changes, horizon)
        #: By their place in the group: the finished columns, each with its failure if it had one.
        self._finished: dict[int, Breakdown | None] = {}

    def solve(self, guess: Array) -> tuple[Array, dict[int, Solution]]:
        """Return x where the caller wants it, and the finished columns' solutions."""
        system, judge, columns = self._system, self._judge, self._columns
        points = judge.start(guess)
        for column in columns:
            column.products += bool(system.fixed) + (guess is not None)
        active = [j for j in range(len(columns)) if self._takes_part(j, points)]
        solutions: dict[int, Solution] = {}
        first = True
        while len(active) >= self._fewest:
            leader = active[0]
            points, active = self._round(points, active, first)
            columns[leader].products += system.products  # those of a set-up, and of checks
            system.products = 0
            for j in self._finished.keys() - solutions.keys():
                tolerances, failure = judge.tolerances[j], self._finished[j]
                point, c = points.each[j], self._controls.c
                solutions[j] = solution_at(system, columns[j], tolerances, point, failure, c)
            first = False
        return (columns[0].home.take(points.X) if solutions else None), solutions

    def _takes_part(self, j: int, start: Points) -> bool:
        tolerances, point, judge = self._judge.tolerances[j], start.each[j], self._judge
        is_moderate = judge.is_moderate(tolerances.norm_b) and judge.is_moderate(point.norm)
        return is_moderate and self._limit > 0 and not tolerances.is_done(point)

    def _round(self, start: Points, active: list[int], first: bool) -> tuple[Points, list[int]]:
        """Make a run, and return where it ends and the columns that stay in the group."""
        system, monitor = self._system, self._monitor
        ahead = max(start.each[j].norm / self._aims(j, start, first)[1] for j in active)
        system.use(monitor.choose(ahead, 1.0))
        for j in active:
            self._columns[j].changes += self._changes
        self._changes.clear()
        if end := self._substituted(start, active):
            return end, []
        lanes = [self._lane(j, start, first) for j in active]
        if (work := self._in_step()) is None:
            return start, []
        work.products, work.drifted = 0, work.drifted and not first
        run = GroupRun(system, work, self._judge, start, lanes, self._controls)
        run.make(self._interrupts)
        for _ in range(round(self._pace)):
            monitor.record(work.products)
        cut = [lane for lane in lanes if work.live[lane.j]]
        end = self._judge.evaluate(run.corrected())
        for j in self._finished:
            end.each[j] = start.each[j]

        came_through = [lane for lane in lanes if lane.ended or lane in cut]
        sound = [lane for lane in came_through if self._is_sound(lane, end)]
        for lane in lanes:
            lane.column.products += lane.products + 1
            if lane not in sound:
                lane.column.start_again()
        ended = [lane for lane in sound if lane.ended and not lane.stopped]
        run.estimate_errors([lane for lane in ended if end.each[lane.j].norm], end)
        return end, [lane.j for lane in sound if self._stays(lane, start, end)]

    def _substituted(self, start: Points, active: list[int]) -> Points | None:
        """A named method runs as it is, and so does one that is being listened to."""
        system, controls = self._system, self._controls
        is_watched = controls.callback or controls.observer
        if is_watched or self._finished or not (system.may_substitute and system.inputs.automatic):
            return None
        end = substituted(system, self._judge, start, active)
        system.may_substitute = end is not None
        for j in active:
            self._columns[j].products += 1
            if end:
                self._columns[j].history.append(end.each[j].norm)
                self._finished[j] = None
        return end

    def _aims(self, j: int, start: Points, first: bool) -> tuple[float, float]:
        aim, foreseen = self._judge.tolerances[j].aims(start.each[j], first)
        return aim, max(foreseen, 1e-16 * start.each[j].norm)

    def _lane(self, j: int, start: Points, first: bool) -> Lane:
        system, column, point = self._system, self._columns[j], start.each[j]
        tolerances, before = self._judge.tolerances[j], len(column.history)
        aim, foreseen = self._aims(j, start, first)
        scaling = system.scaling.for_residual(point.norm)
        norm, aim = scaling.residual.apply(point.norm), scaling.residual.apply(aim)
        test = StoppingTest(norm, aim, system.eps, before, self._limit)
        estimator = Estimator(system, tolerances, point)
        return Lane(j, column, scaling, test, estimator, foreseen, before)

    def _interrupts(self, ahead: float) -> bool:
        self._slowest.append(ahead)
        return len(self._slowest) >= self._monitor.next_look and self._monitor.interrupts()

    def _is_sound(self, lane: Lane, end: Points) -> bool:
        """If it may have passed a far better iterate, a solve on its own will go back for that."""
        point = end.each[lane.j]
        if not (math.isfinite(point.whole_norm) and self._judge.is_moderate(point.size)):
            return False
        is_over = lane.stopped or point.norm <= self._judge.tolerances[lane.j].goal
        return is_over or not lane.ended or not fell_back(lane.norms, point.norm)

    def _stays(self, lane: Lane, start: Points, end: Points) -> bool:
        """Finish the column, or else leave its iterate in it, and tell whether it stays."""
        column, point, tolerances = lane.column, end.each[lane.j], self._judge.tolerances[lane.j]
        column.history[-1] = point.norm
        if not point.norm:
            point.error = tolerances.rounding
        if tolerances.accepts(point) or lane.stopped:
            stopped = Breakdown(Status.STOPPED, STOPPED)
            self._finished[lane.j] = None if tolerances.accepts(point) else stopped
            return False
        column.x, column.error = arrays.copy(end.X[:, lane.j]), point.error
        helped = tolerances.goal < point.norm < PROGRESS * start.each[lane.j].norm
        return (helped or not lane.ended) and len(column.history) < self._limit
