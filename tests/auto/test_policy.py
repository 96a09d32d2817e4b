"""When "auto" changes M, on made-up residuals. Nothing is solved here."""

import numpy as np
import pytest

from bench.kinds import workload
from ellipgpu.auto import Selector
from ellipgpu.auto.candidate import Candidate
from ellipgpu.auto.policy import Policy
from ellipgpu.auto.progress import TRIAL, Progress
from ellipgpu.backends.contract import Costs, Survey
from ellipgpu.operators import as_operator
from ellipgpu.preconditioners import AUTOMATIC, NONE, PRECONDITIONERS
from ellipgpu.preconditioners.contract import Features, Forecast, Refinement
from ellipgpu.problems import poisson_2d


def policy(set_up=200, name="amg", iteration=5, rate=1):
    """Multigrid takes 8 iterations of 5 to gain 8 digits."""
    other = Candidate(PRECONDITIONERS[name], Forecast(set_up, iteration, rate))
    return Policy(Candidate(AUTOMATIC, Forecast(0, 1, 0.2)), lambda: [other])


def priced(A, costs):
    features = Features(A, Survey.of(A.diagonal()), costs, large=True, may_compile=True)
    selector = Selector("auto", AUTOMATIC, features)
    selector.choice(lambda *_: None)
    return selector.policy


def course(rate, done, left=10**6, columns=0):
    return Progress(list(10.0 ** (-rate * np.arange(done + 1))), 1e-8, left, columns)


def changes_after(policy, rate, **ahead):
    whole = int(8 / rate) if rate else 2000
    return next((k for k in range(whole) if policy.favourite(course(rate, k, **ahead))), None)


@pytest.mark.parametrize("rate", np.geomspace(1e-4, 2, 25))
def test_it_is_never_much_worse_than_hindsight(rate):
    done = changes_after(policy(), rate)
    work = 8 / rate if done is None else done + 200 + 5 * np.ceil(8 - rate * done)
    assert work <= 1.8 * min(8 / rate, 240)


def test_a_short_plateau_is_sat_out():
    assert 20 < changes_after(policy(), 0) < 60


def test_a_set_up_that_is_cheaper_than_the_trial_needs_none():
    cheap = policy(1, "cholesky", 2, 10)
    assert changes_after(cheap, 0.1) == 0 == cheap.first_look(0)


@pytest.mark.parametrize("set_up", [3, 50, 1000])
@pytest.mark.parametrize("columns", [0, 4])
def test_nothing_is_missed_before_the_first_look(set_up, columns):
    assert changes_after(policy(set_up), 0, columns=columns) >= policy(set_up).first_look(columns)


def test_no_change_for_iterations_that_will_not_be_made():
    assert changes_after(policy(), 0, left=100) is None


def test_columns_to_come_and_solves_gone_by_count():
    assert changes_after(policy(), 0.06) is None
    assert changes_after(policy(), 0.06, columns=5) < 30
    kept = policy()
    for _ in range(3):
        kept.record(course(0.06, 133), 133)
    assert changes_after(kept, 0.06) < 30


def test_solves_that_jacobi_wins_never_add_up():
    kept = policy()
    for _ in range(1000):
        kept.record(course(0.5, 16), 16)
    assert changes_after(kept, 0.5) is None


def test_an_M_is_returned_to_only_if_it_has_done_better():
    def back_after(rate):
        moving = policy()
        moving.change(moving.others[0], course(0.02, 50))
        assert moving.current.M.name == "amg"
        return changes_after(moving, rate)

    assert back_after(1) is back_after(0.11) is None
    assert TRIAL <= back_after(0.01) <= 15


def test_no_return_to_an_M_that_maxiter_leaves_no_room_for():
    moving = policy()
    moving.change(moving.others[0], course(0.02, 50))
    assert moving.favourite(course(0.03, 30, left=400)).M is AUTOMATIC
    assert moving.favourite(course(0.03, 30, left=300)) is None


def test_between_two_cheap_ones_the_second_has_time_to_get_over_a_plateau():
    moving = Policy(policy().current, lambda: [Candidate(NONE, Forecast(0, 1, 0.2))])
    moving.change(moving.others[0], course(0.01, 50))
    done = changes_after(moving, 0.001)
    assert done > 100
    moving.change(moving.favourite(course(0.001, done)), course(0.001, done))
    assert moving.current.M is AUTOMATIC and changes_after(moving, 0.01) is None


def test_a_set_up_that_the_run_has_paid_for_is_not_put_off():
    assert 200 <= changes_after(policy(rate=1e-4), 0.001) <= 230
    assert changes_after(policy(rate=1e-4), 0.025) is None, "the run ends sooner than it would"


def test_a_doubtful_set_up_yields_to_a_reliable_one_that_costs_a_little_more():
    def first(risk):
        doubtful = Candidate(PRECONDITIONERS["amg"], Forecast(200, 5, 1, risk=risk))
        reliable = Candidate(PRECONDITIONERS["cholesky"], Forecast(350, 10, 10))
        both = Policy(policy().current, lambda: [doubtful, reliable])
        return both.favourite(course(0, changes_after(both, 0))).M.name

    assert (first(1), first(2)) == ("amg", "cholesky")


def test_a_guess_is_checked_once_its_price_is_a_small_part_of_the_work():
    guess = Candidate(
        PRECONDITIONERS["cholesky"], Forecast(1e9, 10, 10, refinement=Refinement(None, price=100))
    )
    waiting = Policy(policy().current, lambda: [guess])
    assert waiting.first_look(0) <= changes_after(waiting, 0) <= 100
    assert changes_after(waiting, 0.05) is None


def test_a_wide_grid_with_varying_coefficients_needs_no_trial():
    A = as_operator(workload("anisotropic", 0.5).A, "A")
    costs = Costs(2e4, 0.3 * A.stored, 0.35 * A.size, 0)
    plain = priced(A, costs)
    assert plain.favourite(Progress([1.0], 1e-10, 10**6)).M.name == "amg"
    assert plain.favourite(Progress([1.0], 1e-3, 10**6)) is None


def test_a_grid_needs_hardly_any_trial_but_a_gpu_waits():
    A = as_operator(poisson_2d(500).A, "A")
    cpu, gpu = Costs(2e4, 0.3 * A.stored, 0.35 * A.size, 0), Costs(5e4, A.stored / 40, 8000, 0)
    on_cpu, on_gpu = (changes_after(priced(A, costs), 0.001) for costs in (cpu, gpu))
    assert on_cpu == TRIAL and on_gpu > 100
