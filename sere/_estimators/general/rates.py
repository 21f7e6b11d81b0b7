"""The general model's estimates, from its transmitters' limits."""

from collections.abc import Iterable, Iterator
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from sere._estimators.general import (
    ergodic_by_beam,
    exact,
    matched,
    matched_sums,
    matrix,
    scalar,
    small_stations,
)
from sere._estimators.general.ergodic_central import ergodic_rates
from sere._estimators.general.laws import BeamLaws
from sere._estimators.general.limit import Limit
from sere._estimators.general.own_gain import OwnGain
from sere._estimators.result import EstimateResult
from sere._model.beams import BeamMoments
from sere._model.precision import general_tolerance
from sere._model.precoders import Transmitter
from sere._model.request import RateRequest
from sere._model.system import MAX_ENTRIES, PowerControl, Received, SystemModel
from sere._model.turns import with_best_combiners
from sere._numerics.arrays import ratio
from sere._numerics.threads import ordered_map
from sere._types import Vector

MOST_KEPT = 2**22  # users times all transmitters' components


class BeamSolution(NamedTuple):
    """The beams' moments, with the most passes and the largest residual of any transmitter."""

    best: BeamMoments
    uncorrected: BeamMoments | None
    """Where `best` has a correction."""
    passes: int = 0
    residual: float = 0.0
    is_exact: bool = False
    parts: list[tuple[Limit, OwnGain]] | None = None
    """Each transmitter's, if they were asked for and are small enough to keep."""
    laws: BeamLaws | None = None


def _tolerance(request: RateRequest) -> float:
    return general_tolerance(request.net, request.model, request.tolerance)


def _solutions(
    request: RateRequest, transmitters: Iterable[Transmitter], threads: int
) -> Iterator[scalar.Solution | matrix.Solution]:
    """One at a time, since in a large network they would take far more memory than `system`."""
    system, tolerance = request.system, _tolerance(request)
    path: Any = matrix if system.statistics.spatial else scalar
    return ordered_map(lambda one: path.solve(system, one, tolerance), transmitters, threads)


def find(request: RateRequest, threads: int, corrects: bool, fades: bool = False) -> BeamSolution:
    """`fades` asks for what the ergodic rate needs too: `laws`, or else `parts`."""

    def solve() -> BeamSolution:
        solution = _find(request, threads, corrects, fades)
        for moments in filter(None, (solution.best, solution.uncorrected)):
            moments.energy[:] *= request.system.link_noise
        return solution

    if request.solutions is None:
        return solve()
    return request.solutions.once(request.system, (corrects, fades), solve)


def _find(request: RateRequest, threads: int, corrects: bool, fades: bool) -> BeamSolution:
    """Exact moments come without the plain ones."""
    system, beams, passes, residual = request.system, request.system.beams, 0, 0.0
    if not system.statistics.is_mmse:  # MR alone is supported there
        return BeamSolution(matched.moments_of(system), None, is_exact=True)
    laws = None
    if fades and not system.model.is_central_downlink:
        laws = BeamLaws.empty(len(beams.stream), system.streams.size, "fading" in request.channel)
    if corrects and exact.applies(system):
        moments = exact.moments_of(system, laws or BeamLaws.empty(0, 0))
        return BeamSolution(moments, None, is_exact=True, laws=laws)
    plain, corrected = BeamMoments.zeros(beams), BeamMoments.zeros(beams) if corrects else None
    fits = system.transmitters.Z.size * system.streams.size <= MOST_KEPT
    parts: list[tuple[Limit, OwnGain]] | None = [] if fades and not laws and fits else None
    left: Iterable[Transmitter] = system.transmitters
    if not fades and small_stations.applies(system):
        each, residuals = small_stations.solve(system, _tolerance(request), plain, corrected)
        is_left = np.isnan(residuals)
        passes, residual = int(each.max(initial=0)), float(residuals[~is_left].max(initial=0))
        left = compress(left, is_left) if is_left.any() else ()
    for solution in _solutions(request, left, threads):
        limit, transmitter = solution.limit, solution.limit.transmitter
        limit.place(beams, plain)
        passes, residual = max(passes, limit.passes), max(residual, limit.residual)
        if corrected:
            limit, gain, *unexplained = solution.ergodic_terms() if fades else solution.corrected()
            if len(transmitter.suppressed):
                limit.place(beams, corrected, gain.law.variance + gain.diffuse)
            else:  # MR's is exact already
                limit.place(beams, corrected)
            if parts is not None:
                parts.append((limit, gain))
            if laws:
                laws.place(limit, gain)
            if laws and system.model.is_uplink and len(transmitter.suppressed):
                laws.place_interference_variance(
                    limit, system.model.directions.counts_errors, *unexplained
                )
    uncorrected = plain if corrects else None
    return BeamSolution(corrected or plain, uncorrected, passes, residual, parts=parts, laws=laws)


