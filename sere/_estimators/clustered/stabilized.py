"""SERE as the paper defines it: Algorithm 1 and the rate of Theorem 1."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from sere._estimators.clustered import far_field, fixed_point
from sere._estimators.clustered.fixed_point import FixedPoint
from sere._estimators.clustered.transmission import Transmissions, transmission
from sere._estimators.reception import Reception
from sere._model.scenario import FINE_TOLERANCE, Downlink, shannon_rate
from sere._numerics.threads import ordered_map
from sere._results import Sent
from sere._types import Vector

# No rate may be off by more than this share of the mean, and a residual can do this much to one.
_ALLOWED_SHARE, _BITS_PER_RESIDUAL = 1e-4, 10
_SINGLE_POWER_RANGE = 1e12
_USERS_AT_A_TIME = 512


def receive(link: Downlink, sent: Transmissions, threads: int) -> Reception:
    """Add up every subnetwork's transmission at the wanted users."""
    if grid := far_field.grid_for(link):
        other_w = link.noise_w + sent.intra_w
        return reception(
            link, sent, far_field.interference_w(link, grid, sent.station_w, other_w, threads)
        )
    return reception(link, sent, _interference_w(link, sent.station_w, threads))


def reception(link: Downlink, sent: Transmissions, inter: Vector) -> Reception:
    signal, intra = sent.signal_w[link.users], sent.intra_w[link.users]
    rate = shannon_rate(signal, link.noise_w + intra + inter)
    iterations, residual = (one.item(one.argmax()) for one in (sent.iterations, sent.residual))
    return Reception(
        rate, signal, intra, inter, int(iterations), residual, station_w=sent.station_w
    )


def _interference_w(link: Downlink, station_w: Vector, threads: int) -> Vector:
    """From every station of the other subnetworks."""
    users, stations, counts, _ = link.subnetworks
    powers = link.power_w[link.transmitters].tolist() or [1.0]
    dtype = link.dtype if max(powers) < _SINGLE_POWER_RANGE * min(powers) else np.float64
    shares, inter = station_w / max(powers), np.zeros(link.net.K)

    def add(part: tuple[int, int]) -> None:
        m, first = part
        some = users[m][first : first + _USERS_AT_A_TIME]
        inter[some] = link.gains.received(some, stations.all_but(m), shares, dtype)

    wanted = range(link.net.M) if link.subnetwork is None else [link.subnetwork]
    parts = ((m, first) for m in wanted for first in range(0, counts[m], _USERS_AT_A_TIME))
    list(ordered_map(add, parts, threads))
    return np.asarray(inter[link.users] * (max(powers) * link.gains.reference))


def solver(link: Downlink, iterations: int | None) -> Callable[[int], FixedPoint]:
    if iterations is None:
        return lambda m: fixed_point.solve(link, m)
    return lambda m: fixed_point.iterate(link, m, iterations)


def estimate(link: Downlink, iterations: int | None, threads: int) -> Reception:
    sent, left, solve = Transmissions.silent(link), link.transmitters, solver(link, iterations)
    if iterations is None and link.dtype is np.float32 and link.gains.recipe:
        left = sent.add_compiled(link, link.gains.recipe, threads)
        solve = partial(fixed_point.solve, link, in_double=True)
    if left:
        reference = link.gains.reference
        sent.add(link, lambda m: transmission(solve(m), link.power_w[m], reference), left, threads)
    got = receive(link, sent, threads)
    finer = refined(link, got.rate)
    return estimate(finer, iterations, threads) if finer else got


def refined(link: Downlink, rate: Vector) -> Downlink | None:
    """The link to go again with, if these rates are too low for its precision."""
    if link.dtype is np.float64 or link.tolerance <= (needed := _needed_tolerance(rate)):
        return None
    dtype = link.dtype if needed >= FINE_TOLERANCE else np.float64
    return replace(link, tolerance=FINE_TOLERANCE, dtype=dtype)


def _needed_tolerance(rate: Vector) -> float:
    """A rate feels SINR / (1 + SINR) of a relative error."""
    if not len(rate) or not (felt := 1 - 2 ** -rate.item(rate.argmax())):
        return 0.0 if len(rate) else np.inf
    return float(_ALLOWED_SHARE * rate.sum() / (len(rate) * felt * _BITS_PER_RESIDUAL))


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
