"""SERE as the paper defines it: Algorithm 1 and the rate of Theorem 1."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from sere._estimators.clustered import far_field, fixed_point
from sere._estimators.clustered.fixed_point import FixedPoint
from sere._estimators.clustered.transmission import Transmissions, transmission
from sere._estimators.reception import Reception
from sere._model.scenario import FINE_TOLERANCE, Scenario, shannon_rate
from sere._numerics.threads import ordered_map
from sere._results import Sent
from sere._types import Vector

# No rate may be off by more than this share of the mean, and a residual can do this much to one.
_ALLOWED_SHARE, _BITS_PER_RESIDUAL = 1e-4, 10
_SINGLE_POWER_RANGE = 1e12
_USERS_AT_A_TIME = 512


def receive(scenario: Scenario, sent: Transmissions, threads: int) -> Reception:
    """Add up every subnetwork's transmission at the wanted users."""
    if grid := far_field.grid_for(scenario):
        other_w = scenario.noise_w + sent.intra_w
        return reception(
            scenario,
            sent,
            far_field.interference_w(scenario, grid, sent.station_w, other_w, threads),
        )
    return reception(scenario, sent, _interference_w(scenario, sent.station_w, threads))


def reception(scenario: Scenario, sent: Transmissions, inter: Vector) -> Reception:
    signal, intra = sent.signal_w[scenario.users], sent.intra_w[scenario.users]
    rate = shannon_rate(signal, scenario.noise_w + intra + inter)
    iterations, residual = (one.item(one.argmax()) for one in (sent.iterations, sent.residual))
    return Reception(
        rate, signal, intra, inter, int(iterations), residual, station_w=sent.station_w
    )


def _interference_w(scenario: Scenario, station_w: Vector, threads: int) -> Vector:
    """From every station of the other subnetworks."""
    users, stations, counts, _ = scenario.subnetworks
    powers = scenario.power_w[scenario.transmitters].tolist() or [1.0]
    dtype = scenario.dtype if max(powers) < _SINGLE_POWER_RANGE * min(powers) else np.float64
    shares, inter = station_w / max(powers), np.zeros(scenario.net.K)

    def add(part: tuple[int, int]) -> None:
        m, first = part
        some = users[m][first : first + _USERS_AT_A_TIME]
        inter[some] = scenario.gains.received(some, stations.all_but(m), shares, dtype)

    wanted = range(scenario.net.M) if scenario.subnetwork is None else [scenario.subnetwork]
    parts = ((m, first) for m in wanted for first in range(0, counts[m], _USERS_AT_A_TIME))
    list(ordered_map(add, parts, threads))
    return np.asarray(inter[scenario.users] * (max(powers) * scenario.gains.reference))


def solver(scenario: Scenario, iterations: int | None) -> Callable[[int], FixedPoint]:
    if iterations is None:
        return lambda m: fixed_point.solve(scenario, m)
    return lambda m: fixed_point.iterate(scenario, m, iterations)


def estimate(scenario: Scenario, iterations: int | None, threads: int) -> Reception:
    sent, left, solve = (
        Transmissions.silent(scenario),
        scenario.transmitters,
        solver(scenario, iterations),
    )
    if iterations is None and scenario.dtype is np.float32 and scenario.gains.recipe:
        left = sent.add_compiled(scenario, scenario.gains.recipe, threads)
        solve = partial(fixed_point.solve_in_double, scenario)
    if left:
        reference = scenario.gains.reference
        sent.add(
            scenario,
            lambda m: transmission(solve(m), scenario.power_w[m], reference),
            left,
            threads,
        )
    got = receive(scenario, sent, threads)
    finer = refined(scenario, got.rate)
    return estimate(finer, iterations, threads) if finer else got


def refined(scenario: Scenario, rate: Vector) -> Scenario | None:
    """The link to go again with, if these rates are too low for its precision."""
    if scenario.dtype is np.float64 or scenario.tolerance <= (needed := _needed_tolerance(rate)):
        return None
    dtype = scenario.dtype if needed >= FINE_TOLERANCE else np.float64
    return replace(scenario, tolerance=FINE_TOLERANCE, dtype=dtype)


def _needed_tolerance(rate: Vector) -> float:
    """A rate feels SINR / (1 + SINR) of a relative error."""
    if not len(rate) or not (felt := 1 - 2 ** -rate.item(rate.argmax())):
        return 0.0 if len(rate) else np.inf
    return float(_ALLOWED_SHARE * rate.sum() / (len(rate) * felt * _BITS_PER_RESIDUAL))


def sent(scenario: Scenario, iterations: int | None) -> Sent:
    """Each stream's and each station's share of its subnetwork's power, in the limit."""
    scenario = replace(scenario, dtype=np.float64)
    users, stations, solve = (
        np.zeros(scenario.net.K),
        np.zeros(len(scenario.net.antennas)),
        solver(scenario, iterations),
    )
    for m in scenario.transmitters:
        point = solve(m)
        if total := point.mu.sum():
            norms = point.phi**2 * np.maximum(point.t_p - point.alpha * point.t_mu, 0)
            users[scenario.subnetworks.users[m]] = scenario.power_w[m] * norms / (norms.sum() or 1)
            stations[scenario.subnetworks.stations[m]] = scenario.power_w[m] * point.mu / total
    return scenario.sent(users[scenario.users], stations)
