"""Scaling and power in one pass, where stations are independent.

A stream's moments then follow from its beams' (see `beams.combined`), and a beam has a mean only
at its user's `copilot_users`. Means that are known to be 0 add no noise to the rates.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from sere._model.beams import BeamMoments
from sere._model.support import (
    FIXED_PHASES,
    OTHER_ESTIMATES,
    OWN_PRECODERS,
    THE_BOOKS_MODEL,
    UNIT_BEAMS,
)
from sere._model.system import PowerControl, SystemModel
from sere._monte_carlo.general import kernels
from sere._monte_carlo.plain import PlainSampler
from sere._monte_carlo.samples import Groups, Sampler, Sums, batches
from sere._monte_carlo.tails import Tails
from sere._numerics.lanes import WIDTH
from sere._types import Array

SUPPORT = THE_BOOKS_MODEL.also(FIXED_PHASES | OTHER_ESTIMATES | UNIT_BEAMS).also(OWN_PRECODERS)


def applies(system: SystemModel, sampler: Sampler) -> bool:
    if not SUPPORT.covers(system.features):
        return False
    has_several_beams = np.diff(system.beams.starts).max() > 1
    if isinstance(sampler, PlainSampler) and sampler.own and has_several_beams:
        return sampler.own.acts_by_station(sampler.estimates_and_channels(range(2))[0])
    return True


class ByStation:
    def __init__(self, groups: Groups) -> None:
        self._groups, beams = groups, groups.system.beams
        self._copilots = beams.copilot_users[beams.stream]

    def scaling_and_power(self, tails: Tails) -> Iterator[PowerControl]:
        """As the plain one, but one control at a time, since all at once may not fit memory."""
        for found in self._moments():
            tails.see(found)
            yield self._groups.system.control(found)
        yield from tails.trimmed_by_beam()

    def _moments(self) -> Iterator[BeamMoments]:
        """Of each of the groups' subsets."""
        groups, copilots = self._groups, self._copilots
        beams, sampler = groups.system.beams, groups.sampler
        if not groups.latest.start:  # sums are taken around one sample, so that no variance cancels
            first = sampler.block(range(min(sampler.block_size, groups.samples)))
            self._shift = np.take_along_axis(first.x[0], copilots.clip(0), 1)
        shift = self._shift

        def summed(block: range) -> Iterable[Sequence[Array]]:
            group = groups.of(block)
            group -= group[0]
            into = sampler.sums(block.start, group, shift) if block.start else None
            if into is None:
                into = Sums.zeros(beams, group[-1] + 1)
                for part in batches(block, sampler.block_size):
                    got = sampler.block(part) if part.start else first
                    its = group[part.start - block.start :]
                    for x, energy, g in zip(*got[:2], its, strict=False):
                        sums = into.mean[g], into.square[g], into.power[g]
                        kernels.add_moments(beams, x.view(float), shift, *sums)
                        into.energy[g] += energy
            return zip(*into, strict=True)

        are_copilots = copilots >= 0
        places = are_copilots.nonzero()[0], copilots[are_copilots]
        step = sampler.block_size * -(-WIDTH // sampler.block_size)
        for mean, square, variance, energy in groups.means(step, summed):
            variance[places] = (square - mean.real**2 - mean.imag**2)[are_copilots]
            yield BeamMoments((mean + shift) * are_copilots, variance.clip(0), energy.clip(0))
