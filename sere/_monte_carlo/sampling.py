"""Fading samples of a whole network, where each can be rated by itself."""

from collections.abc import Sequence

import numpy as np

from sere._model.scenario import Scenario, shannon_rate
from sere._monte_carlo.clustered.subnetwork import SubnetworkSampler
from sere._monte_carlo.general.joint import sample_jointly
from sere._monte_carlo.tally import Tally
from sere._numerics.random import stream_key
from sere._numerics.threads import clock, ordered_map, single_threaded_blas
from sere._types import Vector

_MOST_SAMPLES_HELD = 128
MOST_VALUES_HELD = 2**22


def sample(
    scenarios: Sequence[Scenario],
    tallies: Sequence[Tally],
    samples: range,
    seed: int,
    threads: int = 1,
) -> None:
    """Add `samples` to each scenario's tally.

    Those of the paper's model may differ only in α, power and noise. They share one draw and one
    Gram matrix, and each is charged the time it would take alone.
    """
    if not scenarios[0].is_the_papers:
        with single_threaded_blas():
            for scenario, tally in zip(scenarios, tallies, strict=True):
                sample_jointly(scenario, tally, samples, seed, threads)
        return
    users, key = len(scenarios[0].users), stream_key(seed)
    held = max(1, min(_MOST_SAMPLES_HELD, MOST_VALUES_HELD // max(1, users * len(scenarios))))
    with single_threaded_blas():
        for start in range(0, len(samples), held):
            part = samples[start : start + held]
            values = np.zeros((len(scenarios), len(part), 4, users))
            seconds = np.zeros(len(scenarios))
            sending = sorted({m for scenario in scenarios for m in scenario.transmitters})
            for m in sending:
                seconds += _add_subnetwork(scenarios, m, key, part, values, threads)
                scenarios[0].report(len(part) / len(sending))
            for scenario, tally, got, spent in zip(
                scenarios, tallies, values, seconds, strict=True
            ):
                begun = clock()
                got[:, 0] = shannon_rate(got[:, 1], scenario.noise_w + got[:, 2] + got[:, 3])
                tally.add(got)
                tally.seconds += spent + clock() - begun


def _add_subnetwork(
    scenarios: Sequence[Scenario],
    m: int,
    key: np.uint64,
    samples: range,
    values: Vector,
    threads: int,
) -> Vector:
    begun = clock()
    sending = [index for index, scenario in enumerate(scenarios) if m in scenario.transmitters]
    regularizers = [scenarios[index].regularizer(m) for index in sending]
    served = scenarios[0].served(m)
    sampler = SubnetworkSampler(scenarios[0], m, key, zero_forcing=0 in regularizers)
    K, foreign = len(scenarios[0].subnetworks.users[m]), scenarios[0].foreign(m)
    batch = min(sampler.batch, -(-len(samples) // threads))

    def add_batch(start: int) -> Vector:
        results, seconds = sampler.powers(samples[start : start + batch], regularizers)
        for place, (index, powers) in enumerate(zip(sending, results, strict=True)):
            begun = clock()
            powers *= scenarios[index].power_w[m] * scenarios[0].gains.reference
            target = values[index, start : start + batch]
            target[:, 3, foreign] += powers[:, 2 * K :]
            if len(served):
                target[:, 1, served], target[:, 2, served] = powers[:, :K], powers[:, K : 2 * K]
            seconds[place] += clock() - begun
        return seconds

    seconds = np.zeros(len(scenarios))
    seconds[sending] = clock() - begun
    seconds[sending] += sum(ordered_map(add_batch, range(0, len(samples), batch), threads))
    return seconds
