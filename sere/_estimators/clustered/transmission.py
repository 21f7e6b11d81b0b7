"""What subnetworks send in the limit, from their fixed points."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sere._estimators.clustered.fixed_point import (
    FixedPoint,
    both_systems,
)
from sere._model.request import RateRequest
from sere._numerics.jit import kernel, summed
from sere._numerics.threads import ordered_map
from sere._propagation.gain_kernels import Recipe, block
from sere._types import Indices, Vector

_CALLS_PER_THREAD = 4


class Transmission(NamedTuple):
    """What one subnetwork sends: what its own users receive, and the watts by user and station."""

    signal_w: Vector
    intra_w: Vector
    user_w: Vector
    station_w: Vector
    iterations: int
    residual: float


class Transmissions(NamedTuple):
    """The same for the whole network, by user, station and subnetwork."""

    signal_w: Vector
    intra_w: Vector
    user_w: Vector
    station_w: Vector
    iterations: Indices
    residual: Vector

    @classmethod
    def silent(cls, request: RateRequest) -> "Transmissions":
        K, L, M = request.net.K, len(request.net.antennas), request.net.M
        return cls(
            np.zeros(K), np.zeros(K), np.zeros(K), np.zeros(L), np.zeros(M, np.int64), np.zeros(M)
        )

    def add(
        self,
        request: RateRequest,
        one: Callable[[int], Transmission],
        chosen: list[int],
        threads: int,
    ) -> None:
        for m, sent in zip(chosen, ordered_map(one, chosen, threads), strict=True):
            users, stations = request.subnetworks.users[m], request.subnetworks.stations[m]
            self.signal_w[users], self.intra_w[users], self.user_w[users] = sent[:3]
            self.station_w[stations], self.iterations[m], self.residual[m] = sent[3:]

    def add_compiled(self, request: RateRequest, recipe: Recipe, threads: int) -> list[int]:
        """Many subnetworks a call, since the interpreter costs as much as a small one's solve.

        Returns those that need double precision.
        """
        users, stations, _, _ = request.subnetworks
        tolerance, reference = request.tolerance, request.gains.reference
        nodes = (users.order, users.starts, stations.order, stations.starts, request.net.antennas)
        terms = (request.regularizers, request.power_w, reference, tolerance)
        arguments: Any = (*nodes, *terms, *self)

        def transmit(chosen: list[int]) -> None:
            _transmit(recipe, np.array(chosen, np.int64), *arguments)

        calls = 1 if threads == 1 else threads * _CALLS_PER_THREAD
        list(ordered_map(transmit, (request.transmitters[i::calls] for i in range(calls)), threads))
        residual = self.residual.tolist()
        return [m for m in request.transmitters if not residual[m] <= tolerance]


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
) -> tuple[Vector, Vector, Vector, Vector]:
    """The paper's ξ̄² D̄ and ξ̄² Ī, in forms that subtract nothing, and the watts that are sent."""
    signal, intra, station_w, total = np.empty(len(phi)), np.empty(len(phi)), np.empty(len(mu)), 0.0
    for j in range(len(mu)):
        total += mu[j]
    share = power_w / total if total > 0 else 0.0  # with all gains zero nothing is sent
    xi_squared = share * reference
    for i in range(len(phi)):
        signal[i] = xi_squared * (phi[i] * t_p[i]) ** 2
        intra[i] = xi_squared * (alpha * phi[i]) ** 2 * t_mu[i]
    for j in range(len(mu)):
        station_w[j] = share * mu[j]
    user_w = np.empty(len(phi))
    for i in range(len(phi)):
        user_w[i] = phi[i] ** 2 * max(t_p[i] - alpha * t_mu[i], 0.0)
    norms = summed(user_w)
    for i in range(len(phi)):
        user_w[i] *= power_w / norms if norms > 0 else 0.0
    return signal, intra, user_w, station_w


@kernel
def _transmit(
    recipe: Recipe,
    chosen: Indices,
    user_order: Indices,
    user_starts: Indices,
    station_order: Indices,
    station_starts: Indices,
    antennas: Indices,
    regularizer: Vector,
    power_w: Vector,
    reference: float,
    tolerance: float,
    signal_w: Vector,
    intra_w: Vector,
    user_w: Vector,
    station_w: Vector,
    iterations: Indices,
    residual: Vector,
) -> None:
    for m in chosen:
        users = user_order[user_starts[m] : user_starts[m + 1]]
        stations = station_order[station_starts[m] : station_starts[m + 1]]
        weights, alpha = np.empty(len(stations)), regularizer[m]
        for j in range(len(stations)):
            weights[j] = antennas[stations[j]]
        phi, _, mu, t_p, t_mu, iterations[m], residual[m] = both_systems(
            block(recipe, users, stations), weights, alpha, tolerance
        )
        if residual[m] <= tolerance:
            signal, intra, own, watts = _powers(alpha, phi, mu, t_p, t_mu, power_w[m], reference)
            for i in range(len(users)):
                signal_w[users[i]], intra_w[users[i]] = signal[i], intra[i]
                user_w[users[i]] = own[i]
            for j in range(len(stations)):
                station_w[stations[j]] = watts[j]
