"""Runs solves.py on one, two and three ranks, under a time limit."""

import sys

import pytest

from tests.helpers import mpiexec, run, sampled


def launch(ranks, check, program="solves"):
    done = run(*mpiexec(ranks), sys.executable, "-m", "mpi4py", "-m", f"tests.mpi.{program}", check)
    assert done.stdout.count("passed") == ranks


@pytest.mark.parametrize("ranks", sampled([1, 2, 3], 2))
@pytest.mark.parametrize("check", ["answers", "one_pass", "collectives", "columns", "failures"])
def test_ranks(check, ranks):
    launch(ranks, check)


@pytest.mark.parametrize("ranks", sampled([2, 3], 2))
@pytest.mark.parametrize("check", ["products", "any_split", "asymmetry_across_a_border"])
def test_splits(check, ranks):
    launch(ranks, check)


@pytest.mark.parametrize(
    "check", sampled(["fixed_rows", "inconsistent", "compiler_fails_on_one_rank"], "fixed_rows")
)
def test_three_ranks(check):
    launch(3, check)


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_public_matrices(data, ranks):
    launch(ranks, "collection")


def test_each_rank_takes_its_own_gpu(machine):
    launch(2, "on_the_stand_in")
