"""Fading samples of a whole network, where each can be rated by itself."""

from collections.abc import Sequence

import numpy as np

from sere._model.request import RateRequest, shannon_rate
from sere._monte_carlo.clustered.subnetwork import SubnetworkSampler
from sere._monte_carlo.joint import sample_jointly
from sere._monte_carlo.means import RunningMeans
from sere._numerics.random import stream_key
from sere._numerics.threads import clock, ordered_map, single_threaded_blas
from sere._types import Vector

_MOST_SAMPLES_HELD = 128
MOST_VALUES_HELD = 2**22


def sample(
    requests: Sequence[RateRequest],
    all_means: Sequence[RunningMeans],
    samples: range,
    seed: int,
    threads: int = 1,
    steady_w: Vector | float = 0.0,
) -> None:
    """Add `samples` to each request's means.

    Those of the paper's model may differ only in α, power and noise. They share one draw and one
    Gram matrix, and each is charged the time it would take alone. Their users also receive
    `steady_w`, from subnetworks that are not simulated.
    """
    if not requests[0].is_the_papers:
        with single_threaded_blas():
            for request, means in zip(requests, all_means, strict=True):
                sample_jointly(request, means, samples, seed, threads)
        return
    users, key = len(requests[0].users), stream_key(seed)
    held = max(1, min(_MOST_SAMPLES_HELD, MOST_VALUES_HELD // max(1, users * len(requests))))
    with single_threaded_blas():
        for start in range(0, len(samples), held):
            part = samples[start : start + held]
            values = np.zeros((len(requests), len(part), 4, users))
            seconds = np.zeros(len(requests))
            sending = sorted({m for request in requests for m in request.transmitters})
            for m in sending:
                seconds += _add_subnetwork(requests, m, key, part, values, threads)
                requests[0].report(len(part) / len(sending))
            for request, means, got, spent in zip(
                requests, all_means, values, seconds, strict=True
            ):
                begun = clock()
                got[:, 3] += steady_w
                got[:, 0] = shannon_rate(got[:, 1], request.noise_w + got[:, 2] + got[:, 3])
                got[:, 0] *= request.prelog
                means.add(got)
                means.seconds += spent + clock() - begun


def _add_subnetwork(
    requests: Sequence[RateRequest],
    m: int,
    key: np.uint64,
    samples: range,
    values: Vector,
    threads: int,
) -> Vector:
    begun = clock()
    sending = [index for index, request in enumerate(requests) if m in request.transmitters]
    regularizers = [requests[index].regularizer(m) for index in sending]
    served = requests[0].served(m)
    sampler = SubnetworkSampler(requests[0], m, key, zero_forcing=0 in regularizers)
    K, foreign = len(requests[0].subnetworks.users[m]), requests[0].foreign(m)
    batch = min(sampler.batch, -(-len(samples) // threads))

    def add_batch(start: int) -> Vector:
        results, seconds = sampler.powers(samples[start : start + batch], regularizers)
        for place, (index, powers) in enumerate(zip(sending, results, strict=True)):
            begun = clock()
            powers *= requests[index].power_w[m] * requests[0].gains.reference
            target = values[index, start : start + batch]
            target[:, 3, foreign] += powers[:, 2 * K :]
            if len(served):
                target[:, 1, served], target[:, 2, served] = powers[:, :K], powers[:, K : 2 * K]
            seconds[place] += clock() - begun
        return seconds

    seconds = np.zeros(len(requests))
    seconds[sending] = clock() - begun
    seconds[sending] += sum(ordered_map(add_batch, range(0, len(samples), batch), threads))
    return seconds
