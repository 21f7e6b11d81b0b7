"""SERE as the paper defines it: Algorithm 1 and the rate of Theorem 1."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sere._downlink.link import Downlink, shannon_rate
from sere._estimators import far_field, fixed_point
from sere._estimators.fixed_point import FixedPoint
from sere._estimators.solver_kernels import matvec
from sere._numerics.jit import kernel
from sere._numerics.threads import ordered_map
from sere._results import Sent
from sere._types import Vector

# What single precision leaves of an error in bit/s/Hz, which must stay under 1e-4 of the mean rate.
_SINGLE_ERROR, _FINE_ERROR, _ALLOWED_SHARE = 2e-4, 2e-5, 1e-4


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
    grid = far_field.grid_for(link)

    def reach(m: int) -> tuple[int, Transmission, Vector]:
        sent = transmit(m)
        if grid:
            return m, sent, np.zeros(0)
        shares = sent.station_w / link.power_w[m]  # in range for single precision
        leaked = np.zeros(len(link.users))
        for places, gains in link.cross_gains(m, padded=True):
            leaked[places] = matvec(gains, shares)
        return m, sent, leaked * (link.power_w[m] * link.gains.reference)

    signal, intra, inter = np.zeros((3, len(link.users)))
    station_w, iterations, residuals = np.zeros(len(link.net.antennas)), 0, [0.0]
    for m, sent, leaked in ordered_map(reach, link.transmitters, threads):
        if grid:
            station_w[link.subnetworks.stations[m]] = sent.station_w
        else:
            inter += leaked
        if len(served := link.served(m)):
            signal[served], intra[served] = sent.signal_w, sent.intra_w
        iterations = max(iterations, sent.iterations)
        residuals.append(sent.residual)
    if grid:
        inter = far_field.interference_w(link, grid, station_w, link.noise_w + intra, threads)
    rate = shannon_rate(signal, link.noise_w + intra + inter)
    return Reception(rate, signal, intra, inter, iterations, float(np.max(residuals)))


def solver(link: Downlink, iterations: int | None) -> Callable[[int], FixedPoint]:
    if iterations is None:
        return lambda m: fixed_point.solve(link, m)
    return lambda m: fixed_point.iterate(link, m, iterations)


def estimate(link: Downlink, iterations: int | None, threads: int) -> Reception:
    solve, reference = solver(link, iterations), link.gains.reference
    got = receive(link, lambda m: transmission(solve(m), link.power_w[m], reference), threads)
    if link.dtype is np.float32 and not _single_suffices(link, got.rate):
        return estimate(replace(link, dtype=np.float64), iterations, threads)
    return got


def _single_suffices(link: Downlink, rate: Vector) -> bool:
    error = _SINGLE_ERROR
    if link.is_faint:  # a rate feels SINR / (1 + SINR) of a relative error
        error = _FINE_ERROR * (1 - 2 ** -rate.max(initial=0))
    return bool(error * len(rate) <= _ALLOWED_SHARE * rate.sum())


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
