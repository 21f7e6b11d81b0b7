"""A simulation of any model, which can go on from the samples that it has."""

from dataclasses import replace

import numpy as np

from sere._doubts import WarningCode
from sere._model.request import RateRequest
from sere._monte_carlo import own_samples
from sere._monte_carlo.averaging import Averaging, GroupedMeans, RunningMeans, simulation_of
from sere._monte_carlo.groups import Jackknifed
from sere._monte_carlo.long_term import LongTerm
from sere._numerics.threads import single_threaded_blas
from sere._results import Simulation
from sere._types import Vector


class Simulator:
    """`averaging` serves a rate that is a mean of independent samples, and `LongTerm` any other.

    With `means` it adds to those, once. Without, it keeps what further rounds need.
    """

    def __init__(
        self,
        request: RateRequest,
        averaging: Averaging,
        seed: int,
        threads: int,
        means: RunningMeans | None = None,
    ) -> None:
        self._request, self._averaging, self._seed, self._threads = (
            request,
            averaging,
            seed,
            threads,
        )
        self._means = means or GroupedMeans.empty(len(request.users))
        self._long_term = LongTerm(request, seed, threads, goes_on=means is None)
        self._bias_of_learning: Vector | float | None = None

    @single_threaded_blas()
    def add(self, samples: range) -> Jackknifed:
        """If the powers depend on all samples, the result is that of all up to `samples.stop`."""
        request, means = self._request, self._means
        if request.model.averages_samples:
            self._averaging.add([request], [means], samples, self._seed, self._threads)
            result = simulation_of(request, self._averaging, means, self._seed, self._threads)
            drawn = Jackknifed(result, means.without_each_group(), result.samples - 1)
        else:
            drawn = self._long_term.up_to(samples.stop)
        if self._bias_of_learning is None:
            self._bias_of_learning = own_samples.bias_of_learning(
                request, samples.stop, self._rates
            )
        drawn = own_samples.allowing_for_neighbours(request, drawn)
        bias = drawn.result.bias + self._bias_of_learning
        return drawn._replace(result=replace(drawn.result, bias=bias))

    def _rates(self, request: RateRequest, samples: int) -> Vector:
        """With no errors."""
        if not request.model.averages_samples:
            return LongTerm(request, self._seed, self._threads).rates(samples)
        means = RunningMeans.empty(len(request.users))
        self._averaging.add([request], [means], range(samples), self._seed, self._threads)
        return np.asarray(means.mean[0])


def doubt_of(result: Simulation) -> WarningCode:
    """After a single sample the bias is not known, and at its largest."""
    if result.heavy_tails:
        return WarningCode.HEAVY_TAILS
    if not result.bias.any() or not result.rate.any():
        return WarningCode.NONE
    return WarningCode.NONE if abs(result.bias.mean()) <= result.mean_stderr else WarningCode.BIASED
