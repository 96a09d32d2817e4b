"""Most of `minimize`'s methods beside SciPy's CG and L-BFGS-B, on one logistic regression."""

import argparse

import numpy as np

from . import harness
from .convex import PEER, SCIPYS, race
from .functions import logistic

METHODS = ["me", "lme", "lbfgs", "bb-long", "bb-short", f"{SCIPYS}CG", PEER]


def run(arguments: argparse.Namespace) -> None:
    function = logistic(10**4 if arguments.quick else 10**6, np.random.default_rng(0), ridge=1)
    harness.publish(arguments.out, "logistic", race(function, METHODS, 1e-4, arguments.repeats))
