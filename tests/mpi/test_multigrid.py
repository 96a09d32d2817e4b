"""Runs multigrid.py under a time limit. The ranks may outnumber the cores."""

import pytest

from tests.helpers import sampled

from .test_solves import launch

CHECKS = [
    *(("as_in_one_process", ranks) for ranks in (2, 3, 8)),
    *(("levels", ranks) for ranks in (2, 5)),
    ("cycle", 4),
    ("one_pass", 3),
    ("any_matrix", 4),
    ("scaled_unknowns", 4),
    ("systems", 3),
    ("own_hierarchies", 3),
    ("updates", 3),
    ("automatic", 3),
    ("overruns", 3),
    ("many_columns", 3),
    ("failures", 3),
    ("growth", 8),
]


@pytest.mark.parametrize(
    ("check", "ranks"), sampled(CHECKS, ("as_in_one_process", 2), ("levels", 2))
)
def test_multigrid(check, ranks):
    launch(ranks, check, "multigrid")


def test_on_the_stand_in(machine):
    launch(3, "on_the_stand_in", "multigrid")
