"""SERE with the finite-size correction: the rate averaged over three fluctuating quantities.

They are the user's own channel gain X, the power normalisation t and the inter-subnetwork
interference. `fluctuations` gives their moments; docs/correction.md has the derivation.
"""

import numpy as np

from sere._estimators.clustered import stabilized
from sere._estimators.clustered.averaging import averages
from sere._estimators.clustered.fixed_point import FixedPoint, solve_double
from sere._estimators.clustered.fluctuations import Cross, Fluctuations, fluctuations_of
from sere._estimators.clustered.transmission import Transmission, Transmissions, transmission
from sere._estimators.quadrature import gamma_nodes
from sere._estimators.reception import Reception
from sere._model.scenario import Scenario
from sere._numerics.threads import ordered_map, single_threaded_blas
from sere._types import Indices, Vector

_LEAST_ALPHA_T, _LEAST_SQUARE_ALPHA_T = 1e-4, 0.05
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


def _add_interference(
    scenario: Scenario,
    fluctuations: dict[int, Fluctuations],
    moved: dict[int, Vector],
    users: Indices,
    inter_w: Vector,
    moments: Vector,
    threads: int,
) -> None:
    """These users' mean interference; and its moments, in units of that mean plus the noise.

    `moved` has all stations' true watts, for the subnetworks whose statistics are at another α.
    """
    labels, reference = scenario.net.user_subnetwork[users], scenario.gains.reference

    def cross(m: int) -> Cross:
        stations = scenario.subnetworks.stations[m]
        return lambda some: scenario.gains.padded_block(some, stations, scenario.dtype)

    def sums_from(m: int) -> tuple[int, Indices, Vector]:
        places = (labels != m).nonzero()[0]
        return m, places, fluctuations[m].leakage_sums(cross(m), users[places])

    leaks = list(ordered_map(sums_from, fluctuations, threads))
    for m, places, sums in leaks:
        mean_w = scenario.power_w[m] * sums[:, 0]
        if m in moved:
            mean_w = scenario.gains.received(
                users[places], scenario.subnetworks.stations[m], moved[m], np.float64
            )
        inter_w[places] += reference * mean_w
    per_watt = reference / (scenario.noise_w + inter_w)

    def moments_from(leak: tuple[int, Indices, Vector]) -> tuple[Indices, tuple[Vector, ...]]:
        m, places, sums = leak
        scale = scenario.power_w[m] * per_watt[places]
        return places, fluctuations[m].interference(cross(m), users[places], sums, scale)

    for places, added in ordered_map(moments_from, leaks, threads):
        for moment, part in zip(moments, added, strict=True):
            moment[places] += part


@single_threaded_blas()
def estimate(scenario: Scenario, iterations: int | None, threads: int) -> Reception:
    reference, solve = scenario.gains.reference, stabilized.solver(scenario, iterations)
    points: dict[int, FixedPoint] = {}
    sent, moved = Transmissions.silent(scenario), {}

    def transmit(m: int) -> Transmission:
        point = solve(m)
        points[m] = _away_from_zero_alpha(point, m)
        if points[m] is not point:
            moved[m] = sent.station_w
        return transmission(point, scenario.power_w[m], reference)

    sent.add(scenario, transmit, scenario.transmitters, threads)
    fluctuations = {
        m: fluctuations_of(points[m]) for m in scenario.transmitters if points[m].mu.any()
    }
    inter_w, moments = np.zeros(len(scenario.users)), np.zeros((3, len(scenario.users)))
    step = max(1, MOST_PAIRS_HELD // max(1, len(fluctuations)))
    for part in (slice(first, first + step) for first in range(0, len(scenario.users), step)):
        _add_interference(
            scenario,
            fluctuations,
            moved,
            scenario.users[part],
            inter_w[part],
            moments[:, part],
            threads,
        )
    plain, floor_w = stabilized.reception(scenario, sent, inter_w), scenario.noise_w + inter_w
    if finer := stabilized.refined(scenario, plain.rate):
        return estimate(finer, iterations, threads)
    serving = [m for m in fluctuations if len(scenario.served(m))]
    served = zip(
        serving, ordered_map(lambda m: fluctuations[m].own(), serving, threads), strict=True
    )

    floors_w = scenario.noise_w + floor_w[:, None] * _interference_nodes(
        plain.inter_w / floor_w, *moments
    )
    rate, signal, intra = np.zeros((3, len(scenario.users)))
    correction = np.full(scenario.net.M, np.nan)
    for m, own in served:
        places, xi_squared = (
            scenario.served(m),
            scenario.power_w[m] * reference / points[m].mu.sum(),
        )
        point = points[m]
        if len(point.phi) == point.weights.sum():  # as α → 0 a square channel leaks nothing
            point = point._replace(alpha=scenario.regularizer(m))
        rate[places], mean_signal, mean_intra = averages(point, own, floors_w[places] / xi_squared)
        signal[places], intra[places] = xi_squared * mean_signal, xi_squared * mean_intra
        if rate[places].any():
            correction[m] = 1 - plain.rate[places].sum() / rate[places].sum()
    return plain._replace(
        rate=rate, signal_w=signal, intra_w=intra, correction=correction, plain_rate=plain.rate
    )
