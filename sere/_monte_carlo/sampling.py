"""Fading samples of a whole network, and their running means."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from sere._downlink.link import Downlink, shannon_rate
from sere._monte_carlo.transmitter import Transmitter
from sere._numerics.jit import exact_kernel
from sere._numerics.random import stream_key
from sere._numerics.threads import clock, ordered_map, single_threaded_blas
from sere._types import Vector

_MOST_SAMPLES_HELD = 128
_MOST_VALUES_HELD = 2**22


@dataclass
class Tally:
    """Running means, updated one sample at a time so that a split run gives the same bits."""

    mean: Vector
    """(4, user): rate, signal, intra and inter."""
    stderr: Vector
    """Of each user's rate. A store keeps this, so Welford's sum goes on from it."""
    count: int = 0
    sample_rate: list[float] = field(default_factory=list)
    seconds: float = 0.0

    @classmethod
    def empty(cls, users: int) -> "Tally":
        return cls(np.zeros((4, users)), np.full(users, np.nan))

    def add(self, samples: Vector) -> None:
        _welford(samples, self.count, self.mean, self.stderr)
        self.count += len(samples)
        self.sample_rate += [
            float(rates.mean()) if rates.size else np.nan for rates in samples[:, 0]
        ]


@exact_kernel
def _welford(samples: Vector, count: int, mean: Vector, stderr: Vector) -> None:
    for s in range(len(samples)):
        n = count + s + 1.0
        for k in range(len(stderr)):
            deviation = samples[s, 0, k] - mean[0, k]
            for row in range(len(mean)):
                mean[row, k] += (samples[s, row, k] - mean[row, k]) / n
            if n > 1:
                scatter = stderr[k] ** 2 * (n - 1) * (n - 2) if n > 2 else 0.0
                scatter += deviation * (samples[s, 0, k] - mean[0, k])
                stderr[k] = np.sqrt(scatter / (n * (n - 1)))


def sample(
    links: Sequence[Downlink], tallies: Sequence[Tally], samples: range, seed: int, threads: int = 1
) -> None:
    """Add `samples` to each link's tally. The links differ only in α, power and noise.

    They share one draw and one Gram matrix, and each is charged the time it would take alone.
    """
    users, key = len(links[0].users), stream_key(seed)
    held = max(1, min(_MOST_SAMPLES_HELD, _MOST_VALUES_HELD // max(1, users * len(links))))
    with single_threaded_blas():
        for start in range(0, len(samples), held):
            part = samples[start : start + held]
            values = np.zeros((len(links), len(part), 4, users))
            seconds = np.zeros(len(links))
            for m in sorted({m for link in links for m in link.transmitters}):
                seconds += _add_subnetwork(links, m, key, part, values, threads)
            for link, tally, got, spent in zip(links, tallies, values, seconds, strict=True):
                begun = clock()
                got[:, 0] = shannon_rate(got[:, 1], link.noise_w + got[:, 2] + got[:, 3])
                tally.add(got)
                tally.seconds += spent + clock() - begun


def _add_subnetwork(
    links: Sequence[Downlink], m: int, key: np.uint64, samples: range, values: Vector, threads: int
) -> Vector:
    begun = clock()
    sending = [index for index, link in enumerate(links) if m in link.transmitters]
    regularizers = [links[index].regularizer(m) for index in sending]
    served = links[0].served(m)
    transmitter = Transmitter(links[0], m, key, zero_forcing=0 in regularizers)
    K, foreign = len(links[0].subnetworks.users[m]), links[0].foreign(m)
    batch = min(transmitter.batch, -(-len(samples) // threads))

    def add_batch(start: int) -> Vector:
        results, seconds = transmitter.powers(samples[start : start + batch], regularizers)
        for place, (index, powers) in enumerate(zip(sending, results, strict=True)):
            begun = clock()
            powers *= links[index].power_w[m] * links[0].gains.reference
            target = values[index, start : start + batch]
            target[:, 3, foreign] += powers[:, 2 * K :]
            if len(served):
                target[:, 1, served], target[:, 2, served] = powers[:, :K], powers[:, K : 2 * K]
            seconds[place] += clock() - begun
        return seconds

    seconds = np.zeros(len(links))
    seconds[sending] = clock() - begun
    seconds[sending] += sum(ordered_map(add_batch, range(0, len(samples), batch), threads))
    return seconds
