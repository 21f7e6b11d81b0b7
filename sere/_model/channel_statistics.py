"""The statistics of a network's channels and of their estimates. Gains are over the noise power.

`channel_estimation` explains the amplitude A, the error C and the whitening F. In the uplink each
stream's A and C include its watts.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from sere._errors import SizeError
from sere._model.channel_estimation import (
    CHANNEL_ESTIMATORS,
    LinearEstimator,
    PilotPhase,
    scalar_wiener,
    whitening_of,
    wiener,
)
from sere._model.pilots import Pilots
from sere._model.sharing import Latest
from sere._network import Network
from sere._network.parts import correlation_of, fading_of
from sere._numerics import hermitian
from sere._numerics.arrays import ratio
from sere._propagation.correlation import Correlation, Tabulated, Uncorrelated
from sere._propagation.fading import Antennas, Rayleigh
from sere._types import Array, Indices, Vector

MAX_WIDE_ENTRIES = 2**28
_LATEST_STATISTICS, _LATEST_ROOTS = Latest(), Latest()


@dataclass(frozen=True, eq=False)
class ChannelLaw:
    """The channels' first two moments, as far as the model needs them."""

    net: Network
    gains: Vector
    """(stream, station)."""
    correlation: Correlation | None
    """None if every antenna is a block of its own; see `fading`."""

    @classmethod
    def of(cls, net: Network, gains: Vector, pilots: Pilots | None) -> "ChannelLaw":
        correlation = correlation_of(net)
        if correlation is None and fading_of(net).couples_antennas(with_pilots=pilots is not None):
            correlation = Uncorrelated(len(gains), net.antennas)
        return cls(net, gains, correlation)

    @cached_property
    def antennas(self) -> Antennas:
        return Antennas(len(self.gains), self.net.antennas, self.correlation)

    @cached_property
    def mean(self) -> Array | None:
        """(station, stream, N): the line of sight b, given its phase. None if there is none."""
        fading = fading_of(self.net)
        if self.correlation is None or type(fading) is Rayleigh:
            return None
        mean = fading.mean(self.antennas) * self.antennas.exists
        by_link = np.sqrt(self.gains)[:, :, None] * mean.reshape(*self.gains.shape, -1)
        return np.ascontiguousarray(by_link.swapaxes(0, 1), complex)

    @cached_property
    def _scattering(self) -> Correlation:
        """The covariances over the gains."""
        assert self.correlation
        if type(fading_of(self.net)) is Rayleigh:
            return self.correlation
        return Tabulated(fading_of(self.net).covariance(self.antennas), self.net.antennas)

    def pieces(self) -> list[slice]:
        """Runs of stations whose matrices are small."""
        return self.correlation.pieces() if self.correlation else [slice(None)]

    def covariance(self, stations: slice) -> Array:
        """(station, stream, N, N): R, about the mean. Without correlation N is 1."""
        if self.correlation is None:
            return np.ascontiguousarray(self.gains.T[stations, :, None, None], complex)
        if len(self.pieces()) == 1:
            return np.array(self._all_covariances[stations])
        return self._covariance(stations)

    @cached_property
    def _all_covariances(self) -> Array:
        """Kept only where they are small."""
        return self._covariance(slice(None))

    def _covariance(self, stations: slice) -> Array:
        R = np.ascontiguousarray(self._scattering.definite(stations))
        R.view(float)[:] *= self.gains.T[stations, :, None, None]
        return R

    def second_moment(self, stations: slice) -> Array:
        """Likewise R + b bᴴ."""
        R = self.covariance(stations)
        if self.mean is not None:
            R += self.mean[stations, :, :, None] * self.mean[stations, :, None].conj()
        return R

    def roots_of(self, stations: slice) -> Array:
        """Likewise the lower triangular roots of R."""
        R = self.covariance(stations)
        hermitian.to_factors(R.reshape(-1, *R.shape[2:]))
        return R

    def roots(self) -> Array:
        """Those of all stations, which nobody may change."""
        if self.correlation is None:
            return np.sqrt(self.gains.T[:, :, None, None]).astype(complex, order="C")
        return _LATEST_ROOTS.get(self.net, (self.gains, self.antennas.n), self._all_roots)

    def _all_roots(self) -> Array:
        N = self.antennas.n
        roots = np.empty((*self.gains.shape[::-1], N, N), complex)
        for piece in self.pieces():
            roots[piece] = self.roots_of(piece)
        return roots


