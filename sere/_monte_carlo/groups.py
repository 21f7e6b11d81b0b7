"""The samples of a simulation in groups, for the jackknife, and the passes over them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from sere._model.moments import Moments
from sere._model.request import RateRequest
from sere._monte_carlo.samples import Block, Sampler, Samples, batches
from sere._numerics.threads import ordered_map
from sere._results import Simulation
from sere._types import Array, Indices, Vector

_Result = TypeVar("_Result")

GROUPS_OF_ROUNDS = 16
MOST_KEPT_BYTES = 2**26


class Jackknifed(NamedTuple):
    """A simulation, with what its interval needs."""

    result: Simulation
    without: Vector
    """(group, user): the rates without that group's samples."""
    freedom: int
    """The degrees of freedom of its standard errors."""
    tail_shift: Vector | float = 0.0
    """How far each rate moves if heavy-tailed beams lose their heaviest group."""
    moments: Moments | None = None
    """If the request wants them, and they are those of the hardening bound."""


class Groups:
    """The count of groups is fixed, so that memory does not grow with the samples.

    *Subset* 0 has all samples, and subset g + 1 lacks those of group g. Any further subset has all
    samples again. If it `goes_on`, `extend` may be called more than once.
    """

    def __init__(
        self, request: RateRequest, sampler: Sampler, count: int, threads: int, goes_on: bool
    ) -> None:
        self.system, self.batch, self.samples = request.system, sampler.batch, 0
        self._sampler, self._report, self._threads = sampler, request.report, threads
        self._ends, self._group_of_run = np.zeros((2, 0), int)
        self._sums: dict[int, list[Array]] | None = {} if goes_on else None
        self._kept: dict[int, tuple[range, Samples]] = {}
        self.sizes = np.zeros(count, int)
        self.subsets = count + 1 if count > 1 else 1
        self.passes = 1 if self.system.hardening else 2
        """How often each sample is needed."""

    def extend(self, samples: int) -> None:
        """Up to so many. Each group gets one run of the new ones."""
        self.latest, self.samples = range(self.samples, samples), samples
        runs = min(len(self.sizes), len(self.latest))
        edges = self.latest.start + np.arange(runs + 1) * len(self.latest) // runs
        self._ends = np.append(self._ends, edges[1:])
        self._group_of_run = np.append(self._group_of_run, np.arange(runs))
        self.sizes[:runs] += np.diff(edges)

    def block(self, samples: range) -> Block:
        """Within one batch. The first ones are kept for later passes, as far as they fit."""
        which, kept = self._kept.get(samples.start, (None, None))
        if kept and which == samples:
            return kept
        block, beams = self._sampler(samples), self.system.beams
        most_bytes = 16 * self.system.streams.size * len(beams.stream) + 8 * len(beams.link_station)
        most_bytes *= 3 if self.system.model.bound == "estimated" else 1
        if self.passes > 1 and samples.stop * most_bytes <= MOST_KEPT_BYTES:
            self._kept[samples.start] = samples, block.arrays()
        return block

    def arrays(self, samples: range) -> Samples:
        return Samples.joined([self.block(batch) for batch in batches(samples, self.batch)])

    def step(self, values_a_sample: int, most_values: int) -> int:
        """How many samples to work on at once: whole batches, and at least one."""
        return self.batch * max(most_values // (self.batch * values_a_sample + 1), 1)

    def each(
        self, step: int, work: Callable[[range], _Result], first: int = 0
    ) -> Iterator[tuple[range, _Result]]:
        """One pass, `step` samples at a time: which they are, and what `work` makes of them."""
        runs = batches(range(first, self.samples), step)
        for run, result in ordered_map(lambda run: (run, work(run)), runs, self._threads):
            self._report(len(run) / self.passes)
            yield run, result

    def of(self, samples: range) -> Indices:
        numbers = np.arange(samples.start, samples.stop)
        return self._group_of_run[self._ends.searchsorted(numbers, "right")]

    def membership(self, samples: range, subsets: int) -> Array:
        """(sample, subset): whether that subset has that sample."""
        subset = np.arange(subsets)
        return np.asarray((self.of(samples)[:, None] + 1 != subset) | (subset >= self.subsets))

    def counts(self, subsets: int) -> Indices:
        """Of each subset's samples."""
        counts = np.full(subsets, self.samples)
        counts[1 : self.subsets] -= self.sizes[: self.subsets - 1]
        return counts

    def means(
        self, step: int, summed: Callable[[range, Indices], Sequence[Array]]
    ) -> Iterator[list[Array]]:
        """Over each subset in turn. It sees only the latest samples, so call it once an `extend`.

        `summed` takes some samples and their groups, counted from the first of those. It gives
        arrays of sums, each by (group, ...).
        """

        def by_group(samples: range) -> Iterable[tuple[int, tuple[Array, ...]]]:
            group = self.of(samples)
            return enumerate(zip(*summed(samples, group - group[0]), strict=True), int(group[0]))

        sums = {} if self._sums is None else self._sums
        for _, of_groups in self.each(step, by_group, self.latest.start):
            for group, parts in of_groups:
                if group not in sums:
                    sums[group] = [part.copy() for part in parts]
                    continue
                for total, part in zip(sums[group], parts, strict=True):
                    total += part
        totals = [sum(parts) for parts in zip(*sums.values(), strict=True)]
        for subset, count in enumerate(self.counts(self.subsets)):
            kept = map(np.subtract, totals, sums[subset - 1]) if subset else totals
            yield [part * (1 / count) for part in kept]
