"""Which code draws a request's samples: the tuned stages if they list it, else the plain ones."""

import numpy as np

from sere._model.precision import general_dtype
from sere._model.request import RateRequest
from sere._model.system import SystemModel
from sere._monte_carlo.plain import PlainSampler
from sere._monte_carlo.samples import Sampler, Samples
from sere._monte_carlo.tuned import sampler as tuned
from sere._numerics.arrays import ratio
from sere._types import Array


def sampler_for(request: RateRequest, seed: int) -> Sampler:
    system = request.system
    sampler: Sampler
    if tuned.applies(system):
        sampler = tuned.TunedSampler(system, seed, general_dtype(request.net, request.model))
    else:
        sampler = PlainSampler(system, seed)
    return _UnitBeams(sampler, system) if request.model.normalization == "sample" else sampler


class _UnitBeams(Sampler):
    """Under `normalization="sample"` each beam is v / ‖v‖, so that its watts never vary.

    In a sample where v is 0, as under a full blockage, those watts are lost to the other samples.
    """

    def __init__(self, sampler: Sampler, system: SystemModel) -> None:
        self._sampler, self._beams, self.batch = sampler, system.beams, sampler.batch
        gains = system.gains[system.beams.link_stream, system.beams.link_station]
        self._links = np.diff(system.beams.link_starts)
        self._usual_shares = ratio(gains, system.beams.per_beam(gains).repeat(self._links))

    def __call__(self, samples: range) -> Samples:
        drawn = self._sampler(samples).arrays()
        unit = ratio(1, self._beams.per_beam(drawn.energy))
        by_link = unit.repeat(self._links, axis=1)
        energy = np.where(by_link > 0, drawn.energy * by_link, self._usual_shares)
        return Samples(drawn.x * np.sqrt(unit)[:, :, None], energy)

    def estimates_and_channels(self, samples: range) -> tuple[Array, Array]:
        return self._sampler.estimates_and_channels(samples)
