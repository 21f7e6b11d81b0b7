"""Fading samples of a whole network in the paper's model, one subnetwork after another."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from sere._deferred import Deferred
from sere._model.model import Model
from sere._model.request import RateRequest, resolve, shannon_rate
from sere._monte_carlo.averaging import JOINT_RULE, Averaging, RunningMeans
from sere._monte_carlo.clustered.subnetwork import SubnetworkSampler
from sere._network import Network
from sere._numerics.random import stream_key
from sere._numerics.threads import clock, ordered_map, single_threaded_blas
from sere._results import Sent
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

    They may differ only in α, power and noise. They share one draw and one
    Gram matrix, and each is charged the time it would take alone. Their users also receive
    `steady_w`, from subnetworks that are not simulated.
    """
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
            for request, means, received, spent in zip(
                requests, all_means, values, seconds, strict=True
            ):
                begun = clock()
                received[:, 3] += steady_w
                received[:, 0] = shannon_rate(
                    received[:, 1], request.noise_w + received[:, 2] + received[:, 3]
                )
                received[:, 0] *= request.prelog
                means.add(received)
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


def _sent(request: RateRequest, means: RunningMeans, seed: int, threads: int) -> Sent:
    net, simulation = request.net, (request.model, request.subnetwork, means.count, seed, threads)
    recipe = partial(_watts_again, net, *simulation)
    return request.sent_by_subnetworks(Deferred(recipe, net.K + len(net.antennas)))


def _watts_again(
    net: Network, model: Model, subnetwork: int | None, samples: int, seed: int, threads: int
) -> tuple[Vector, Vector]:
    """This sampler forms no precoder, so the general one repeats its samples."""
    request = resolve(net, model, subnetwork)
    means = RunningMeans.empty(len(request.users))
    JOINT_RULE.add([request], [means], range(samples), seed, threads)
    return means.watts


AVERAGING = Averaging(sample, _sent)
