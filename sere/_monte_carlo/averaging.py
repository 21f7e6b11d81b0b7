"""Rates that are means of independent samples, as under the paper's power rule."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from sere._model.request import RateRequest
from sere._monte_carlo import own_samples
from sere._monte_carlo.groups import GROUPS_OF_ROUNDS
from sere._monte_carlo.samplers import sampler_for
from sere._monte_carlo.samples import batches
from sere._monte_carlo.sinr import joint_rule
from sere._numerics.jit import exact_kernel
from sere._numerics.threads import ordered_map, single_threaded_blas
from sere._results import Sent, Simulation
from sere._types import Vector


@dataclass
class RunningMeans:
    """Running means, updated one sample at a time so that a split run gives the same bits."""

    mean: Vector
    """(4, user): rate, signal, intra and inter."""
    stderr: Vector
    """Of each user's rate. A store keeps this, so Welford's sum goes on from it."""
    count: int = 0
    sent: Vector | None = None
    """The wanted users' watts and then all stations', where the samples give them."""
    sample_rate: list[float] = field(default_factory=list)
    seconds: float = 0.0
    user_rates: list[Vector] | None = None
    """If it is a list, it gains each batch's rates by (sample, user)."""

    @classmethod
    def empty(cls, users: int, keeps_rates: bool = False) -> Self:
        return cls(
            np.zeros((4, users)), np.full(users, np.nan), user_rates=[] if keeps_rates else None
        )

    @property
    def watts(self) -> tuple[Vector, Vector]:
        """`sent`, as the users' and the stations'."""
        assert self.sent is not None
        return self.sent[: len(self.stderr)], self.sent[len(self.stderr) :]

    def add(self, samples: Vector, sent: Vector | None = None) -> None:
        for count, watts in enumerate(() if sent is None else sent, self.count + 1):
            self.sent = watts if self.sent is None else self.sent + (watts - self.sent) / count
        _welford(samples, self.count, self.mean, self.stderr)
        self.count += len(samples)
        if self.user_rates is not None:
            self.user_rates.append(samples[:, 0].copy())
        if len(self.stderr):
            self.sample_rate += np.ascontiguousarray(samples[:, 0]).mean(axis=1).tolist()
        else:
            self.sample_rate += [np.nan] * len(samples)

    def without_each_group(self) -> Vector:
        """As `Jackknifed` has them. These means know no groups."""
        return np.zeros((0, len(self.stderr)))


@dataclass
class GroupedMeans(RunningMeans):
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
        others = self.sums.sum(0) - self.sums[: len(sizes)]
        return np.asarray(others / (self.count - sizes)[:, None])


@exact_kernel
def _welford(samples: Vector, count: int, mean: Vector, stderr: Vector) -> None:
    for s in range(len(samples)):
        n = count + s + 1.0
        for k in range(len(stderr)):
            deviation = samples[s, 0, k] - mean[0, k]
            for row in range(len(mean)):
                mean[row, k] += (samples[s, row, k] - mean[row, k]) / n
            if n > 1:
                scatter = stderr[k] ** 2 * (n - 1) * (n - 2) if n > 2 else 0.0
                scatter += deviation * (samples[s, 0, k] - mean[0, k])
                stderr[k] = np.sqrt(scatter / (n * (n - 1)))


class Averaging(NamedTuple):
    """How an engine draws such samples. Both functions end in a seed and a count of threads."""

    add: Callable[[Sequence[RateRequest], Sequence[RunningMeans], range, int, int], None]
    """Adds some samples to each request's means."""
    sent: Callable[[RateRequest, RunningMeans, int, int], Sent]


@single_threaded_blas()
def _add_jointly(
    requests: Sequence[RateRequest],
    all_means: Sequence[RunningMeans],
    samples: range,
    seed: int,
    threads: int,
) -> None:
    (request,), (means,) = requests, all_means
    sampler = sampler_for(request, seed)

    def rated(batch: range) -> tuple[Vector, Vector, Vector]:
        return joint_rule(request.system, sampler(batch).arrays())

    for received, stream_w, station_w in ordered_map(
        rated, batches(samples, sampler.batch), threads
    ):
        means.add(request.of_users(received), np.hstack([request.of_users(stream_w), station_w]))
        request.report(len(received))


JOINT_RULE = Averaging(_add_jointly, lambda request, means, *_: request.sent(means.watts))


def simulation_of(
    request: RateRequest, averaging: Averaging, means: RunningMeans, seed: int, threads: int
) -> Simulation:
    rates, count = np.array(means.sample_rate), means.count
    (rate, signal, intra, inter), is_certain = means.mean, own_samples.is_certain(request)
    unknown = 0.0 if is_certain else np.nan
    return Simulation(
        request.users,
        rate,
        signal,
        intra,
        inter,
        alpha=request.alpha,
        stderr=np.zeros(len(rate)) if is_certain else means.stderr,
        sample_rate=rates,
        mean_stderr=float(rates.std(ddof=1) / np.sqrt(count)) if len(rates) > 1 else unknown,
        samples=count,
        bias=np.zeros(len(request.users)),
        setting=request.setting,
        _sent=averaging.sent(request, means, seed, threads),
        _sinr=request.sinr_of(np.concatenate(means.user_rates)) if means.user_rates else None,
    )
