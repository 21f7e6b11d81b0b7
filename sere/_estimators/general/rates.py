"""The general model's estimates, from its transmitters' limits."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sere._estimators.general import exact, faded, matrix, scalar
from sere._estimators.general.ergodic import ergodic_rates
from sere._estimators.general.laws import BeamLaws
from sere._estimators.general.limit import TOLERANCE
from sere._estimators.plain_error import Diversity
from sere._estimators.reception import Reception
from sere._model.beams import BeamMoments
from sere._model.plan import Received
from sere._model.precoders import PRECODERS
from sere._model.scenario import Scenario
from sere._numerics.arrays import ratio
from sere._numerics.threads import ordered_map
from sere._types import Vector


class Found(NamedTuple):
    """The beams' moments, with the most passes and the largest residual of any transmitter."""

    plain: BeamMoments | None
    corrected: BeamMoments | None
    passes: int = 0
    residual: float = 0.0


def _solutions(scenario: Scenario, threads: int) -> Iterator[scalar.Solution | matrix.Solution]:
    """Made anew for each use, since together they would take far more memory than the plan."""
    plan, tolerance = scenario.plan, TOLERANCE[scenario.dtype]
    path: Any = matrix if plan.knowledge.spatial else scalar
    return ordered_map(lambda one: path.solve(plan, one, tolerance), plan.transmitters, threads)


def find(scenario: Scenario, threads: int, corrects: bool, laws: BeamLaws | None = None) -> Found:
    """`laws` are filled on the way. Exact moments come without the plain ones."""
    plan, beams, passes, residual = scenario.plan, scenario.plan.beams, 0, 0.0
    if corrects and exact.applies(plan):
        return Found(None, exact.moments_of(plan, laws or BeamLaws.empty(0, 0)))
    plain, corrected = BeamMoments.zeros(beams), BeamMoments.zeros(beams) if corrects else None
    for solution in _solutions(scenario, threads):
        limit, one = solution.limit, solution.limit.transmitter
        limit.place(beams, plain)
        passes, residual = max(passes, limit.passes), max(residual, limit.residual)
        if corrected:
            limit, gain = solution.corrected()
            limit.place(beams, corrected)
            if len(one.users):  # MR's is exact already
                corrected.variance[one.beams, one.streams] = gain.law.variance + gain.diffuse
            if laws:
                laws.place(limit, gain.law)
            if laws and plan.model.is_uplink and len(one.users):
                counts_errors = PRECODERS[plan.model.precoder].counts_errors
                laws.place_wander(limit, counts_errors, solution.unexplained)
    return Found(plain, corrected, passes, residual)


def _reception(scenario: Scenario, received: Received, found: Found) -> Reception:
    rate, signal, intra, inter, watts = (values[scenario.users] for values in received[:5])
    sent = scenario.sent(watts, received.station_power_w)
    return Reception(rate, signal, intra, inter, found.passes, found.residual, None, sent)


def _plain(scenario: Scenario, found: Found) -> Reception:
    assert found.plain
    control = scenario.plan.control(found.plain)
    got = _reception(scenario, scenario.plan.hardened(control), found)
    return got._replace(diversity=Diversity.of(scenario, control))


def limit(scenario: Scenario, threads: int) -> Reception:
    """The hardening formula serves for every bound, since they meet in the limit."""
    return _plain(scenario, find(scenario, threads, corrects=False))


def corrected(scenario: Scenario, threads: int) -> Reception:
    plan, laws = scenario.plan, None
    if not plan.hardening and not plan.model.is_central_downlink:
        laws = BeamLaws.empty(len(plan.beams.stream), plan.net.K)
    found = find(scenario, threads, True, laws)
    assert found.corrected
    control = plan.control(found.corrected)
    if plan.hardening:
        received = plan.hardened(control)
    elif laws:
        received = plan.faded(control, faded.rates(plan, found.corrected, laws, control))
    else:
        parts = (solution.corrected() for solution in _solutions(scenario, threads))
        received = ergodic_rates(plan, parts, control.scales)
    got = _reception(scenario, received, found)
    if not found.plain:
        return got._replace(diversity=Diversity.of(scenario, control), has_exact_moments=True)
    plain = _plain(scenario, found)
    correction = correction_of(scenario, plain.rate, got.rate)
    return got._replace(correction=correction, diversity=plain.diversity, plain_rate=plain.rate)


def correction_of(scenario: Scenario, plain: Vector, corrected: Vector) -> Vector:
    labels = scenario.net.user_subnetwork[scenario.users]
    before, after = (np.bincount(labels, rate, scenario.net.M) for rate in (plain, corrected))
    return 1 - ratio(before, after, np.nan)
