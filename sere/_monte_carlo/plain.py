"""The plain simulator: stages 1 to 3 of every model, in double precision and in NumPy.

    fading → estimation → directions → scaling and power (`moments`) → SINR (`sinr`)

This is the specification. The tuned stages are tested against it on the same draws, and it takes
whatever they do not list. Nothing here assumes that a channel has no mean, or that stations are
independent.

Channels h, estimates ĥ and directions v are complex (sample, stream, antenna), over the amplitude
of the noise. Matrices are block-diagonal, as `fading` describes. p is each stream's power in the
uplink, and 1 in the downlink.
"""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from sere._model.precoders import Transmitter, require_independent
from sere._model.system import SystemModel
from sere._monte_carlo.directions import DirectionRows
from sere._monte_carlo.own_precoder import OwnPrecoder, batch_size
from sere._monte_carlo.samples import Sampler, Samples, check_size
from sere._network.parts import fading_of
from sere._numerics import hermitian
from sere._numerics.arrays import ratio
from sere._propagation.fading import Draws, times
from sere._types import Array, Indices


class PlainSampler(Sampler):
    def __init__(self, system: SystemModel, seed: int) -> None:
        self._system, self._seed, self._fading = system, seed, fading_of(system.net)
        self._antennas, self._root_p = system.statistics.law.antennas, np.sqrt(system.watts)
        check_size(system.streams.size, self._antennas.count)
        self._own, self.batch = OwnPrecoder.of(system, seed), batch_size(system)

    def __call__(self, samples: range) -> Samples:
        drawn = self._own.samples_for(samples) if self._own else samples
        estimates, channels = self._drawn(drawn)
        if self._own:
            given = self._antennas.unpadded(estimates).copy()
            v = self._antennas.padded(
                self._own(given, drawn, lambda v: v.astype(complex, order="C"))
            )
        else:
            v = self.directions(estimates, self._system.transmitters)
        wanted = slice(samples.start - drawn.start, samples.stop - drawn.start)
        return self._rated(v[wanted], estimates[wanted], channels[wanted])

    def estimates_and_channels(self, samples: range) -> tuple[Array, Array]:
        estimates, channels = self._drawn(samples)
        return self._antennas.unpadded(estimates), self._antennas.unpadded(channels)

    def _drawn(self, samples: range) -> tuple[Array, Array]:
        draws = Draws(self._seed, samples, self._antennas)
        channels = self.fading(draws)
        return self.estimation(channels, draws), channels

    def fading(self, draws: Draws) -> Array:
        """Stage 1: h = √θ g, for the network's small-scale fading g."""
        antennas, drawn = self._antennas, self._fading.draw(draws)
        if self._fading.has_gains:
            return antennas.padded(drawn.astype(complex) / np.sqrt(self._system.model.noise))
        return np.asarray(
            np.sqrt(self._system.gains)[:, antennas.station_of] * antennas.exists * drawn
        )

    def estimation(self, channels: Array, draws: Draws) -> Array:
        """Stage 2: pilot t gives y_t = Σ_{k on t} h_k + noise, and ĥ_k = A_k F_t y_t."""
        statistics, station_of = self._system.statistics, self._antennas.station_of
        if statistics.training is None:
            return channels
        known, pilot = np.zeros(()), statistics.pilot
        if statistics.training.estimator.knows_means and statistics.law.mean is not None:
            known = statistics.law.mean.swapaxes(0, 1).reshape(channels.shape[1:])
            known = known * (draws.phases() if self._fading.has_random_phases else 1)
        y = np.sqrt(statistics.training.noise)[station_of] * draws.pilot_normals(pilot.max() + 1)
        unknown = channels - known
        for k, t in enumerate(pilot):
            y[:, t] += unknown[:, k]
        blocks = station_of[:: self._antennas.n]
        A, F = (matrices[blocks].swapaxes(0, 1) for matrices in statistics.estimator_matrices())
        return np.asarray(known + times(A, times(F, y)[:, pilot]) * ratio(1, self._root_p)[:, None])

    def directions(self, estimates: Array, transmitters: Iterable[Transmitter]) -> Array:
        """Stage 3: v_i = (Σ_{k in U} p_k ĥ_k ĥ_kᴴ + Z)⁻¹ √p_i ĥ_i, on each transmitter's antennas.

        The precoder has picked U and Z (the book's 5.11, 5.16 and 5.18). Under MR, v = √p ĥ.
        """
        v, estimates = np.zeros(estimates.shape, complex), estimates * self._root_p[:, None]
        for transmitter in transmitters:
            streams, antennas = transmitter.streams[:, None], self._antennas_of(transmitter)
            if not len(transmitter.suppressed):
                v[:, streams, antennas] = estimates[:, streams, antennas]
                continue
            # With W = Z^-½ and X = W Ĥ, this is W (X Xᴴ + I)⁻¹ X. Zero-forcing has no Z, and no I.
            W = self._inverse_root_of_z(transmitter)
            X = times(W, estimates[:, transmitter.suppressed[:, None], antennas])
            if not transmitter.offset and "fading" in self._system.features:
                require_independent(X, transmitter)
            solved = regularized_inverse(X.conj(), transmitter.offset).mT
            places = (streams == transmitter.suppressed).argmax(axis=1)
            v[:, streams, antennas] = times(W, solved[:, places])
        return v

    def _inverse_root_of_z(self, transmitter: Transmitter) -> Array:
        """(block, n, n)."""
        Z = hermitian.unpacked(transmitter.Z.ravel(), self._antennas.n)
        values, vectors = np.linalg.eigh(Z)
        values = np.maximum(values, 1e-30 * values.max())  # Z is 0 only where nothing is received
        by_station = (vectors / np.sqrt(values)[:, None]) @ vectors.conj().mT
        blocks = self._antennas.counts[transmitter.stations] // self._antennas.n
        return np.asarray(by_station.repeat(blocks, axis=0))

    def effective_gains(self, v: Array, h: Array) -> Array:
        """(sample, beam, stream): x = √p_k vᴴ h_k, over the antennas of the beam's transmitter."""
        x = np.empty((len(v), len(self._system.beams.stream), h.shape[1]), complex)
        h = np.multiply(h.mT, self._root_p, order="C")  # so that antennas are whole rows
        for transmitter in self._system.transmitters:
            antennas = self._antennas_of(transmitter)
            beams = np.ascontiguousarray(v[:, transmitter.streams[:, None], antennas])
            x[:, transmitter.beams] = beams.conj() @ h.take(antennas, axis=1)
        return x

    def _rated(self, v: Array, estimates: Array, channels: Array) -> Samples:
        rows, covariances = self._rows, self._rows.error_covariances()
        by_row = rows.of(v)
        x, energy = self.effective_gains(v, channels), rows.energy(by_row)
        if covariances is None:
            return Samples(x, energy)
        return Samples(
            x, energy, self.effective_gains(v, estimates), rows.error(by_row, covariances)
        )

    @cached_property
    def _rows(self) -> DirectionRows:
        return DirectionRows(self._system)

    def _antennas_of(self, transmitter: Transmitter) -> Indices:
        return self._antennas.of_stations(transmitter.stations)


def regularized_inverse(G: Array, a: float) -> Array:
    """(Gᴴ G + a I)⁻¹ Gᴴ for each matrix of a stack, without squaring its conditioning.

    [G; √a I] = [U; V] R gives it as R⁻¹ Uᴴ. For a wide G the same is done with Gᴴ.
    """
    is_tall = G.shape[-2] >= G.shape[-1]
    tall = G if is_tall else G.conj().mT
    *stack, rows, columns = tall.shape
    below = np.broadcast_to(np.sqrt(a) * np.eye(columns), (*stack, columns, columns))
    U, R = np.linalg.qr(np.concatenate([tall, below], axis=-2))
    inverse = np.linalg.solve(R, U[..., :rows, :].conj().mT)
    return np.asarray(inverse if is_tall else inverse.conj().mT)
