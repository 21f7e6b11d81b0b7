"""What a simulation says of the rates: their values free of bias, and their 95% intervals."""

from functools import cache
from typing import NamedTuple

import numpy as np

from sere._monte_carlo.samples import Jackknifed
from sere._types import Vector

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


def intervals(got: Jackknifed, before: Jackknifed | None) -> tuple[Interval, Interval]:
    """Of the mean, and of the users. `before` is the round before."""
    result, tail_shift = got.result, _TAILS_TO_COME * np.asarray(got.tail_shift)
    stderr, freedom = result.mean_stderr, got.freedom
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


def lean_of(got: Jackknifed) -> float:
    """The mean rate's `systematic` terms, with their signs."""
    return float(got.result.bias.mean() / 2 + _TAILS_TO_COME * np.mean(got.tail_shift))
