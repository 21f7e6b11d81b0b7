"""Linear channel estimators. A new one is a function and a line below.

After despreading, user k's pilot gives y = h + c. The contamination c is the sum of its co-pilot
users' channels and of the noise. Shapes are as in `fading`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sere._types import Array, Indices


class Statistics(NamedTuple):
    covariance: Array
    """About the mean μ, which may have another phase in each sample."""
    second_moment: Array
    """The covariance plus μ μᴴ."""


class LinearEstimator(NamedTuple):
    """ĥ = matrix y; or if it `knows_means`, μ + matrix (y - the sum of the pilot's μ)."""

    matrix: Array
    error: Array
    """The covariance C of h - ĥ, as MMSE precoders allow for it."""
    knows_means: bool = False


def _wiener(R: Array, others: Array) -> tuple[Array, Array]:
    """R Ψ⁻¹ and R - R Ψ⁻¹ R, for Ψ = R + `others`. As written, the latter would cancel."""
    matrix = R / (R + others) if R.shape[-1] == 1 else np.linalg.solve(R + others, R).conj().mT
    return matrix, matrix @ others


def mmse(channel: Statistics, contamination: Statistics) -> LinearEstimator:
    """It knows each line of sight with its phase, and estimates the rest."""
    return LinearEstimator(*_wiener(channel.covariance, contamination.covariance), knows_means=True)


def lmmse(channel: Statistics, contamination: Statistics) -> LinearEstimator:
    """It knows only second moments."""
    return LinearEstimator(*_wiener(channel.second_moment, contamination.second_moment))


def least_squares(channel: Statistics, contamination: Statistics) -> LinearEstimator:
    """It knows nothing, so ĥ = y."""
    shape = channel.covariance.shape
    return LinearEstimator(np.broadcast_to(np.eye(shape[-1]), shape), np.zeros(shape))


CHANNEL_ESTIMATORS: dict[str, Callable[[Statistics, Statistics], LinearEstimator]] = {
    "mmse": mmse,
    "lmmse": lmmse,
    "ls": least_squares,
}


def statistics_of(mean: Array, covariance: Array) -> Statistics:
    blocks = mean.reshape(*covariance.shape[:-1], 1)
    return Statistics(covariance, covariance + blocks * blocks.conj().mT)


def contamination_of(channel: Statistics, pilot: Indices, noise: float) -> Statistics:
    from scipy.sparse import csr_array

    others = csr_array((pilot[:, None] == pilot) & ~np.eye(len(pilot), dtype=bool))
    white = noise * np.eye(channel.covariance.shape[-1])
    sums = ((others @ one.reshape(len(pilot), -1)).reshape(one.shape) for one in channel)
    return Statistics(*(one + white for one in sums))


def estimator_of(
    name: str, channel: Statistics, contamination: Statistics, exists: Array
) -> LinearEstimator:
    """An antenna that only pads its station receives no pilot."""
    found = CHANNEL_ESTIMATORS[name](channel, contamination)
    return found._replace(matrix=found.matrix * exists.reshape(-1, 1, found.matrix.shape[-1]))
