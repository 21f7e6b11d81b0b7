"""Rates where powers are set on means over all the samples, which makes those dependent.

Samples are summed in a fixed number of groups. Leaving out each group in turn, and setting the
powers anew, gives the standard error and the bias (the jackknife), in memory that ignores the
samples' number.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from sere._model.plan import Received
from sere._model.power import Moments
from sere._model.scenario import Scenario
from sere._monte_carlo.general.sampler import Sampler, Samples
from sere._numerics.threads import ordered_map
from sere._types import Array, Vector

_MOST_GROUPS, _FEWEST_GROUPS, _MOST_VALUES_HELD = 40, 8, 2**24


class LongTerm(NamedTuple):
    received: Received
    stderr: Vector
    """Of the wanted users' rates, as `mean_stderr` is of their mean."""
    mean_stderr: float
    sample_rate: Vector
    """NaN under the hardening bound, which has no rate for one sample."""
    bias: Vector
    load_stderr: Vector
    """Of the watts under each limit."""


class _Groups:
    def __init__(self, scenario: Scenario, samples: int, seed: int, threads: int) -> None:
        self._plan, self._threads = scenario.plan, threads
        self._sampler = sampler = Sampler(scenario.plan, seed, scenario.dtype)
        room = _MOST_VALUES_HELD // (scenario.net.K**2 + len(sampler.links[0]))
        count = min(samples, _MOST_GROUPS, max(room, _FEWEST_GROUPS))
        self.edges = np.arange(count + 1) * samples // count
        self.sizes = np.diff(self.edges)

    def each(self, reduce: Callable[[Samples], Any]) -> Iterator[tuple[int, range, Any]]:
        """Batch by batch, in order: the group, the samples, and what `reduce` makes of them."""
        step = self._sampler.batch
        batches = (
            (group, range(first, min(first + step, end)))
            for group, end in enumerate(self.edges[1:].tolist())
            for first in range(self.edges[group], end, step)
        )
        return ordered_map(
            lambda one: (*one, reduce(self._sampler(one[1]))), batches, self._threads
        )

    def moments(self) -> Iterator[Moments]:
        """Of all samples, and then of all but each group's."""
        plan, K, links = self._plan, self._plan.net.K, self._sampler.links
        groups, shift = (
            len(self.sizes),
            self._sampler(range(1)).own[0],
        )  # so that no variance cancels
        sums = [
            np.zeros((groups, K), complex),
            *(np.zeros((groups, *shape)) for shape in ((K,), (K, K), links[0].shape)),
        ]

        def reduce(got: Samples) -> list[Array]:
            parts = (got.own - shift, np.abs(got.own - shift) ** 2, got.cross, got.energy)
            return [part.sum(axis=0) for part in parts]

        for group, _, found in self.each(reduce):
            for held, part in zip(sums, found, strict=True):
                held[group] += part
        totals = [held.sum(axis=0) for held in sums]
        for out in (None, *range(groups if groups > 1 else 0)):
            count = self.edges[-1] - (0 if out is None else self.sizes[out])
            mean, square, cross, energy = (
                (total if out is None else total - held[out]) / count
                for total, held in zip(totals, sums, strict=True)
            )
            cross[plan.everyone, plan.everyone] = square - np.abs(mean) ** 2
            per_station = np.zeros(plan.gains.shape)
            per_station[links] = np.maximum(energy, 0)
            yield Moments(np.abs(mean + shift) ** 2, np.maximum(cross, 0).T, per_station)


def simulate_long_term(scenario: Scenario, samples: int, seed: int, threads: int) -> LongTerm:
    plan, groups = scenario.plan, _Groups(scenario, samples, seed, threads)
    all_moments = groups.moments()
    scales = [plan.scales(moments := next(all_moments))]
    received, rates, loads = plan.hardened(moments, scales[0]), [], []
    for fewer in all_moments:
        scales.append(plan.scales(fewer))
        loads.append(plan.budget.per_group(scales[-1] @ fewer.energy))
        rates += [plan.hardened(fewer, scales[-1]).rate] if plan.hardening else []
    sample_rate = np.broadcast_to(np.nan, samples)
    if not plan.hardening:
        rate, rates, sample_rate = _ergodic(scenario, groups, np.array(scales))
        variance_w = (
            plan.noise_w * scales[0] * moments.cross.diagonal()
        )  # a user who knows it gains by it
        others = moments.cross.copy()
        np.fill_diagonal(others, 0)
        intra_w = plan.hardened(moments._replace(cross=others), scales[0]).intra_w
        received = received._replace(
            rate=rate, signal_w=received.signal_w + variance_w, intra_w=intra_w
        )
    if len(rates) < 2 or not len(scenario.users):
        unknown = np.full(len(scenario.users), np.nan)
        return LongTerm(received, unknown, np.nan, sample_rate, unknown.copy(), np.zeros(1))
    wanted, factor = np.array(rates)[:, scenario.users], np.sqrt(len(rates) - 1)
    # With these weights the first-order terms cancel, although the groups differ in size.
    bias = (1 - groups.sizes / samples) @ (wanted - received.rate[scenario.users])
    return LongTerm(
        received,
        factor * wanted.std(axis=0),
        factor * wanted.mean(axis=1).std(),
        sample_rate,
        bias,
        factor * np.std(loads, axis=0),
    )


def _ergodic(
    scenario: Scenario, groups: _Groups, scales: Vector
) -> tuple[Vector, list[Vector], Vector]:
    """A second pass: the rates, those without each group, and each sample's."""
    plan, samples = scenario.plan, groups.edges[-1]
    sums, sample_rate = np.zeros(scales.shape), np.full(samples, np.nan)

    def reduce(got: Samples) -> Vector:
        return plan.rate(scales * np.abs(got.own[:, None]) ** 2 / (1 + scales @ got.cross))

    for group, batch, rates in groups.each(reduce):
        rates[:, group + 1 : group + 2] = 0
        sums += rates.sum(axis=0)
        if len(scenario.users):
            sample_rate[batch.start : batch.stop] = rates[:, 0, scenario.users].mean(axis=1)
    return (
        sums[0] / samples,
        list(sums[1:] / (samples - groups.sizes[: len(sums) - 1, None])),
        sample_rate,
    )
