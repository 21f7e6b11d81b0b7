"""SERE with the finite-size correction: the rate averaged over three fluctuating quantities.

They are the user's own channel gain X, the power normalisation t and the inter-subnetwork
interference. `fluctuations` gives their moments; docs/correction.md has the derivation.
"""

import numpy as np

from sere._downlink.link import Downlink
from sere._estimators import stabilized
from sere._estimators.fixed_point import FixedPoint, solve_double
from sere._estimators.fluctuation_kernels import all_ratios
from sere._estimators.fluctuations import OwnStatistics, fluctuations_of
from sere._estimators.quadrature import GAMMA_NODES, NORMAL_NODES, gamma_nodes, normal_rule
from sere._estimators.stabilized import Reception
from sere._estimators.transmission import Transmission, Transmissions, transmission
from sere._numerics.threads import ordered_map, single_threaded_blas
from sere._types import Vector

_LEAST_ALPHA_T, _LEAST_SQUARE_ALPHA_T = 1e-4, 0.05


def _interference_nodes(mean: Vector, variance: Vector, squares: Vector, cubes: Vector) -> Vector:
    """A constant plus a gamma variable with this mean and variance, and the antennas' skew."""
    # Exponentials have the third cumulant 2 Σ (θ q)³; the extra variance widens each alike.
    varying = np.divide(squares**2, cubes, out=np.zeros(len(mean)), where=cubes > 1e-200)
    relative = np.divide(variance, varying**2, out=np.zeros(len(mean)), where=varying > 1e-100)
    return np.maximum(mean - varying, 0)[:, None] + varying[:, None] * gamma_nodes(relative)


def _average(point: FixedPoint, own: OwnStatistics, floor: Vector) -> tuple[Vector, Vector, Vector]:
    """Mean rate, signal and intra; `floor` is noise plus interference. Powers are over ξ̄²."""
    gamma_weights = normal_rule(GAMMA_NODES)[1]
    normal, normal_weights = normal_rule(NORMAL_NODES)
    x = gamma_nodes(own.x_relative_variance)

    # ln t: the part that follows the user's own X, and a normal rest.
    score = np.log(x)
    score -= (score @ gamma_weights)[:, None]
    score /= np.sqrt(score**2 @ gamma_weights + 1e-30)[:, None]
    explained = own.t_on_x * np.sqrt(own.x_relative_variance)
    rest = np.sqrt(np.maximum(own.log_t_variance - explained**2, 0))
    log_t = (explained[:, None] * score)[:, :, None] + rest[:, None, None] * normal
    boost = np.exp(-own.log_t_shift - log_t)

    leak, kept = (point.alpha * point.phi)[:, None], (point.phi * point.t_p)[:, None]
    gain = own.x_mean[:, None] * x
    total = (leak + gain) ** 2
    signal = (gain**2 / total)[:, :, None] * boost
    intra = (leak**2 * own.leakage[:, None] * gain / (np.maximum(kept, 1e-150) * total))[:, :, None]
    signal, intra = signal.reshape(len(x), -1), (intra * boost).reshape(len(x), -1)
    weights = np.outer(gamma_weights, normal_weights).ravel()
    sinr = all_ratios(signal, intra, floor)
    nats = np.log1p(sinr, out=sinr) @ np.outer(gamma_weights, weights).ravel()
    return nats / np.log(2), signal @ weights, intra @ weights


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


@single_threaded_blas()
def estimate(link: Downlink, iterations: int | None, threads: int) -> Reception:
    reference, solve = link.gains.reference, stabilized.solver(link, iterations)
    points: dict[int, FixedPoint] = {}

    def transmit(m: int) -> Transmission:
        point = solve(m)
        points[m] = _away_from_zero_alpha(point, m)
        return transmission(point, link.power_w[m], reference)

    sent = Transmissions.silent(link)
    sent.add(link, transmit, link.transmitters, threads)
    plain = stabilized.receive(link, sent, threads)
    sending = [m for m in link.transmitters if points[m].mu.any()]
    floor_w = link.noise_w + plain.inter_w  # each user's interference is measured in this unit

    def fluctuate(m: int) -> tuple[Vector, OwnStatistics | None]:
        fluctuations, moments = fluctuations_of(points[m]), np.zeros((3, len(link.users)))
        for places, gains in link.cross_gains(m, padded=True):
            scale = link.power_w[m] * reference / floor_w[places]
            moments[:, places] = fluctuations.interference(gains, scale)
        return moments, fluctuations.own() if len(link.served(m)) else None

    moments, served = np.zeros((3, len(link.users))), {}
    for m, (added, own) in zip(sending, ordered_map(fluctuate, sending, threads), strict=True):
        moments += added
        if own is not None:
            served[m] = own

    floors_w = link.noise_w + floor_w[:, None] * _interference_nodes(
        plain.inter_w / floor_w, *moments
    )
    rate, signal, intra = np.zeros((3, len(link.users)))
    correction = np.full(link.net.M, np.nan)
    for m, own in served.items():
        places, xi_squared = link.served(m), link.power_w[m] * reference / points[m].mu.sum()
        point = points[m]
        if len(point.phi) == point.weights.sum():  # as α → 0 a square channel leaks nothing
            point = point._replace(alpha=link.regularizer(m))
        rate[places], mean_signal, mean_intra = _average(point, own, floors_w[places] / xi_squared)
        signal[places], intra[places] = xi_squared * mean_signal, xi_squared * mean_intra
        if rate[places].any():
            correction[m] = 1 - plain.rate[places].sum() / rate[places].sum()
    return plain._replace(rate=rate, signal_w=signal, intra_w=intra, correction=correction)
