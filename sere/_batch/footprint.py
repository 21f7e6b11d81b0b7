"""The most bytes that a method holds at once, from the shapes of its arrays.

Each term names the arrays that it counts. `make bench-memory` compares the sums with real workers.
"""

import numpy as np

from sere._batch.sizes import Serving, Subnetworks, Work
from sere._estimators.clustered.corrected import MOST_PAIRS_HELD
from sere._estimators.general.laws import STRATA
from sere._estimators.general.rates import MOST_KEPT
from sere._model import solution_cache
from sere._model.model import Model
from sere._monte_carlo import long_term
from sere._monte_carlo.general import sampler
from sere._monte_carlo.sampling import MOST_VALUES_HELD
from sere._numerics.lanes import WIDTH
from sere._optimization.objective import MOST_CACHED_GAINS
from sere._own import OwnFunction
from sere._propagation.correlation import ENTRIES_AT_ONCE

_REAL, _COMPLEX = 8, 16
_CORRECTED = "sere_corrected"


def of_network(work: Work) -> tuple[float, float]:
    """What a network holds, and what making it takes besides."""
    K, L = float(work.whole.users), float(work.whole.stations)
    held, making = 200 * (K + L), work.is_spectral * 4 * _REAL * K * L
    if work.shares_shadowing:  # the users' mixing matrix and its eigenvectors; two sets of draws
        held += _REAL * (K * K + 2 * K * L)
        making = max(making, _REAL * (5 * K * K + 2 * K * L))
    return held, making


def of_the_papers(work: Work, parts: Subnetworks, model: Model) -> float:
    (K, L, _), (k, l, n) = work.whole, parts.each  # noqa: E741
    M, all_gains = np.size(k) * parts.repeats, np.sum(k * l) * parts.repeats
    peak = _REAL * k * l  # a subnetwork's gains, which may have to be in double precision
    if _CORRECTED in work.methods:
        peak = peak + _REAL * (all_gains + np.sum(k * k) * parts.repeats + 2 * k * l + 4 * k * k)
        peak = peak + 40 * min(M * float(K), MOST_PAIRS_HELD)
    if work.optimizes:
        peak = np.maximum(
            peak, _REAL * (all_gains + 4 * k * l + min(float(K * L), MOST_CACHED_GAINS))
        )
    if work.simulates:
        others = K - k if work.rates_all_users else np.minimum(np.max(k), K - k)
        # The amplitudes, as blocks and as tiles, and a sample's products. In single precision a
        # sample may fall back to double, and where k is near n to a QR factorisation.
        tiled = 12 * ((k + others) * n + 3 * k * others + 2 * k * k) + 4 * k * l
        tiled = tiled + np.maximum(5 * _REAL * k * k, (_REAL * k + 12 * others) * l)
        factored = _COMPLEX * (3 * (k + others) * (n + k) + 4 * (k + n) * np.minimum(k, n))
        means = 6 * _REAL * min(work.samples * work.settings * float(K), MOST_VALUES_HELD)
        peak = np.maximum(peak, (k < n) * tiled + (k >= 0.9 * n) * factored + means)
    return float(np.max(peak))


def of_the_general(work: Work, serving: Serving, model: Model) -> float:
    K, L, N = float(work.whole.users), float(work.whole.stations), work.correlated_antennas
    stations = np.sum(serving.transmitters.stations) * serving.repeats
    suppressed = np.sum(serving.transmitters.users) * serving.repeats
    # Gains, amplitudes, errors and serving; each transmitter's users, and its Z.
    held = 28 * K * L + 24 * serving.links + _REAL * (suppressed + stations * (N * N + 1))
    making = 5 * _REAL * K * L + _REAL * (3 * suppressed + 2 * stations * N * N)
    if N > 1:
        held += (_COMPLEX + _REAL) * K * L * N * N
        making += 6 * _COMPLEX * min(K * L * N * N, max(ENTRIES_AT_ONCE, K * N * N))
    peaks = [float(making)]
    if work.estimators:
        peaks.append(_estimate(work, serving, model))
    if work.simulates:
        peaks.append(_simulation(work, serving, model) + (N > 1) * making)
    if model.tries_other_combiners:  # the first plan and its moments wait for the second's
        held, peaks = 2 * held, [1.5 * peak for peak in peaks]
    return float(held + _kept_solutions(work, serving, model) + max(peaks))


def _moments(K: float, serving: Serving) -> float:
    """One `BeamMoments`."""
    return serving.beams * (_REAL * K + _COMPLEX * serving.copilots) + _REAL * serving.links


