"""A precoder of the user's, in place of the plain simulator's directions."""

from collections.abc import Iterator

import numpy as np

from sere._model.system import SystemModel
from sere._network.parts import read_only_copy
from sere._own import OwnFunction, generator
from sere._types import Array

_ROUNDING = 1e-6


class OwnPrecoder:
    def __init__(self, function: OwnFunction, system: SystemModel, seed: int) -> None:
        self._function, self._system, self._seed = function, system, seed
        self._exists, self._context = system.all_antennas.exists, system.context(function.key)
        self.takes_batches = bool(function.attribute("takes_batches"))

    def __call__(self, estimates: Array, samples: range) -> Array:
        """Directions for these estimates. The function sees no padding, and no silent user."""
        given = estimates.compress(self._exists, axis=2) * (self._system.watts > 0)[:, None]
        step = len(samples) if self.takes_batches else 1
        v = np.zeros(estimates.shape, complex)
        for first in range(0, len(samples), step):
            part = slice(first, first + step)
            v[part, :, self._exists] = self._call(given[part], samples[first])
        return v

    def _call(self, estimates: Array, first: int) -> Array:
        return self._call_with(estimates, generator(self._function.key, self._seed, first))

    def _call_with(self, estimates: Array, rng: np.random.Generator) -> Array:
        arguments = read_only_copy(self._system.net), estimates.copy(), rng, self._context
        return self._function.array(arguments, estimates.shape, "iufc", "sample, user, antenna")

    def is_random(self, estimates: Array) -> bool:
        """Whether it draws from its `rng` for this one sample, or answers it in two ways."""
        given, rng = estimates.compress(self._exists, axis=2), generator(self._function.key, 0)
        unused, first = rng.bit_generator.state, self._call_with(given, rng)
        if rng.bit_generator.state != unused:
            return True
        return not np.allclose(first, self._call(given, 1), _ROUNDING, 0)

    def acts_by_station(self, estimates: Array) -> bool:
        """Whether its stations act alone, as the built-in precoders' do, on these two samples.

        A direction must then depend on neither another station's estimates, nor the phase of
        another pilot, nor random numbers, which stations could share.
        """
        system, (first, second) = self._system, estimates.compress(self._exists, axis=2)[:, None]
        L, pilot = len(system.net.antennas), system.statistics.number
        station = np.repeat(np.arange(L), system.net.antennas)
        served, usual = system.serving[:, station], self._call(first, 0)
        allowed = _ROUNDING * np.abs(usual * served).max(axis=2, keepdims=True)

        def gives(found: Array, expected: Array, where: Array) -> bool:
            return not ((np.abs(found - expected) > allowed) & where).any()

        changes = (one for half in _halves(L) for one in (half[station], ~half[station]))
        signs = (np.where(half[pilot], -1, 1)[:, None] for half in _halves(int(pilot.max()) + 1))
        return (
            gives(self._call(first, 1), usual, served)
            and all(
                gives(self._call(first * ~changed + second * changed, 0), usual, served & ~changed)
                for changed in changes
            )
            and all(gives(self._call(sign * first, 0), sign * usual, served) for sign in signs)
        )


def _halves(count: int) -> Iterator[Array]:
    """Sets of items, such that any two items are apart in one of them."""
    for bit in range((count - 1).bit_length()):
        yield (np.arange(count) >> bit & 1).astype(bool)
