"""A simulation of any model that goes on, round by round, from the samples that it has."""

from dataclasses import dataclass, field, replace

import numpy as np

from sere._model.request import RateRequest
from sere._monte_carlo import bias_of_learning, simulation_of
from sere._monte_carlo.long_term import GROUPS_OF_ROUNDS, LongTerm
from sere._monte_carlo.means import RunningMeans
from sere._monte_carlo.own_samples import allowing_for_neighbours
from sere._monte_carlo.samples import Jackknifed
from sere._monte_carlo.sampling import sample
from sere._numerics.threads import single_threaded_blas
from sere._types import Vector


@dataclass
class _GroupedMeans(RunningMeans):
    """With the sums of the rates by (group, user), where the samples join the groups in turn."""

    sums: Vector = field(default_factory=lambda: np.zeros(0))

    def add(self, samples: Vector, sent: Vector | None = None) -> None:
        if not self.count:
            self.sums = np.zeros((GROUPS_OF_ROUNDS, len(self.stderr)))
        groups = np.arange(self.count, self.count + len(samples)) % GROUPS_OF_ROUNDS
        np.add.at(self.sums, groups, samples[:, 0])
        super().add(samples, sent)

    def without_each_group(self) -> Vector:
        if self.count < 2:
            return self.sums[:0]
        sizes = np.bincount(np.arange(self.count) % GROUPS_OF_ROUNDS)
        return np.asarray(
            (self.sums.sum(0) - self.sums[: len(sizes)]) / (self.count - sizes)[:, None]
        )


class Rounds:
    def __init__(self, request: RateRequest, seed: int, threads: int) -> None:
        self._request, self._seed, self._threads = request, seed, threads
        self._means = _GroupedMeans.empty(len(request.users))
        self._long_term = LongTerm(request, seed, threads, goes_on=True)
        self._bias_of_learning: Vector | float | None = None

    def up_to(self, samples: int) -> Jackknifed:
        """Of the first so many samples, which must be more than the last time."""
        if self._bias_of_learning is None:
            self._bias_of_learning = bias_of_learning(
                self._request, samples, self._seed, self._threads
            )
        found = allowing_for_neighbours(self._request, self._drawn(samples))
        bias = found.result.bias + self._bias_of_learning
        return found._replace(result=replace(found.result, bias=bias))

    def _drawn(self, samples: int) -> Jackknifed:
        request, means = self._request, self._means
        if not request.model.averages_samples:
            with single_threaded_blas():
                return self._long_term.up_to(samples)
        sample([request], [means], range(means.count, samples), self._seed, self._threads)
        result = simulation_of(request, means, self._seed, self._threads)
        return Jackknifed(result, means.without_each_group(), samples - 1)
