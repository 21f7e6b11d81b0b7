"""What a simulation says of the rates: their values free of bias, and their 95% intervals."""

from functools import cache
from typing import NamedTuple

import numpy as np

from sere._monte_carlo.groups import Jackknifed
from sere._types import Vector

_FEW_DEGREES = 7
_TAILS_TO_COME = 2  # the samples still to come may well outweigh the heaviest so far


@cache
def student(freedom: int) -> float:
    """How many standard errors make half a 95% interval."""
    from scipy.special import stdtrit

    return float(stdtrit(freedom, 0.975))


class Interval(NamedTuple):
    """Of the mean rate or of each user's. Its half-width is `error`."""

    rate: Vector
    stderr: Vector
    freedom: int
    """The degrees of freedom of `stderr`."""
    systematic: Vector
    """What no standard error shows: the bias that may be left, and the pull of heavy tails."""

    @property
    def error(self) -> Vector:
        error = student(self.freedom) * self.stderr + self.systematic
        return np.where(np.isnan(error), np.inf, error)


def intervals(drawn: Jackknifed, before: Jackknifed | None) -> tuple[Interval, Interval]:
    """Of the mean, and of the users. `before` is the round before."""
    result, tail_shift = drawn.result, _TAILS_TO_COME * np.asarray(drawn.tail_shift)
    stderr, freedom = result.mean_stderr, drawn.freedom
    if freedom < _FEW_DEGREES:  # it may well be small by chance, but not in all users at once
        stderr = max(stderr, float(np.linalg.norm(result.stderr)) / len(result.stderr))
    if before is not None:
        # A run tends to stop when its standard error is small by chance, and the round before,
        # which did not stop it, has no such luck.
        foreseen = before.result.mean_stderr**2 * before.result.samples / result.samples
        stderr = max(stderr, np.sqrt((stderr**2 + foreseen) / 2))
    rate = np.maximum(result.rate - result.bias, 0)
    # The jackknife's bias is right to first order only, so half of it is not trusted.
    of_the_mean = abs(result.bias.mean()) / 2 + abs(tail_shift.mean())
    of_users = np.abs(result.bias) / 2 + np.abs(tail_shift)
    return (
        Interval(np.asarray(rate.mean()), np.asarray(stderr), freedom, np.asarray(of_the_mean)),
        Interval(rate, result.stderr, freedom, of_users),
    )


def lean_of(drawn: Jackknifed) -> float:
    """The mean rate's `systematic` terms, with their signs."""
    return float(drawn.result.bias.mean() / 2 + _TAILS_TO_COME * np.mean(drawn.tail_shift))
