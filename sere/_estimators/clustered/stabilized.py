"""SERE as the paper defines it: Algorithm 1 and the rate of Theorem 1."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from sere._estimators.clustered import far_field, fixed_point
from sere._estimators.clustered.fixed_point import FixedPoint
from sere._estimators.clustered.transmission import Transmissions, transmission
from sere._estimators.result import EstimateResult
from sere._model.precision import FINE_TOLERANCE
from sere._model.request import RateRequest, shannon_rate
from sere._numerics.threads import ordered_map
from sere._types import Vector

# No rate may be off by more than this share of the mean, and a residual can do this much to one.
_ALLOWED_SHARE, _BITS_PER_RESIDUAL = 1e-4, 10
_SINGLE_POWER_RANGE = 1e12
_USERS_AT_A_TIME = 512
_NEARLY_MATCHED = 0.8


def receive(request: RateRequest, sent: Transmissions, threads: int) -> EstimateResult:
    """Add up every subnetwork's transmission at the wanted users."""
    if grid := far_field.grid_for(request):
        other_w = request.noise_w + sent.intra_w
        return result_of(
            request,
            sent,
            far_field.interference_w(request, grid, sent.station_w, other_w, threads),
        )
    return result_of(request, sent, _interference_w(request, sent.station_w, threads))


def result_of(request: RateRequest, sent: Transmissions, inter: Vector) -> EstimateResult:
    signal, intra = sent.signal_w[request.users], sent.intra_w[request.users]
    rate = shannon_rate(signal, request.noise_w + intra + inter)
    iterations, residual = (one.item(one.argmax()) for one in (sent.iterations, sent.residual))
    watts = request.sent_by_subnetworks((sent.user_w[request.users], sent.station_w))
    return EstimateResult(rate, signal, intra, inter, int(iterations), residual, watts)


def _interference_w(request: RateRequest, station_w: Vector, threads: int) -> Vector:
    """From every station of the other subnetworks."""
    users, stations, counts, _ = request.subnetworks
    powers = request.power_w[request.transmitters].tolist() or [1.0]
    dtype = request.dtype if max(powers) < _SINGLE_POWER_RANGE * min(powers) else np.float64
    shares, inter = station_w / max(powers), np.zeros(request.net.K)

    def add(part: tuple[int, int]) -> None:
        m, first = part
        some = users[m][first : first + _USERS_AT_A_TIME]
        inter[some] = request.gains.received(some, stations.all_but(m), shares, dtype)

    wanted = range(request.net.M) if request.subnetwork is None else [request.subnetwork]
    parts = ((m, first) for m in wanted for first in range(0, counts[m], _USERS_AT_A_TIME))
    list(ordered_map(add, parts, threads))
    return np.asarray(inter[request.users] * (max(powers) * request.gains.reference))


def solver(request: RateRequest, iterations: int | None) -> Callable[[int], FixedPoint]:
    if iterations is None:
        return lambda m: fixed_point.solve(request, m)
    return lambda m: fixed_point.iterate(request, m, iterations)


def estimate(request: RateRequest, iterations: int | None, threads: int) -> EstimateResult:
    sent = Transmissions.silent(request)
    left = request.transmitters
    solve = solver(request, iterations)
    if iterations is None and request.dtype is np.float32 and request.gains.recipe:
        left = sent.add_compiled(request, request.gains.recipe, threads)
        solve = partial(fixed_point.solve_in_double, request)
    if left:
        reference = request.gains.reference
        sent.add(
            request,
            lambda m: transmission(solve(m), request.power_w[m], reference),
            left,
            threads,
        )
    got = receive(request, sent, threads)
    finer = refined(request, got.rate)
    return estimate(finer, iterations, threads) if finer else got


def refined(request: RateRequest, rate: Vector) -> RateRequest | None:
    """A more precise request to solve again with, if these rates are too low for this one."""
    if request.dtype is np.float64 or request.tolerance <= (needed := _needed_tolerance(rate)):
        return None
    dtype = request.dtype if needed >= FINE_TOLERANCE else np.float64
    return replace(request, tolerance=FINE_TOLERANCE, dtype=dtype)


def _needed_tolerance(rate: Vector) -> float:
    """A rate feels SINR / (1 + SINR) of a relative error."""
    if not len(rate) or not (felt := 1 - 2 ** -rate.item(rate.argmax())):
        return 0.0 if len(rate) else np.inf
    return float(_ALLOWED_SHARE * rate.sum() / (len(rate) * felt * _BITS_PER_RESIDUAL))


def is_nearly_matched(point: FixedPoint) -> bool:
    """So large an α suppresses little. The correction's 1 - α φ then needs double precision."""
    return bool(point.alpha * point.phi.sum() > _NEARLY_MATCHED * len(point.phi))
