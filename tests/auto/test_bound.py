"""What wrong forecasts can cost. The real monitor follows made-up runs, and nothing is solved."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import pytest

from ellipgpu.auto import Horizon, Monitor, Selector
from ellipgpu.auto.candidate import Candidate
from ellipgpu.auto.policy import CHANGE, Policy
from ellipgpu.preconditioners import AUTOMATIC
from ellipgpu.preconditioners.contract import Forecast, Ingredients, Preconditioner, Refinement

DIGITS, STEPS = 8, 10
WRONG = (0.01, 0.1, 1, 10, 100)
#: For a 7-point matrix, the real one is about this many iterations.
CEILING = 1500
JACOBI_RATES = np.geomspace(2e-4, 0.5, 12)


class Truth(NamedTuple):
    """An M as it really is. Work is in iterations under Jacobi."""

    set_up: float
    iteration: float
    rate: float
    #: Each run gains nothing for so many iterations.
    plateau: int = 0

    @property
    def alone(self):
        return self.set_up + (self.plateau + math.ceil(DIGITS / self.rate)) * self.iteration


class Large(Selector):
    """It has no matrix to tell its size by."""

    is_tiny = False


class World:
    def __init__(self, jacobi):
        self.truths, self.rivals = {AUTOMATIC: jacobi}, []
        self.work = self.speculation = 0.0
        self.turns, self.words = [], []

    def spend(self, work, budget):
        for _ in range(STEPS):
            budget.charge(work / STEPS)
            self.work += work / STEPS
            self.speculation += work / STEPS

    def add_multigrid(self, truth, set_up=1, rate=1):
        """The arguments are the factors by which its forecast is wrong."""
        M = Preconditioner("amg", lambda given: self.spend(truth.set_up, given.budget), costly=True)
        self._add(M, truth, Forecast(set_up * truth.set_up, truth.iteration, rate * truth.rate))

    def add_factor(self, truth, ordering, guess=1, price=1):
        def counted(budget):
            self.spend(ordering, budget)
            return Forecast(truth.set_up - ordering, truth.iteration, truth.rate)

        def build(_):
            self.work += truth.set_up - ordering

        M = Preconditioner("cholesky", build, costly=True, direct=True)
        set_up = price * ordering + guess * (truth.set_up - ordering)
        refinement = Refinement(counted, price * ordering)
        self._add(M, truth, Forecast(set_up, truth.iteration, truth.rate, refinement=refinement))

    def _add(self, M, truth, forecast):
        self.truths[M] = truth
        self.rivals.append(Candidate(M, forecast))

    def solve(self):
        """Return the work, and that of the best M alone."""
        selector = Large("cg", AUTOMATIC, None)
        first = Candidate(AUTOMATIC, Forecast(0, 1, 0.2))
        selector.policy = Policy(first, lambda: self.rivals, CEILING)
        selector.may_warn = False
        monitor = Monitor(selector, self._build, Horizon(10**9, False, 0, False))
        norm, aim, done = 1.0, 10.0**-DIGITS * (1 + 1e-6), 0
        while norm > aim:
            choice, words = monitor.start(norm, aim, done)
            truth, norms = self.truths[choice.source], []
            while norm > aim and not (norms and monitor.observe(norms, aim)):
                norms.append(norm := norm * 10 ** -(truth.rate * (len(norms) >= truth.plateau)))
            monitor.finish(norms, aim, len(norms))
            self.work += (len(norms) + CHANGE * (norm > aim)) * truth.iteration
            self.turns.append(choice.source.name)
            self.words += words
            done += len(norms)
        return self.work, min(truth.alone for truth in self.truths.values())

    @staticmethod
    def _build(builder, _):
        return None if builder is AUTOMATIC.build else builder(Ingredients(*[None] * 5))


def with_multigrid(jacobi_rate, rate, set_up, plateau=0, **wrong):
    world = World(Truth(0, 1, jacobi_rate, plateau))
    world.add_multigrid(Truth(set_up, 6, rate), wrong.get("set_up_by", 1), wrong.get("rate_by", 1))
    return world


@pytest.mark.parametrize("rate_by", WRONG)
@pytest.mark.parametrize("set_up_by", WRONG)
def test_a_hierarchy_whose_forecast_is_wrong(set_up_by, rate_by):
    for truth in itertools.product(JACOBI_RATES, (1e-3, 0.03, 1), (30, 300, 3000)):
        world = with_multigrid(*truth, set_up_by=set_up_by, rate_by=rate_by)
        work, best = world.solve()
        assert work <= 4 * best + 2 * CEILING * (set_up_by > 1), truth
        assert len(world.turns) <= 8, truth


@pytest.mark.parametrize("price", WRONG)
@pytest.mark.parametrize("guess", WRONG)
def test_a_factor_whose_forecast_is_wrong(guess, price):
    for rate, factorise, ordering in itertools.product(JACOBI_RATES, (30, 1e3, 1e5), (50, 500)):
        world = World(Truth(0, 1, rate))
        world.add_factor(Truth(ordering + factorise, 15, 4), ordering, guess, price)
        work, best = world.solve()
        assert work <= (9 if guess > 1 else 3) * best + 5 * CEILING * (price > 1)


@pytest.mark.parametrize("seed", range(4))
def test_both_at_once(seed):
    rng = np.random.default_rng(seed)
    for _ in range(40):
        world, by = World(Truth(0, 1, 10 ** rng.uniform(-3.5, -0.5))), rng.choice([0.01, 100], 3)
        world.add_multigrid(
            Truth(10 ** rng.uniform(1.5, 3.5), 6, 10 ** rng.uniform(-3, 0)), *by[:2]
        )
        ordering = 10 ** rng.uniform(1.5, 2.5)
        world.add_factor(Truth(ordering + 10 ** rng.uniform(1, 5), 15, 4), ordering, by[2])
        work, best = world.solve()
        assert work <= 10 * best + 2 * CEILING


def test_a_multigrid_that_does_worse_than_jacobi_is_soon_left():
    world = with_multigrid(0.01, 0.002, 60, rate_by=100)
    work, best = world.solve()
    assert work <= 1.5 * best and world.turns[:3] == ["jacobi", "amg", "jacobi"]
    assert world.words[1].startswith("M changed from 'amg' to 'jacobi'")


def test_speculation_is_held_to_a_share_and_its_end_is_told():
    for rate in JACOBI_RATES[3:-2]:
        world = with_multigrid(rate, 1, 1.2 * DIGITS / rate, set_up_by=0.01)
        _, best = world.solve()
        assert world.speculation <= best and set(world.turns) == {"jacobi"}
        assert "A set-up of M='amg' was dropped after iteration" in world.words[0]


@pytest.mark.parametrize("plateau", [20, 200])
def test_an_M_that_was_left_on_a_plateau_gets_over_it(plateau):
    work, best = with_multigrid(0.5, 1e-5, 30, plateau, rate_by=1e4).solve()
    assert work <= 30 * best


def test_turns_grow_where_nothing_makes_progress():
    world = with_multigrid(1e-5, 6e-5, 30, plateau=300, rate_by=100)
    world.solve()
    assert 3 <= len(world.turns) <= 16
