"""SERE as the paper defines it: Algorithm 1 and the rate of Theorem 1."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sere._downlink.link import Downlink, shannon_rate
from sere._estimators import fixed_point
from sere._estimators.fixed_point import FixedPoint
from sere._estimators.solver_kernels import matvec
from sere._numerics.jit import kernel
from sere._numerics.threads import ordered_map
from sere._results import Sent
from sere._types import Vector

# Single precision leaves up to 2e-4 bit/s/Hz, which must stay under 1e-4 of the mean rate.
_LEAST_SINGLE_RATE = 2.0


class Transmission(NamedTuple):
    """What one subnetwork sends: powers at its own users, and from each of its stations."""

    signal_w: Vector
    intra_w: Vector
    station_w: Vector
    iterations: int
    residual: float


class Reception(NamedTuple):
    """What the wanted users receive."""

    rate: Vector
    signal_w: Vector
    intra_w: Vector
    inter_w: Vector
    iterations: int
    residual: float
    correction: Vector | None = None
    sent: Sent | None = None


def transmission(point: FixedPoint, power_w: float, reference: float) -> Transmission:
    powers = _powers(point.alpha, point.phi, point.mu, point.t_p, point.t_mu, power_w, reference)
    return Transmission(*powers, point.iterations, point.residual)


@kernel
def _powers(
    alpha: float,
    phi: Vector,
    mu: Vector,
    t_p: Vector,
    t_mu: Vector,
    power_w: float,
    reference: float,
) -> tuple[Vector, Vector, Vector]:
    """The paper's ξ̄² D̄ and ξ̄² Ī, in forms that subtract nothing, and each station's power."""
    total = mu.sum()
    share = power_w / total if total > 0 else 0.0  # with all gains zero nothing is sent
    xi_squared = share * reference
    signal = xi_squared * (phi * t_p) ** 2
    intra = xi_squared * (alpha * phi) ** 2 * t_mu
    return signal, intra, share * mu


def receive(link: Downlink, transmit: Callable[[int], Transmission], threads: int) -> Reception:
    """Add up every subnetwork's transmission at the wanted users."""

    def reach(m: int) -> tuple[int, Transmission, Vector]:
        sent, leaked = transmit(m), np.zeros(len(link.users))
        shares = sent.station_w / link.power_w[m]  # in range for single precision
        for places, gains in link.cross_gains(m, padded=True):
            leaked[places] = matvec(gains, shares)
        return m, sent, leaked * (link.power_w[m] * link.gains.reference)

    signal, intra, inter = np.zeros((3, len(link.users)))
    iterations, residuals = 0, [0.0]
    for m, sent, leaked in ordered_map(reach, link.transmitters, threads):
        inter += leaked
        if len(served := link.served(m)):
            signal[served], intra[served] = sent.signal_w, sent.intra_w
        iterations = max(iterations, sent.iterations)
        residuals.append(sent.residual)
    rate = shannon_rate(signal, link.noise_w + intra + inter)
    return Reception(rate, signal, intra, inter, iterations, float(np.max(residuals)))


def solver(link: Downlink, iterations: int | None) -> Callable[[int], FixedPoint]:
    if iterations is None:
        return lambda m: fixed_point.solve(link, m)
    return lambda m: fixed_point.iterate(link, m, iterations)


def estimate(link: Downlink, iterations: int | None, threads: int) -> Reception:
    solve, reference = solver(link, iterations), link.gains.reference
    got = receive(link, lambda m: transmission(solve(m), link.power_w[m], reference), threads)
    if link.dtype is np.float32 and got.rate.sum() < _LEAST_SINGLE_RATE * len(got.rate):
        return estimate(replace(link, dtype=np.float64), iterations, threads)
    return got


def sent(link: Downlink, iterations: int | None) -> Sent:
    """Each stream's and each station's share of its subnetwork's power, in the limit."""
    link = replace(link, dtype=np.float64)
    users, stations, solve = (
        np.zeros(link.net.K),
        np.zeros(len(link.net.antennas)),
        solver(link, iterations),
    )
    for m in link.transmitters:
        point = solve(m)
        if total := point.mu.sum():
            norms = point.phi**2 * np.maximum(point.t_p - point.alpha * point.t_mu, 0)
            users[link.subnetworks.users[m]] = link.power_w[m] * norms / (norms.sum() or 1)
            stations[link.subnetworks.stations[m]] = link.power_w[m] * point.mu / total
    return link.sent(users[link.users], stations)
