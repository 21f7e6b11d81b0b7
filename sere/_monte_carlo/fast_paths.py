"""Which code draws a request's samples: a tuned sampler where it is listed, else the plain one."""

from sere._model.precision import general_dtype
from sere._model.request import RateRequest
from sere._monte_carlo.general import sampler as tuned
from sere._monte_carlo.plain import PlainSampler
from sere._monte_carlo.samples import Sampler


def sampler_for(request: RateRequest, seed: int) -> Sampler:
    if tuned.SUPPORT.covers(request.features):
        return tuned.TunedSampler(request.system, seed, general_dtype(request.net, request.model))
    return PlainSampler(request.system, seed)
