"""The general model's estimates, from its transmitters' limits."""

from collections.abc import Iterator

import numpy as np

from sere._estimators.general.ergodic import ergodic_rates
from sere._estimators.general.limit import TOLERANCE, Limit, limit_of, moments_of
from sere._estimators.general.own_gain import OwnGain, correct
from sere._estimators.plain_error import Diversity
from sere._estimators.reception import Reception
from sere._model.plan import Received
from sere._model.scenario import Scenario
from sere._numerics.arrays import ratio
from sere._numerics.threads import ordered_map


def _limits(scenario: Scenario, threads: int) -> Iterator[Limit]:
    plan, tolerance = scenario.plan, TOLERANCE[scenario.dtype]
    return ordered_map(lambda one: limit_of(plan, one, tolerance), plan.transmitters, threads)


def _reception(scenario: Scenario, received: Received, passes: int, residual: float) -> Reception:
    rate, signal, intra, inter, watts = (values[scenario.users] for values in received[:5])
    return Reception(
        rate,
        signal,
        intra,
        inter,
        passes,
        residual,
        None,
        scenario.sent(watts, received.station_power_w),
    )


def limit(scenario: Scenario, threads: int) -> Reception:
    """The hardening formula serves for both bounds, since they meet in the limit."""
    moments, passes, residual = moments_of(scenario.plan, _limits(scenario, threads))
    scales = scenario.plan.scales(moments)
    got = _reception(scenario, scenario.plan.hardened(moments, scales), passes, residual)
    return got._replace(diversity=Diversity.of(scenario, moments, scales))


def corrected(scenario: Scenario, threads: int) -> Reception:
    plan, net, variance = scenario.plan, scenario.net, np.full(scenario.net.K, np.nan)

    def parts() -> Iterator[tuple[Limit, OwnGain]]:
        """Made anew for each use, since together they would take far more memory than the plan."""
        for one in _limits(scenario, threads):
            yield correct(one, plan.antennas[one.transmitter.stations])

    def noting_variances() -> Iterator[Limit]:
        for one, law in parts():
            if len(one.transmitter.users):  # MR's is exact already
                variance[one.transmitter.streams] = law.variance
            yield one

    moments, passes, residual = moments_of(plan, noting_variances())
    np.fill_diagonal(
        moments.cross, np.where(np.isnan(variance), moments.cross.diagonal(), variance)
    )
    scales = plan.scales(moments)
    received = (
        plan.hardened(moments, scales) if plan.hardening else ergodic_rates(plan, parts(), scales)
    )
    got, labels = (
        _reception(scenario, received, passes, residual),
        net.user_subnetwork[scenario.users],
    )
    plain = limit(scenario, threads)
    before, after = (np.bincount(labels, one.rate, net.M) for one in (plain, got))
    correction = 1 - ratio(before, after, np.nan)
    return got._replace(correction=correction, diversity=plain.diversity, plain_rate=plain.rate)