def _found(work: Work, serving: Serving, model: Model) -> float:
    """An estimator's moments, plain and corrected, and what the ergodic rate needs of them."""
    K, N = float(work.whole.users), work.correlated_antennas
    if _CORRECTED not in work.methods:
        return _moments(K, serving)
    found = 2 * _moments(K, serving)
    if model.bound == "hardening":
        return found
    if not model.is_central_downlink:
        return found + serving.beams * (3 * 4 * STRATA + (_REAL + 1) * K)
    components = np.sum(serving.transmitters.stations) * serving.repeats * N * N
    limits = 2 * _REAL * min(components * K, MOST_KEPT) + _COMPLEX * K * K
    return float(found + limits + 4 * _REAL * serving.links * N * N)


def _kept_solutions(work: Work, serving: Serving, model: Model) -> float:
    """What `SolutionCache` holds of a network's earlier estimates."""
    earlier = work.settings * work.estimators
    room = solution_cache.MOST_VALUES // max(float(work.whole.users) * serving.links, 1)
    return min(earlier, room) * _found(work, serving, model)


def _control(work: Work, serving: Serving, model: Model) -> float:
    """The streams' moments under two controls, and finding the powers."""
    K, L = float(work.whole.users), float(work.whole.stations)
    size = _REAL * (7 * K * K + 4 * K * L)
    if model.optimizes:
        size += 4 * _REAL * K * K + model.is_local_downlink * _moments(K, serving)
    if work.needs_moments_by_link(model):
        size += 2 * (_COMPLEX + _REAL) * K * K * L
    return size


def _estimate(work: Work, serving: Serving, model: Model) -> float:
    (K, L, _), N = map(float, work.whole), work.correlated_antennas
    users, streams = serving.transmitters.users, serving.streams
    width = serving.transmitters.stations * N * N
    # The largest transmitter's channels, its responses, and its linearised equations.
    number = _REAL if N == 1 else _COMPLEX
    solving = number * (width * (3 * K + 3 * users + 5 * streams) + K * (users + 3 * streams))
    pairs = serving.pairs if N > 1 else np.minimum(serving.pairs, np.maximum(8 * users, width))
    solving += _REAL * (2 * pairs * width + 3 * np.minimum(pairs, width) ** 2)
    solving += 3 * number * users * serving.copilots
    rating = _control(work, serving, model)
    if model.bound != "hardening" and _CORRECTED in work.methods:  # the beams' weighted means
        rating += _COMPLEX * serving.beams * serving.copilots + 3 * _REAL * K * (K + L)
    return float(_found(work, serving, model) + np.max(solving, initial=0) + rating)


def _simulation(work: Work, serving: Serving, model: Model) -> float:
    (K, L, A), N, B = map(float, work.whole), work.correlated_antennas, serving.beams
    users, antennas = serving.transmitters.users, serving.transmitters.antennas
    if N > 1:
        A, antennas = L * N, serving.transmitters.stations * N
    # A sample's channels and estimates in both precisions, and the factors that make them.
    size = 3 * _COMPLEX * K * (A + L * N * N)
    size += (
        float(np.sum(antennas)) * serving.repeats * (3 * _COMPLEX * N + 3 * _REAL)
    )  # the whitening
    solving = antennas * (K + 2 * users + 2 * serving.streams) + 2 * K * serving.streams
    size += _COMPLEX * float(np.max(solving + 2 * np.minimum(antennas, users) ** 2, initial=0))
    size += 3 * _COMPLEX * (B * K + serving.links * A / L)  # what users hear; the directions
    if isinstance(model.precoder, OwnFunction):
        size += 6 * _COMPLEX * K * A
    if model.averages_samples:
        return float(size + 4 * _REAL * K * K)
    if K * max(A, B) <= sampler.MOST_SIMD_CHANNELS:  # a block of samples side by side
        heard = 0 if model.bound == "hardening" else 2 * B  # that bound keeps only their sums
        size += WIDTH * _COMPLEX * K * (3 * A + heard)
    # The sums of each group of samples, those of the latest block, and the moments made of them.
    groups = long_term.count_of_groups(model, work.samples, int(K * B + serving.links))
    in_a_block = min(groups, WIDTH * groups // work.samples + 2)
    sums = _moments(K, serving) + _REAL * B * serving.copilots
    size += sums * (groups + min(2 * in_a_block, groups) + 9)
    return float(size + _control(work, serving, model))
