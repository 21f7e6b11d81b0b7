"""Objectives of SERE's rates, and their exact gradients by the adjoint method."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from sere import _checks
from sere._estimators.clustered.fixed_point import FixedPoint, solve_double
from sere._estimators.clustered.transmission import Transmission, transmission
from sere._model.request import RateRequest, shannon_rate
from sere._propagation.gains import tiles
from sere._results import Gradient
from sere._types import Block, Indices, Vector

MOST_CACHED_GAINS = 2**26

# Each gives a user's utility and its derivative by the rate; the objective is the mean utility.
OBJECTIVES: dict[str, Callable[[Vector], tuple[Vector, Vector]]] = {
    "mean_rate": lambda rate: (rate, np.ones_like(rate)),
    "proportional_fair": lambda rate: (np.log(rate), 1 / rate),
}


def _cross_gains(request: RateRequest, m: int) -> Iterator[tuple[Indices, Block]]:
    """Tiles of gains from m's stations to the wanted foreign users, and their places."""
    places, stations = request.foreign(m), request.subnetworks.stations[m]
    for part in tiles(len(places), len(stations)):
        yield (
            places[part],
            request.gains.block(request.users[places[part]], stations, request.dtype),
        )


class Objective:
    """An objective as a function of α and power, on a network whose gains are computed once."""

    def __init__(self, request: RateRequest, name: str) -> None:
        self._utility = OBJECTIVES[_checks.choice("objective", name, OBJECTIVES)]
        self._request = request = replace(request, dtype=np.float64)
        self._own = {m: request.own_gains(m, np.float64, padded=True) for m in request.transmitters}
        small = len(request.users) * len(request.net.antennas) <= MOST_CACHED_GAINS
        self._cross = (
            {m: list(_cross_gains(request, m)) for m in request.transmitters} if small else None
        )
        self._served = {m: request.served(m) for m in request.transmitters}
        self.rate = self.inter_w = np.zeros(len(request.users))
        """At the setting evaluated last."""

    def _cross_gains(self, m: int) -> Iterable[tuple[Indices, Block]]:
        return _cross_gains(self._request, m) if self._cross is None else self._cross[m]

    def __call__(self, alpha: Vector, power_w: Vector) -> Gradient:
        request = replace(self._request, alpha=alpha, power_w=power_w)
        reference = request.gains.reference
        signal, intra, inter = np.zeros((3, len(request.users)))
        solved = {}
        for m, served in self._served.items():
            point = solve_double(self._own[m], request.antennas(m), request.regularizer(m), m)
            sent = transmission(point, power_w[m], reference)
            solved[m] = point, sent
            if len(served):
                signal[served], intra[served] = sent.signal_w, sent.intra_w
            for places, gains in self._cross_gains(m):
                inter[places] += reference * (gains @ sent.station_w)
        floor, prelog = request.noise_w + intra + inter, request.prelog
        self.rate, self.inter_w = prelog * shannon_rate(signal, floor), inter

        # A user whom no setting can reach adds nothing, where its logarithm would add -∞.
        reached, slope = signal > 0, np.zeros(len(signal))
        utility, slope[reached] = self._utility(self.rate[reached])
        count = max(1, len(signal))
        by_signal = prelog * slope / (count * np.log(2) * (floor + signal))
        by_interference = -by_signal * signal / floor

        by_alpha, by_power = np.zeros((2, request.net.M))
        for m, (point, sent) in solved.items():
            by_station = np.zeros(len(point.p))
            for places, gains in self._cross_gains(m):
                by_station += reference * (by_interference[places] @ gains)
            own = np.zeros((2, len(point.phi)))
            if len(served := self._served[m]):
                own[:] = by_signal[served], by_interference[served]
            by_alpha[m], by_power[m] = _adjoint(
                point, sent, own[0], own[1], by_station, reference, power_w[m]
            )
        by_alpha *= request.subnetworks.antenna_counts / reference  # from `regularizer` back to α
        return Gradient(float(utility.sum() / count), by_alpha, by_power)


def _adjoint(
    point: FixedPoint,
    sent: Transmission,
    by_signal: Vector,
    by_intra: Vector,
    by_station: Vector,
    reference: float,
    power_w: float,
) -> tuple[float, float]:
    """Carry derivatives by a subnetwork's powers back to its regulariser and its power.

    Along α, φ' = -λ and p' = μ are known already. Only μ' is not, and one adjoint solve stands
    for it.
    """
    total = point.mu.sum()
    if total == 0:
        return 0.0, 0.0
    alpha, phi, t_p, t_mu = point.alpha, point.phi, point.t_p, point.t_mu
    xi_squared, lam = power_w * reference / total, phi**2 * (1 + t_mu)
    by_log_power = by_signal @ sent.signal_w + by_intra @ sent.intra_w + by_station @ sent.station_w
    leak_slope = phi**2 * (t_p - alpha * t_mu)  # (α φ)', and also -(φ T p)'
    direct = 2 * xi_squared * leak_slope @ (phi * (by_intra * alpha * t_mu - by_signal * t_p))
    by_mu = (
        xi_squared * (by_intra * (alpha * phi) ** 2) @ point.gains
        + (by_station * power_w - by_log_power) / total
    )
    adjoint, t_adjoint = point.linear_solve(by_mu)
    through_p = adjoint @ (point.mu**2 / (point.weights**2 * point.p**3))
    through_phi = t_adjoint @ (lam**2 / phi)
    return float(direct + 2 * (through_p - through_phi)), float(by_log_power / power_w)