@dataclass(frozen=True, eq=False)
class Spatial:
    """The estimates' matrices, by (station, stream) so that a transmitter reads whole blocks."""

    amplitude: Array
    """(station, stream, N, N): A. Under perfect knowledge, a root of R."""
    error: Vector | None
    """(station, stream, N²): the packed C. None under perfect knowledge."""
    whitening: Array | None
    """(station, pilot, N, N): F. Likewise."""
    mean: Array | None = None
    """(station, stream, N): b, if the estimates have it as it is."""
    places: Indices | None = None
    """With b: each stream's place among those of its pilot."""

    @property
    def N(self) -> int:
        return int(self.amplitude.shape[-1])

    @cached_property
    def wide_amplitude(self) -> Array:
        """A, and b in a column of the stream's own: to second order a phase is a white input."""
        if self.mean is None or self.places is None:
            return self.amplitude
        (stations, streams, N), copilots = self.mean.shape, int(self.places.max()) + 1
        if self.mean.size * (N + copilots) > MAX_WIDE_ENTRIES:
            raise SizeError(
                "with line of sight, the estimators allow users x stations x antennas x (antennas "
                f"+ users on a pilot) of at most {MAX_WIDE_ENTRIES:,}, not {streams:,} x "
                f"{stations:,} x {N} x ({N} + {copilots:,}); use more pilots, or sere.rates"
            )
        wide = np.zeros((stations, streams, N, N + copilots), complex)
        wide[..., :N] = self.amplitude
        wide[:, np.arange(streams), :, N + self.places] = self.mean.swapaxes(0, 1)
        return wide


class Training(NamedTuple):
    """How the stations learn the channels."""

    estimator: LinearEstimator
    noise: Vector
    """(station,): beside the gains on a pilot. It is the station's own over τ times the power."""

    @classmethod
    def of(cls, pilots: Pilots | None, station_noise: Vector) -> "Training | None":
        if pilots is None:
            return None
        noise = station_noise / (pilots.count * pilots.power_w)
        return cls(CHANNEL_ESTIMATORS[pilots.estimator], noise)


class ChannelStatistics(NamedTuple):
    law: ChannelLaw
    pilot: Indices
    """(stream,): the pilots in use, renumbered from 0."""
    watts: Vector
    training: Training | None
    """None under perfect knowledge."""
    amplitude: Vector
    """(stream, station): A for independent antennas."""
    error: Vector | None
    """(stream, station): C likewise. None under perfect knowledge."""
    spatial: Spatial | None
    """Under correlation its matrices hold, and `amplitude` and `error` only give their scale."""

    @classmethod
    def of(
        cls, law: ChannelLaw, pilot: Indices, training: Training | None, watts: Vector
    ) -> "ChannelStatistics":
        pilot, spatial, error = np.unique(pilot, return_inverse=True)[1], None, None
        if training is None:
            amplitude = np.sqrt(law.gains * watts[:, None])
        elif training.estimator.fill is wiener:
            amplitude, error = scalar_wiener(law.gains, pilot, training.noise, np.array(watts))
        else:
            numbers = _estimated(ChannelLaw(law.net, law.gains, None), pilot, training, watts)
            assert numbers.error is not None
            amplitude = np.ascontiguousarray(numbers.amplitude[:, :, 0, 0].real.T)
            error = np.ascontiguousarray(numbers.error[:, :, 0].T)
        if law.correlation:
            setting = law.gains, pilot, watts, *(training or (None, None))
            spatial = _LATEST_STATISTICS.get(
                law.net, setting, partial(_spatial, law, pilot, training, watts)
            )
        return cls(law, pilot, watts, training, amplitude, error, spatial)

    @property
    def is_mmse(self) -> bool:
        """Whether the estimates are the conditional means of Gaussian channels."""
        return self.training is None or self.training.estimator is CHANNEL_ESTIMATORS["mmse"]

    def error_by_station(self) -> Vector | None:
        """(station, stream, component): packed matrices, or the one variance."""
        if self.spatial:
            return self.spatial.error
        return None if self.error is None else np.ascontiguousarray(self.error.T)[:, :, None]

    def estimator_matrices(self) -> tuple[Array, Array]:
        """A and F, as `Spatial` has them. Without correlation N is 1."""
        assert self.training
        if self.spatial and self.spatial.whitening is not None:
            return self.spatial.amplitude, self.spatial.whitening
        whitening = whitening_of(self.law.covariance(slice(None)), self.pilot, self.training.noise)
        return np.ascontiguousarray(self.amplitude.T[:, :, None, None], complex), whitening

    def diversity(self) -> Vector:
        """(stream, station): how many antennas fade independently, in effect.

        That is the squared mean of ‖h‖² over its variance.
        """
        law = self.law
        if law.correlation is None:
            return np.tile(law.net.antennas.astype(float), (len(law.gains), 1))
        diversity = np.empty(law.gains.shape)
        for piece in law.pieces():
            R = law.covariance(piece)
            mean = np.trace(R, axis1=2, axis2=3).real
            entries = R.reshape(*mean.shape, -1).view(float)
            variance = np.einsum("lkc,lkc->lk", entries, entries)
            if law.mean is not None:
                b = law.mean[piece]
                mean = mean + np.vecdot(b, b).real
                variance += 2 * np.vecdot(b, np.vecdot(b[:, :, None].conj(), R)).real
            diversity[:, piece] = ratio(mean**2, variance, 1.0).T
        return diversity


