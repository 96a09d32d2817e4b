"""Scalar rules that the quadratic and the general methods share."""

import math


def barzilai_borwein(ss: float, sy: float, yy: float, *, long: bool) -> float:
    """Return the next step, given the last one, s, and its change of the gradient, y."""
    return ss / sy if long else sy / yy


def nesterov_weight(C: float, L: float) -> float:
    """Return the next weight a: the positive root of La² = C + a."""
    return (1 + math.sqrt(1 + 4 * L * C)) / (2 * L)