def controlled(
    request: RateRequest, threads: int, corrects: bool, fades: bool = False
) -> tuple[RateRequest, PowerControl, BeamSolution]:
    def control_of(turn: RateRequest) -> PowerControl:
        return turn.system.control(find(turn, threads, corrects).best)

    request = with_best_combiners(request, control_of)
    solution = find(request, threads, corrects, fades)
    return request, request.system.control(solution.best), solution


def limit(request: RateRequest, threads: int) -> EstimateResult:
    """The hardening formula serves for every bound, since they meet in the limit."""
    if matched_sums.applies(request.system):
        return _by_sums(request)
    request, control, solution = controlled(request, threads, corrects=False)
    return hardening_result(request, solution, control)


def _by_sums(request: RateRequest) -> EstimateResult:
    request = with_best_combiners(request, lambda turn: matched_sums.control(turn.system)[0])
    control, streams = matched_sums.control(request.system)
    received = matched_sums.received(request.system, control, streams)
    return _of_wanted_users(request, received)._replace(has_exact_moments=True)


def _of_wanted_users(request: RateRequest, received: Received) -> EstimateResult:
    rate, signal, intra, inter, watts = map(request.of_users, received[:5])
    sent = request.sent((watts, received.station_power_w))
    return EstimateResult(rate, signal, intra, inter, 0, 0.0, sent)


def corrected(request: RateRequest, threads: int) -> EstimateResult:
    if matched_sums.applies(request.system):
        return _by_sums(request)
    fades = not request.system.hardening
    if fades and _is_a_sum_of_local_estimates(request.system):  # those have sharper corrections
        request = request.with_local_beams()
    request, control, solution = controlled(request, threads, corrects=True, fades=fades)
    system = request.system
    if system.hardening:
        return hardening_result(request, solution, control)
    if solution.laws:
        received = system.ergodic_rates(
            control, ergodic_by_beam.rates(system, solution.best, solution.laws, control)
        )
    else:
        parts = solution.parts or (
            one.ergodic_terms()[:2] for one in _solutions(request, system.transmitters, threads)
        )
        received = ergodic_rates(system, parts, solution.best.variance, control.scales)
    return _result(request, solution, control, received)


def _is_a_sum_of_local_estimates(system: SystemModel) -> bool:
    """As the central uplink is under MR, if a table of all links' beams fits."""
    is_central_mr = system.model.is_uplink and system.model.precoder == "mr"
    fits = system.links.sum() * system.streams.size <= MAX_ENTRIES
    return bool(is_central_mr and not system.has_local_beams and fits)


def hardening_result(
    request: RateRequest, solution: BeamSolution, control: PowerControl
) -> EstimateResult:
    return _result(request, solution, control, request.system.hardening_rates(control))


def _result(
    request: RateRequest, solution: BeamSolution, control: PowerControl, received: Received
) -> EstimateResult:
    estimate = _of_wanted_users(request, received)._replace(
        iterations=solution.passes, residual=solution.residual
    )
    if solution.uncorrected is None:
        return estimate._replace(has_exact_moments=solution.is_exact)
    control = request.system.control(solution.uncorrected)
    plain = request.of_users(request.system.hardening_rates(control).rate)
    return estimate._replace(correction=correction_of(request, plain, estimate.rate))


def correction_of(request: RateRequest, plain: Vector, corrected: Vector) -> Vector:
    labels = request.net.user_subnetwork[request.users]
    before, after = (np.bincount(labels, rate, request.net.M) for rate in (plain, corrected))
    return 1 - ratio(before, after, np.nan)