def _spatial(law: ChannelLaw, pilot: Indices, training: Training | None, watts: Vector) -> Spatial:
    root_watts = np.sqrt(watts)[:, None]
    if training:
        matrices = _estimated(law, pilot, training, watts)
    elif (watts == 1).all():
        matrices = Spatial(law.roots(), None, None)
    else:
        matrices = Spatial(law.roots() * root_watts[:, None], None, None)
    if law.mean is None or (training and not training.estimator.knows_means):
        return matrices
    places = np.tril(pilot[:, None] == pilot, -1).sum(axis=1)
    return Spatial(
        matrices.amplitude, matrices.error, matrices.whitening, law.mean * root_watts, places
    )


def _estimated(law: ChannelLaw, pilot: Indices, training: Training, watts: Vector) -> Spatial:
    (streams, stations), N = law.gains.shape, law.antennas.n
    A, C = np.empty((stations, streams, N, N), complex), np.empty((stations, streams, N * N))
    F = np.empty((stations, pilot.max() + 1, N, N), complex)
    prior = law.covariance if training.estimator.knows_means else law.second_moment
    for piece in law.pieces():
        R = prior(piece)
        F[piece] = whitening_of(R, pilot, training.noise[piece])
        training.estimator.fill(PilotPhase(R, pilot, F[piece], watts), A[piece], C[piece])
    if not law.antennas.exists.all():  # an antenna that only pads its station receives no pilot
        A *= law.antennas.exists.reshape(stations, 1, N, 1)
    return Spatial(A, C, F)


def estimate_gains(statistics: ChannelStatistics) -> Vector:
    """(stream, station): E|ĥ|² at one antenna, for statistics of one watt."""
    spatial, law, pilot = statistics.spatial, statistics.law, statistics.pilot
    if spatial is None:
        return statistics.amplitude**2
    power = _squared_norms(spatial.amplitude, axis=(2, 3))
    if spatial.mean is not None:
        power += _squared_norms(spatial.mean, axis=2)
    elif law.mean is not None and not fading_of(law.net).has_random_phases:
        # Ψ has added the powers of a pilot's means, but fixed ones add up as amplitudes.
        A, F = statistics.estimator_matrices()
        for k, t in enumerate(pilot):
            passed = A[:, k] @ F[:, t] @ law.mean[:, pilot == t].mT
            power[:, k] += _squared_norms(passed.sum(axis=2), 1) - _squared_norms(passed, (1, 2))
    return np.asarray(power.T / law.net.antennas)


def _squared_norms(values: Array, axis: int | tuple[int, ...]) -> Vector:
    return np.asarray((values.real**2 + values.imag**2).sum(axis=axis))
