"""Linear channel estimators, for the plain simulator. A new one is a function and a line below.

After despreading, user k's pilot gives y = h + c. The contamination c is the sum of its co-pilot
users' channels and of the noise. Shapes are as in `fading`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sere._propagation.fading import times
from sere._types import Array


class Statistics(NamedTuple):
    mean: Array
    covariance: Array


class LinearEstimator(NamedTuple):
    """ĥ = offset + matrix y."""

    offset: Array
    matrix: Array
    error: Array
    """The covariance C of h - ĥ, as MMSE precoders allow for it."""


def mmse(channel: Statistics, contamination: Statistics) -> LinearEstimator:
    """ĥ = μ + R Ψ⁻¹ (y - E y), with Ψ the covariance of y."""
    R, others = channel.covariance, contamination.covariance
    matrix = R / (R + others) if R.shape[-1] == 1 else np.linalg.solve(R + others, R).conj().mT
    offset = channel.mean - times(matrix, channel.mean + contamination.mean)
    return LinearEstimator(offset, matrix, matrix @ others)  # R - R Ψ⁻¹ R, which would cancel


CHANNEL_ESTIMATORS: dict[str, Callable[[Statistics, Statistics], LinearEstimator]] = {"mmse": mmse}
