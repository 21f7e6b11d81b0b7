"""What each station is worth to each subnetwork, by the adjoint method.

A station with w antennas enters the equations of `fixed_point` through three sums alone: T p, T μ
and Σ μ. So the derivative by w exists for a foreign station too, at w = 0, and two linear solves
give it for all stations at once. A name `by_x` is the objective's derivative by x.
"""

import numpy as np

from sere._partition.rated import Partition
from sere._types import Vector


def station_slopes(partition: Partition) -> Vector:
    """By (subnetwork, station): the value's derivative by the station's antennas there.

    It is -∞ where a subnetwork has no users.
    """
    problem, signal, floor = partition.problem, partition.signal, partition.floor()
    by_rate = np.where(signal > 0, problem.utilities(partition.rate())[1], 0)
    by_signal = by_rate / (np.log(2) * (floor + signal))
    by_floor = -by_signal * signal / floor
    by_watt = problem.gains @ by_floor
    slopes = np.zeros((problem.M, len(problem.antennas)))
    for m, (users, stations, point) in enumerate(partition.subnetworks):
        if point is None or not (total := point.mu.sum()):
            slopes[m] = 0 if len(users) else -np.inf
            continue
        gains, alpha, phi, t_mu = problem.gains[:, users], point.alpha, point.phi, point.t_mu
        lam, by_own, by_intra = phi**2 * (1 + t_mu), by_signal[users], by_floor[users]
        # Through the second moments. Other subnetworks' users hear μ, and Σ μ scales all powers.
        by_scale = by_own @ signal[users] + by_floor @ partition.interference[m]
        by_mu = (by_watt - gains @ by_intra - by_scale) / total
        by_t_mu = by_intra * (alpha * phi) ** 2 / total
        adjoint, by_lam = point.linear_solve(by_mu[stations] + by_t_mu @ point.gains)
        by_t_mu += phi**2 * by_lam
        # Through the first moments.
        by_phi = 2 * alpha * phi * (by_intra * alpha * t_mu - by_own * point.t_p) / total
        by_phi += 2 * by_lam * lam / phi
        through_mu = 2 * adjoint * point.mu / (point.weights**2 * point.p**3)
        by_t_p = phi**2 * (
            point.linear_solve(through_mu - phi**2 * by_phi @ point.gains)[1] - by_phi
        )
        load, t_lam, via_t_mu, via_t_p = (gains @ np.stack([phi, lam, by_t_mu, by_t_p], axis=1)).T
        p = 1 / (1 + load)
        slopes[m] = p * via_t_p + p**2 * t_lam * (by_mu + via_t_mu)
    return slopes
