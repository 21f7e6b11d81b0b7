"""What a sampler gives, and the groups of samples over which means are taken."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from sere import _checks
from sere._model.beams import Beams
from sere._model.model import Model
from sere._model.moments import Moments
from sere._model.request import RateRequest
from sere._numerics.threads import ordered_map
from sere._results import Simulation
from sere._types import Array, Indices, Vector

_MOST_GROUPS, _FEWEST_GROUPS, _MOST_VALUES_HELD = 40, 8, 2**24
_SEARCHING_GROUPS = 12  # where each takes a search of its own


class Samples(NamedTuple):
    """In the uplink each user's channel counts times the root of its power. The noise is 1."""

    x: Array
    """(sample, beam, user): the effective gain vᴴ h."""
    energy: Vector
    """(sample, link): ‖v‖² on one station."""
    error: Vector | None
    """(sample, beam, user): vᴴ C v, where x is that of the estimates."""

    @classmethod
    def joined(cls, parts: "list[Samples]") -> "Samples":
        if len(parts) == 1:
            return parts[0]
        x, energy, error = zip(*parts, strict=True)
        joined = None if error[0] is None else np.concatenate(error)
        return cls(np.concatenate(x), np.concatenate(energy), joined)


class Sums(NamedTuple):
    """Over the samples of each group, as `kernels.add_moments` makes them."""

    mean: Array
    square: Vector
    power: Vector
    energy: Vector

    @classmethod
    def zeros(cls, beams: Beams, groups: int) -> "Sums":
        count, (K, most) = len(beams.stream), beams.copilot_users.shape
        return cls(
            mean=np.zeros((groups, count, most), complex),
            square=np.zeros((groups, count, most)),
            power=np.zeros((groups, count, K)),
            energy=np.zeros((groups, len(beams.link_station))),
        )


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


class Sampler(ABC):
    """The stages from fading to the effective gains."""

    batch: int
    """How many samples to ask for at a time. A request lies within one of `batches`."""
    block_size: int
    """Likewise for `block`."""

    @abstractmethod
    def __call__(self, samples: range, of_estimates: bool = False) -> Samples:
        """No bit of a sample depends on which others are asked for."""

    def block(self, samples: range, of_estimates: bool = False) -> Samples:
        """The same, but a sample's precision may depend on the others."""
        return self(samples, of_estimates)

    def sums(self, first: int, group: Indices, shift: Array) -> Sums | None:
        """A block's sums by `group`, if there is a quicker way than through `block`."""
        return None


def check_size(K: int, antennas: int) -> None:
    _checks.matrix_fits("simulating this model", 8 * K, antennas, "use an estimator")


def batches(samples: range, size: int) -> Iterator[range]:
    """Cut at the multiples of `size`."""
    for first in range(samples.start - samples.start % size, samples.stop, size):
        yield range(max(first, samples.start), min(first + size, samples.stop))


def count_of_groups(model: Model, samples: int, values: int) -> int:
    """`values` is how many sums one group holds."""
    most = _SEARCHING_GROUPS if model.searches else _MOST_GROUPS
    return min(samples, most, max(_MOST_VALUES_HELD // (values + 1), _FEWEST_GROUPS))


def values_held(values: float) -> float:
    """At most, by `Groups.means`: each group's, their totals, a mean and a block's."""
    return min(_MOST_GROUPS * values, max(_MOST_VALUES_HELD, _FEWEST_GROUPS * values)) + 4 * values


class Groups:
    """The samples, in a fixed number of groups, so that memory does not grow with them.

    *Subset* 0 has all samples, and subset g + 1 lacks those of group g, for the jackknife. Any
    further subset has all samples again. If it `goes_on`, `extend` may be called more than once.
    """

    def __init__(
        self, request: RateRequest, sampler: Sampler, count: int, threads: int, goes_on: bool
    ) -> None:
        self.system, self.sampler, self.samples = request.system, sampler, 0
        self._report, self._threads = request.report, threads
        self._ends, self._group_of_run = np.zeros((2, 0), int)
        self._kept: dict[int, list[Array]] | None = {} if goes_on else None
        self.sizes = np.zeros(count, int)
        self.subsets = count + 1 if count > 1 else 1
        self.passes = 1
        """How often a control needs each sample drawn, for the progress bar."""

    def extend(self, samples: int) -> None:
        """Up to so many. Each group gets one run of the new ones."""
        self.latest, self.samples = range(self.samples, samples), samples
        runs = min(len(self.sizes), len(self.latest))
        edges = self.latest.start + np.arange(runs + 1) * len(self.latest) // runs
        self._ends = np.append(self._ends, edges[1:])
        self._group_of_run = np.append(self._group_of_run, np.arange(runs))
        self.sizes[:runs] += np.diff(edges)

    def each(
        self, step: int, work: Callable[[range], Any], first: int = 0
    ) -> Iterator[tuple[range, Any]]:
        """One pass, `step` samples at a time: which they are, and what `work` makes of them."""
        blocks = batches(range(first, self.samples), step)
        for block, found in ordered_map(lambda one: (one, work(one)), blocks, self._threads):
            self._report(len(block) / (self.passes + (not self.system.hardening)))
            yield block, found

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
        self, step: int, summed: Callable[[range], Iterable[Sequence[Array]]]
    ) -> Iterator[list[Array]]:
        """Over each subset in turn. `summed` gives some sums for each group that a block meets.

        It sees only the latest samples, so call this once after each `extend`.
        """
        sums = {} if self._kept is None else self._kept
        for block, found in self.each(step, summed, self.latest.start):
            for group, parts in enumerate(found, int(self.of(block)[0])):
                sums[group] = list(map(np.add, sums.get(group, [0] * len(parts)), parts))
        totals = [sum(parts) for parts in zip(*sums.values(), strict=True)]
        for subset, count in enumerate(self.counts(self.subsets)):
            kept = map(np.subtract, totals, sums[subset - 1]) if subset else totals
            yield [part * (1 / count) for part in kept]
