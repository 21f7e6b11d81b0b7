"""Which code draws a request's samples: the tuned stages if they list it, else the plain ones."""

import numpy as np

from sere._model.beams import Beams
from sere._model.precision import general_dtype
from sere._model.request import RateRequest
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
    return _UnitBeams(sampler, system.beams) if request.model.normalization == "sample" else sampler


class _UnitBeams(Sampler):
    """Under `normalization="sample"` each beam is v / ‖v‖, so that its watts never vary."""

    def __init__(self, sampler: Sampler, beams: Beams) -> None:
        self._sampler, self._beams, self.batch = sampler, beams, sampler.batch

    def __call__(self, samples: range) -> Samples:
        drawn = self._sampler(samples).arrays()
        unit = ratio(1, self._beams.per_beam(drawn.energy))
        by_link = unit.repeat(np.diff(self._beams.link_starts), axis=1)
        return Samples(drawn.x * np.sqrt(unit)[:, :, None], drawn.energy * by_link)

    def estimates_and_channels(self, samples: range) -> tuple[Array, Array]:
        return self._sampler.estimates_and_channels(samples)
