"""Rates under the paper's power rule, which scales every sample by itself."""

import numpy as np

from sere._model.request import RateRequest
from sere._monte_carlo import plain
from sere._monte_carlo.fast_paths import sampler_for
from sere._monte_carlo.means import RunningMeans
from sere._monte_carlo.samples import batches
from sere._numerics.threads import clock, ordered_map
from sere._types import Vector


def sample_jointly(
    request: RateRequest, means: RunningMeans, samples: range, seed: int, threads: int
) -> None:
    start, system, sampler = clock(), request.system, sampler_for(request, seed)

    def rated(batch: range) -> tuple[Vector, Vector, Vector]:
        return plain.joint_rule(system, sampler(batch))

    for received, user_w, station_w in ordered_map(rated, batches(samples, sampler.batch), threads):
        sent = np.hstack([user_w[:, request.users], station_w])
        means.add(received.take(request.users, axis=2), sent)
        request.report(len(received))
    means.seconds += clock() - start
