"""The general model's estimates, from its transmitters' limits."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sere._estimators.general import exact, faded, matrix, scalar
from sere._estimators.general.ergodic import ergodic_rates
from sere._estimators.general.laws import BeamLaws
from sere._estimators.general.limit import Limit, tolerance_of
from sere._estimators.general.own_gain import OwnGain
from sere._estimators.plain_error import Diversity
from sere._estimators.reception import Reception
from sere._model.beams import BeamMoments
from sere._model.plan import Control, Received
from sere._model.scenario import Scenario
from sere._numerics.arrays import ratio
from sere._numerics.threads import ordered_map
from sere._types import Vector

MOST_KEPT = 2**22  # users times all transmitters' components


class Found(NamedTuple):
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


def _solutions(scenario: Scenario, threads: int) -> Iterator[scalar.Solution | matrix.Solution]:
    """One at a time, since in a large network they would take far more memory than the plan."""
    plan, tolerance = scenario.plan, tolerance_of(scenario)
    path: Any = matrix if plan.knowledge.spatial else scalar
    return ordered_map(lambda one: path.solve(plan, one, tolerance), plan.transmitters, threads)


def find(scenario: Scenario, threads: int, corrects: bool, fades: bool = False) -> Found:
    """`fades` asks for what the ergodic rate needs too: `laws`, or else `parts`."""
    solve = partial(_find, scenario, threads, corrects, fades)
    if scenario.solved is None:
        return solve()
    return scenario.solved.once(scenario.plan, (corrects, fades), solve)


def _find(scenario: Scenario, threads: int, corrects: bool, fades: bool) -> Found:
    """Exact moments come without the plain ones."""
    plan, beams, passes, residual = scenario.plan, scenario.plan.beams, 0, 0.0
    laws = None
    if fades and not plan.model.is_central_downlink:
        laws = BeamLaws.empty(len(beams.stream), plan.net.K)
    if corrects and exact.applies(plan):
        moments = exact.moments_of(plan, laws or BeamLaws.empty(0, 0))
        return Found(moments, None, is_exact=True, laws=laws)
    plain, corrected = BeamMoments.zeros(beams), BeamMoments.zeros(beams) if corrects else None
    fits = plan.transmitters.Z.size * plan.net.K <= MOST_KEPT
    parts: list[tuple[Limit, OwnGain]] | None = [] if fades and not laws and fits else None
    for solution in _solutions(scenario, threads):
        limit, one = solution.limit, solution.limit.transmitter
        limit.place(beams, plain)
        passes, residual = max(passes, limit.passes), max(residual, limit.residual)
        if corrected:
            limit, gain = solution.corrected()
            if len(one.users):
                limit.place(beams, corrected, gain.law.variance + gain.diffuse)
            else:  # MR's is exact already
                limit.place(beams, corrected)
            if parts is not None:
                parts.append((limit, gain))
            if laws:
                laws.place(limit, gain.law)
            if laws and plan.model.is_uplink and len(one.users):
                laws.place_wander(limit, plan.model.directions.counts_errors, solution.unexplained)
    uncorrected = plain if corrects else None
    return Found(corrected or plain, uncorrected, passes, residual, parts=parts, laws=laws)


def controlled(
    scenario: Scenario, threads: int, corrects: bool, fades: bool = False
) -> tuple[Scenario, Control, Found]:
    def solve(one: Scenario) -> tuple[BeamMoments, Found]:
        found = find(one, threads, corrects, fades)
        return found.best, found

    return scenario.controlled(solve)


def limit(scenario: Scenario, threads: int) -> Reception:
    """The hardening formula serves for every bound, since they meet in the limit."""
    scenario, control, found = controlled(scenario, threads, corrects=False)
    return hardened(scenario, found, control)


def corrected(scenario: Scenario, threads: int) -> Reception:
    fades = not scenario.plan.hardening
    scenario, control, found = controlled(scenario, threads, corrects=True, fades=fades)
    plan = scenario.plan
    if plan.hardening:
        return hardened(scenario, found, control)
    if found.laws:
        received = plan.faded(control, faded.rates(plan, found.best, found.laws, control))
    else:
        parts = found.parts or (one.corrected() for one in _solutions(scenario, threads))
        received = ergodic_rates(plan, parts, control.scales)
    return _reception(scenario, found, control, received)


def hardened(scenario: Scenario, found: Found, control: Control) -> Reception:
    return _reception(scenario, found, control, scenario.plan.hardened(control))


def _reception(scenario: Scenario, found: Found, control: Control, received: Received) -> Reception:
    """With what `trust` goes by."""
    rate, signal, intra, inter, watts = (values[scenario.users] for values in received[:5])
    sent = scenario.sent(watts, received.station_power_w)
    got = Reception(rate, signal, intra, inter, found.passes, found.residual, None, sent)
    if found.uncorrected is None:
        return got._replace(
            diversity=Diversity.of(scenario, control), has_exact_moments=found.is_exact
        )
    control = scenario.plan.control(found.uncorrected)
    plain = scenario.plan.hardened(control).rate[scenario.users]
    correction, diversity = correction_of(scenario, plain, rate), Diversity.of(scenario, control)
    return got._replace(correction=correction, diversity=diversity, plain_rate=plain)


def correction_of(scenario: Scenario, plain: Vector, corrected: Vector) -> Vector:
    labels = scenario.net.user_subnetwork[scenario.users]
    before, after = (np.bincount(labels, rate, scenario.net.M) for rate in (plain, corrected))
    return 1 - ratio(before, after, np.nan)
