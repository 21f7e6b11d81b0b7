"""The general model's estimates, from its transmitters' limits."""

from collections.abc import Iterator

from sere._downlink.link import Downlink
from sere._downlink.plan import Received
from sere._estimators.general.limit import TOLERANCE, Limit, limit_of, moments_of
from sere._estimators.stabilized import Reception
from sere._numerics.threads import ordered_map


def _limits(link: Downlink, threads: int) -> Iterator[Limit]:
    plan, tolerance = link.plan, TOLERANCE[link.dtype]
    return ordered_map(lambda one: limit_of(plan, one, tolerance), plan.transmitters, threads)


def _reception(link: Downlink, received: Received, passes: int, residual: float) -> Reception:
    rate, signal, intra, inter, watts = (values[link.users] for values in received[:5])
    return Reception(
        rate,
        signal,
        intra,
        inter,
        passes,
        residual,
        None,
        link.sent(watts, received.station_power_w),
    )


def limit(link: Downlink, threads: int) -> Reception:
    """The hardening formula serves for both bounds, since they meet in the limit."""
    moments, passes, residual = moments_of(link.plan, _limits(link, threads))
    return _reception(
        link, link.plan.hardened(moments, link.plan.scales(moments)), passes, residual
    )


corrected = limit
