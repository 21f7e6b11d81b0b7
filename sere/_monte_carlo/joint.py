"""Rates under the paper's power rule, which scales every sample by itself."""

import numpy as np

from sere._model.request import RateRequest
from sere._monte_carlo.general.sampler import Sampler, Samples
from sere._monte_carlo.means import RunningMeans
from sere._numerics.threads import clock, ordered_map
from sere._types import Vector


def sample_jointly(
    request: RateRequest, means: RunningMeans, samples: range, seed: int, threads: int
) -> None:
    start, system = clock(), request.system
    sampler, net = Sampler(system, seed, request.dtype), system.net
    streams = system.beams.link_stream
    stations = system.beams.link_station
    sending = system.beams.stream

    def rate(got: Samples, place: int) -> tuple[Vector, Vector]:
        """One sample at a time, so that no batch changes the order of a sum."""
        norm = np.bincount(streams, got.energy[place], net.K)
        total = np.bincount(net.user_subnetwork, norm, net.M)
        scales = np.divide(system.limits.watts, total, out=np.zeros(net.M), where=total > 0)[
            net.user_subnetwork
        ]
        cross, x = np.zeros((net.K, net.K)), got.x[place]
        cross[sending] = scales[sending, None] * (x.real**2 + x.imag**2)
        signal = cross.diagonal().copy()
        np.fill_diagonal(cross, 0)
        intra, inter = (
            cross.sum(axis=0, where=kind)
            for kind in (system.same_subnetwork, ~system.same_subnetwork)
        )
        heard = np.stack([system.rate(signal / (1 + intra + inter)), signal, intra, inter])
        heard[1:] *= system.noise_w
        sent = np.bincount(stations, got.energy[place] * scales[streams], len(net.antennas))
        return heard[:, request.users], np.concatenate([(scales * norm)[request.users], sent])

    def batch(first: int) -> list[tuple[Vector, Vector]]:
        got = sampler(samples[first : first + sampler.batch])
        return [rate(got, place) for place in range(len(got.x))]

    for found in ordered_map(batch, range(0, len(samples), sampler.batch), threads):
        heard, sent = (np.ascontiguousarray(part) for part in zip(*found, strict=True))
        means.add(heard, sent)
        request.report(len(found))
    means.seconds += clock() - start
