"""A precoder of the user's, in place of the stage that makes directions.

Estimates and directions are complex (sample, stream, antenna), with no padding.
"""

from collections.abc import Callable, Iterator

import numpy as np

from sere._model.system import SystemModel
from sere._monte_carlo.samples import batches
from sere._network.parts import fading_of, read_only_copy
from sere._numerics.threads import OneAtATime
from sere._own import OwnFunction, generator
from sere._types import Array

_ROUNDING, _MOST_SIZE = 1e-6, 1e120
_MOST_VALUES_AT_ONCE, _LARGEST_BATCH = 2**19, 64


def batch_size(system: SystemModel) -> int:
    """A power of two, which is the same on every processor."""
    if fading_of(system.net).is_constant and isinstance(system.model.precoder, OwnFunction):
        return 1  # one call may be all that the rates need
    antennas, beams = system.statistics.law.antennas.count, len(system.beams.stream)
    fitting = max(_MOST_VALUES_AT_ONCE // (system.streams.size * (3 * antennas + beams)), 1)
    return min(1 << (fitting.bit_length() - 1), _LARGEST_BATCH)


class OwnPrecoder:
    def __init__(self, function: OwnFunction, system: SystemModel, seed: int) -> None:
        self._function, self._system, self._seed = function, system, seed
        self._context, self._calls = system.context(function.key), OneAtATime()
        self.batch = batch_size(system) if function.attribute("takes_batches") else 1

    @classmethod
    def of(cls, system: SystemModel, seed: int) -> "OwnPrecoder | None":
        function = OwnFunction.of("precoder", system.model.precoder)
        return cls(function, system, seed) if function else None

    def samples_for(self, wanted: range) -> range:
        """The whole batches that hold these, since each batch has its own `rng`."""
        first, end = (
            wanted.start - wanted.start % self.batch,
            wanted.stop + -wanted.stop % self.batch,
        )
        return range(first, min(end, fading_of(self._system.net).samples or end))

    def __call__(self, estimates: Array, samples: range, copy: Callable[[Array], Array]) -> Array:
        """What `copy` makes of the directions. A batch's may be the function's own buffer.

        The function may change `estimates`. It sees those of a silent stream as 0.
        """
        if not self._system.watts.all():
            estimates = estimates * (self._system.watts > 0)[:, None]
        copies = []
        for batch in batches(samples, self.batch):
            part = slice(batch.start - samples.start, batch.stop - samples.start)
            with self._calls.lock:
                copies.append(copy(self._called(estimates[part], self._rng(batch.start))))
        directions = np.concatenate(copies)
        size = np.abs(directions.view(float)).max(initial=0)
        if size and not 1 / _MOST_SIZE < size < _MOST_SIZE:
            raise self._function.refusal(
                f"directions of the size {size:.1g}, whose powers cannot be held; keep them "
                f"between {1 / _MOST_SIZE:g} and {_MOST_SIZE:g}"
            )
        return directions

    def _rng(self, first_sample: int) -> np.random.Generator:
        return generator(self._function.key, self._seed, first_sample)

    def _called(self, estimates: Array, rng: np.random.Generator) -> Array:
        returned = self._function(read_only_copy(self._system.net), estimates, rng, self._context)
        axes = "sample, user, antenna"
        return self._function.checked(returned, estimates.shape, "iufc", axes, copies=False)

    def _tried(self, estimates: Array, first_sample: int) -> Array:
        return self._called(estimates.copy(), self._rng(first_sample)).copy()

    def is_random(self, estimates: Array) -> bool:
        """Whether it draws from its `rng` for this one sample, or answers it in two ways."""
        rng = self._rng(0)
        unused, first = rng.bit_generator.state, self._called(estimates.copy(), rng).copy()
        if rng.bit_generator.state != unused:
            return True
        return not np.allclose(first, self._tried(estimates, 1), _ROUNDING, 0)

    def acts_by_station(self, estimates: Array) -> bool:
        """Whether its stations act alone, as the built-in precoders' do, on these two samples.

        A direction must then depend on neither another station's estimates, nor the phase of
        another pilot, nor random numbers, which stations could share.
        """
        system, (first, second) = self._system, estimates[:, None]
        stations, pilot = len(system.net.antennas), system.statistics.pilot
        station = np.repeat(np.arange(stations), system.net.antennas)
        served, usual = system.limits.served[:, station], self._tried(first, 0)
        allowed = _ROUNDING * np.abs(usual * served).max(axis=2, keepdims=True)

        def differs(v: Array, expected: Array, where: Array) -> bool:
            return bool(((np.abs(v - expected) > allowed) & where).any())

        if differs(self._tried(first, 1), usual, served):
            return False
        for half in _halves(stations):
            for is_changed in (half[station], ~half[station]):
                mixed = np.where(is_changed, second, first)
                if differs(self._tried(mixed, 0), usual, served & ~is_changed):
                    return False
        for half in _halves(int(pilot.max()) + 1):
            sign = np.where(half[pilot], -1, 1)[:, None]
            if differs(self._tried(sign * first, 0), sign * usual, served):
                return False
        return True


def _halves(count: int) -> Iterator[Array]:
    """Sets of items, such that any two items are apart in one of them."""
    for bit in range((count - 1).bit_length()):
        yield (np.arange(count) >> bit & 1).astype(bool)
