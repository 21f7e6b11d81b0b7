"""SERE with the finite-size correction: the rate averaged over three fluctuating quantities.

They are the user's own channel gain X, the power normalisation t and the inter-subnetwork
interference. `fluctuations` gives their moments; docs/correction.md has the derivation.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sere._estimators.clustered import far_field, stabilized
from sere._estimators.clustered.averaging import averages
from sere._estimators.clustered.fixed_point import FixedPoint, solve_double
from sere._estimators.clustered.fluctuations import Cross, Fluctuations, fluctuations_of
from sere._estimators.clustered.transmission import Transmission, Transmissions, transmission
from sere._estimators.quadrature import gamma_nodes
from sere._estimators.result import EstimateResult
from sere._model.request import RateRequest
from sere._numerics.threads import ordered_map, single_threaded_blas
from sere._types import Indices, Vector

_LEAST_ALPHA_T, _LEAST_SQUARE_ALPHA_T = 1e-4, 0.05
_STEADY_VARIANCE = 1e-6  # a far subnetwork that can add no more than this to a relative variance
MOST_PAIRS_HELD = 2**21  # of a user and a subnetwork


def _interference_nodes(mean: Vector, variance: Vector, squares: Vector, cubes: Vector) -> Vector:
    """A constant plus a gamma variable with this mean and variance, and the antennas' skew."""
    # Exponentials have the third cumulant 2 Σ (θ q)³; the extra variance widens each alike.
    varying = np.divide(squares**2, cubes, out=np.zeros(len(mean)), where=cubes > 1e-200)
    relative = np.divide(variance, varying**2, out=np.zeros(len(mean)), where=varying > 1e-100)
    return np.maximum(mean - varying, 0)[:, None] + varying[:, None] * gamma_nodes(relative)


def _away_from_zero_alpha(point: FixedPoint, m: int) -> FixedPoint:
    """With K ≥ N the true rates settle as α → 0, so the statistics are taken at a larger α.

    For K > N the derivatives by α would cancel. For K = N the limit t̄ grows as 1/√α without end,
    although a real square channel has a smallest singular value.
    """
    excess = len(point.phi) - point.weights.sum()
    floor, power = (_LEAST_SQUARE_ALPHA_T, 2) if excess == 0 else (_LEAST_ALPHA_T, 1)
    alpha_t = point.alpha * point.mu.sum()
    if excess < 0 or not 0 < alpha_t < floor or point.weights @ point.p > 0.5:  # last: low SNR
        return point
    alpha = point.alpha * (floor / alpha_t) ** power
    return solve_double(point.padded_gains, point.weights, alpha, m)


class _Leak(NamedTuple):
    """From one subnetwork to some users of others."""

    m: int
    places: Indices
    sums: Vector


def _cross(request: RateRequest, m: int) -> Cross:
    stations = request.subnetworks.stations[m]
    return lambda some: request.gains.padded_block(some, stations, request.dtype)


def _leaks(
    request: RateRequest,
    fluctuations: dict[int, Fluctuations],
    users: Indices,
    floor_w: Vector | None,
    threads: int,
) -> list[_Leak]:
    """Given the users' noise and interference, those too weak to fluctuate are left out."""
    labels = request.net.user_subnetwork[users]

    def leak(m: int) -> _Leak:
        matters = labels != m
        if floor_w is not None:
            share = far_field.most_received_w(request, m, users) / floor_w
            matters &= share**2 * fluctuations[m].concentration > _STEADY_VARIANCE
        places = matters.nonzero()[0]
        return _Leak(m, places, fluctuations[m].leakage_sums(_cross(request, m), users[places]))

    return list(ordered_map(leak, fluctuations, threads))


def _mean_w(
    request: RateRequest, leaks: list[_Leak], users: Indices, moved: dict[int, Vector]
) -> Vector:
    """`moved` has all stations' true watts, for subnetworks whose statistics are at another α."""
    inter_w = np.zeros(len(users))
    for m, places, sums in leaks:
        mean_w = request.power_w[m] * sums[:, 0]
        if m in moved:
            stations = request.subnetworks.stations[m]
            mean_w = request.gains.received(users[places], stations, moved[m], np.float64)
        inter_w[places] += request.gains.reference * mean_w
    return inter_w


