"""Rates under the paper's power rule, which scales every sample by itself."""

import numpy as np

from sere._model.scenario import Scenario
from sere._monte_carlo.general.sampler import Sampler, Samples
from sere._monte_carlo.tally import Tally
from sere._numerics.threads import clock, ordered_map
from sere._types import Vector


def sample_jointly(
    scenario: Scenario, tally: Tally, samples: range, seed: int, threads: int
) -> None:
    start, plan = clock(), scenario.plan
    sampler, net = Sampler(plan, seed, scenario.dtype), plan.net
    streams, stations, sending = plan.beams.link_stream, plan.beams.link_station, plan.beams.stream

    def rate(got: Samples, place: int) -> tuple[Vector, Vector]:
        """One sample at a time, so that no batch changes the order of a sum."""
        norm = np.bincount(streams, got.energy[place], net.K)
        total = np.bincount(net.user_subnetwork, norm, net.M)
        scales = np.divide(plan.budget.watts, total, out=np.zeros(net.M), where=total > 0)[
            net.user_subnetwork
        ]
        cross, x = np.zeros((net.K, net.K)), got.x[place]
        cross[sending] = scales[sending, None] * (x.real**2 + x.imag**2)
        signal = cross.diagonal().copy()
        np.fill_diagonal(cross, 0)
        intra, inter = (
            cross.sum(axis=0, where=kind) for kind in (plan.same_subnetwork, ~plan.same_subnetwork)
        )
        heard = np.stack([plan.rate(signal / (1 + intra + inter)), signal, intra, inter])
        heard[1:] *= plan.noise_w
        sent = np.bincount(stations, got.energy[place] * scales[streams], len(net.antennas))
        return heard[:, scenario.users], np.concatenate([(scales * norm)[scenario.users], sent])

    def batch(first: int) -> list[tuple[Vector, Vector]]:
        got = sampler(samples[first : first + sampler.batch])
        return [rate(got, place) for place in range(len(got.x))]

    for found in ordered_map(batch, range(0, len(samples), sampler.batch), threads):
        heard, sent = (np.ascontiguousarray(part) for part in zip(*found, strict=True))
        tally.add(heard, sent)
        scenario.report(len(found))
    tally.seconds += clock() - start
