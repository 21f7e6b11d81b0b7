"""The bytes that all methods have in common, from the shapes of their arrays.

Each term names the arrays that it counts. `make bench-memory` compares the sums with real workers.
"""

import numpy as np

from sere._methods.sizes import Serving, Work
from sere._model.model import Model
from sere._propagation.correlation import ENTRIES_AT_ONCE

REAL, COMPLEX = 8, 16


def of_network(work: Work) -> tuple[float, float]:
    """What a network holds, and what making it takes besides."""
    K, L = float(work.whole.users), float(work.whole.stations)
    held, making = 200 * (K + L), work.is_spectral * 4 * REAL * K * L
    if work.searches:  # two copies of the gains, then `spectral` or shares and an assignment
        making = REAL * (7 * K * L + 4 * K * K)
    if work.shares_shadowing:  # the users' mixing matrix and its eigenvectors; two sets of draws
        held += REAL * (K * K + 2 * K * L)
        making = max(making, REAL * (5 * K * K + 2 * K * L))
    if work.shares_shadowing_of_stations:
        making = max(making, 5 * REAL * L * L)
    return held, making


def of_system(work: Work, serving: Serving) -> tuple[float, float]:
    """Likewise of a `SystemModel`."""
    K, L, N = float(work.whole.users), float(work.whole.stations), work.correlated_antennas
    stations = np.sum(serving.transmitters.stations) * serving.repeats
    suppressed = np.sum(serving.transmitters.users) * serving.repeats
    # Gains, amplitudes, errors and serving; each transmitter's users, and its Z.
    held = 28 * K * L + 24 * serving.links + REAL * (suppressed + stations * (N * N + 1))
    making = 5 * REAL * K * L + REAL * (3 * suppressed + 2 * stations * N * N)
    if work.fading:  # its covariances and means, as it keeps them and as the system does
        held += COMPLEX * K * L * (2 * N * N + 3 * N)
        making += 3 * COMPLEX * K * L * N * N
    if any(one.pilots and one.pilots.estimator != "mmse" for one in work.models):
        held += COMPLEX * K * L * N * N
        making += 7 * COMPLEX * K * L * N * N
    if N > 1 or work.fading:
        held += (COMPLEX + REAL) * K * L * N * N
        making += 6 * COMPLEX * min(K * L * N * N, max(ENTRIES_AT_ONCE, K * N * N))
    return float(held), float(making)


def of_moments(K: float, serving: Serving) -> float:
    """One `BeamMoments`."""
    return serving.beams * (REAL * K + COMPLEX * serving.copilots) + REAL * serving.links


def of_control(work: Work, serving: Serving, model: Model) -> float:
    """The streams' moments under two controls, and finding the powers."""
    K, L = float(work.whole.users), float(work.whole.stations)
    size = REAL * (7 * K * K + 4 * K * L)
    if model.optimizes:
        size += 4 * REAL * K * K + model.is_local_downlink * of_moments(K, serving)
    if work.needs_moments_by_link(model):
        size += 2 * (COMPLEX + REAL) * K * K * L
    return size