def _moments(
    request: RateRequest,
    fluctuations: dict[int, Fluctuations],
    leaks: list[_Leak],
    users: Indices,
    floor_w: Vector,
    threads: int,
) -> Vector:
    """Of these users' interference, in units of its mean plus the noise."""
    per_watt, moments = request.gains.reference / floor_w, np.zeros((3, len(users)))

    def of(leak: _Leak) -> tuple[Vector, ...]:
        m, places, sums = leak
        scale = request.power_w[m] * per_watt[places]
        return fluctuations[m].interference(_cross(request, m), users[places], sums, scale)

    for leak, added in zip(leaks, ordered_map(of, leaks, threads), strict=True):
        for moment, part in zip(moments, added, strict=True):
            moment[leak.places] += part
    return moments


@single_threaded_blas()
def estimate(request: RateRequest, iterations: int | None, threads: int) -> EstimateResult:
    reference, solve = request.gains.reference, stabilized.solver(request, iterations)
    points: dict[int, FixedPoint] = {}
    sent, moved = Transmissions.silent(request), {}

    def transmit(m: int) -> Transmission:
        point = solve(m)
        points[m] = _away_from_zero_alpha(point, m)
        if points[m] is not point:
            moved[m] = sent.station_w
        return transmission(point, request.power_w[m], reference)

    sent.add(request, transmit, request.transmitters, threads)
    if request.dtype is not np.float64 and any(map(stabilized.is_nearly_matched, points.values())):
        return estimate(replace(request, dtype=np.float64), iterations, threads)
    fluctuations = {
        m: fluctuations_of(points[m]) for m in request.transmitters if points[m].mu.any()
    }
    inter_w, moments = np.zeros(len(request.users)), np.zeros((3, len(request.users)))
    if has_far_field := far_field.grid_for(request) is not None:
        inter_w = stabilized.receive(request, sent, threads).inter_w
    step, count = max(1, MOST_PAIRS_HELD // max(1, len(fluctuations))), len(request.users)
    for first in range(0, max(count, 1), step):
        users = request.users[part := slice(first, first + step)]
        known_w = request.noise_w + inter_w[part] if has_far_field else None
        leaks = _leaks(request, fluctuations, users, known_w, threads)
        if not has_far_field:
            inter_w[part] = _mean_w(request, leaks, users, moved)
        if part.stop >= count:  # all means are known, and the costly moments may be spared
            plain = stabilized.result_of(request, sent, inter_w)
            if finer := stabilized.refined(request, plain.rate):
                return estimate(finer, iterations, threads)
        floor_w = request.noise_w + inter_w
        moments[:, part] = _moments(request, fluctuations, leaks, users, floor_w[part], threads)
    serving = [m for m in fluctuations if len(request.served(m))]
    served = zip(
        serving, ordered_map(lambda m: fluctuations[m].own(), serving, threads), strict=True
    )

    floors_w = request.noise_w + floor_w[:, None] * _interference_nodes(
        plain.inter_w / floor_w, *moments
    )
    rate, signal, intra = np.zeros((3, len(request.users)))
    correction = np.full(request.net.M, np.nan)
    for m, own in served:
        places = request.served(m)
        xi_squared = request.power_w[m] * reference / points[m].mu.sum()
        point = points[m]
        if len(point.phi) == point.weights.sum():  # as α → 0 a square channel leaks nothing
            point = point._replace(alpha=request.regularizer(m))
        rate[places], mean_signal, mean_intra = averages(point, own, floors_w[places] / xi_squared)
        signal[places], intra[places] = xi_squared * mean_signal, xi_squared * mean_intra
        if rate[places].any():
            correction[m] = 1 - plain.rate[places].sum() / rate[places].sum()
    return plain._replace(rate=rate, signal_w=signal, intra_w=intra, correction=correction)
