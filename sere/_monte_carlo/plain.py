"""The plain simulator: every model, stage by stage, in double precision and in NumPy alone.

    fading → estimation → directions → scaling and power → SINR

This is the specification. The tuned samplers replace the first three stages where they are listed
for the model, and are tested against it on the same draws. Nothing here assumes that a channel has
no mean, or that stations are independent.

Channels h, estimates ĥ and directions v are complex (sample, user, antenna), over the amplitude of
the noise. Covariances are block-diagonal, as `fading` describes. p is each user's power in the
uplink, and 1 in the downlink.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from sere._errors import SizeError
from sere._model.beams import Beams, JointMoments, StreamMoments
from sere._model.channel_estimation import (
    LinearEstimator,
    contamination_of,
    estimator_of,
    statistics_of,
)
from sere._model.precoders import Transmitter, require_independent
from sere._model.system import PowerControl, SystemModel
from sere._monte_carlo import estimates_first
from sere._monte_carlo.own_precoder import OwnPrecoder
from sere._monte_carlo.samples import Groups, Sampler, Samples, check_size
from sere._monte_carlo.tails import Tails
from sere._network.parts import fading_of
from sere._numerics.arrays import ratio, sums_by
from sere._own import OwnFunction
from sere._propagation.fading import Draws, times
from sere._types import Array, Indices, Vector

MAX_SECOND_MOMENTS = 2**24
_MOST_VALUES_AT_ONCE, _LARGEST_BATCH = 2**19, 64


def batch_size(K: int, antennas: int, beams: int) -> int:
    """A power of two."""
    fitting = max(_MOST_VALUES_AT_ONCE // (K * (3 * antennas + beams)), 1)
    return min(1 << (fitting.bit_length() - 1), _LARGEST_BATCH)


class PlainSampler(Sampler):
    def __init__(self, system: SystemModel, seed: int) -> None:
        self._system, self._seed, self._fading = system, seed, fading_of(system.net)
        self.antennas = antennas = system.all_antennas
        check_size(antennas.K, antennas.count)
        self._root_gain = np.sqrt(system.gains[:, antennas.station_of]) * antennas.exists
        self._root_p = np.sqrt(system.watts)[:, None]
        own = OwnFunction.of("precoder", system.model.precoder)
        self.own = OwnPrecoder(own, system, seed) if own else None
        self.batch = batch_size(antennas.K, antennas.count, len(system.beams.stream))
        if self.own and self._fading.is_constant:  # one call may be all that the rates need
            self.batch = 1
        self.block_size = self.batch

    def __call__(self, samples: range, of_estimates: bool = False) -> Samples:
        drawn = samples
        if self.own and self.own.takes_batches:  # always the same batches, for its `rng`
            first = samples.start - samples.start % self.batch
            drawn = range(self._fading.samples or first + self.batch)[first : first + self.batch]
        estimates, channels = self.estimates_and_channels(drawn)
        v = self.own(estimates, drawn) if self.own else self.directions(estimates)
        wanted = slice(samples.start - drawn.start, samples.stop - drawn.start)
        h = estimates if of_estimates else channels
        return self.effective_gains(v[wanted], h[wanted], of_estimates)

    def estimates_and_channels(self, samples: range) -> tuple[Array, Array]:
        draws = Draws(self._seed, samples, self.antennas)
        if estimates_first.applies(self._system):
            return estimates_first.draw(self._system, draws)
        channels = self.fading(draws)
        return self.estimation(channels, draws), channels

    def fading(self, draws: Draws) -> Array:
        """Stage 1: h = √θ g, for the network's small-scale fading g."""
        return np.asarray(self._root_gain * self._fading.draw(draws))

    def estimation(self, channels: Array, draws: Draws) -> Array:
        """Stage 2: pilot t gives y_t = Σ_{k on t} h_k + noise, and ĥ_k is linear in that."""
        if self._estimator is None:
            return channels
        pilot, noise = self._system.statistics.number, self._system.statistics.noise or 0.0
        received = np.sqrt(noise) * draws.pilot_normals(pilot.max() + 1)
        matrix, _, knows_means = self._estimator
        known = self._mean * self._fading.phases(draws) if knows_means else 0.0
        unknown = channels - known
        for k, t in enumerate(pilot):
            received[:, t] += unknown[:, k]
        return np.asarray(known + times(matrix, received[:, pilot]))

    @cached_property
    def _mean(self) -> Array:
        return np.asarray(self._root_gain * self._fading.mean(self.antennas))

    @cached_property
    def _estimator(self) -> LinearEstimator | None:
        """None under perfect knowledge."""
        if (pilots := self._system.model.pilots) is None:
            return None
        antennas, pilot = self.antennas, self._system.statistics.number
        gains = self._system.gains[:, antennas.station_of[:: antennas.n], None, None]
        channel = statistics_of(self._mean, gains * self._fading.covariance(antennas))
        contamination = contamination_of(channel, pilot, 1 / (pilots.count * pilots.power_w))
        return estimator_of(pilots.estimator, channel, contamination, antennas.exists)

    def directions(self, estimates: Array) -> Array:
        """Stage 3: v_i = (Σ_{k in U} p_k ĥ_k ĥ_kᴴ + Z)⁻¹ √p_i ĥ_i, on each transmitter's antennas.

        The precoder has picked U, the users to suppress. Under MR there are none, and v = √p ĥ.
        """
        v, estimates = np.zeros(estimates.shape, complex), estimates * self._root_p
        for one, antennas in self._transmitters:
            streams = one.streams[:, None]
            if not len(one.users):
                v[:, streams, antennas] = estimates[:, streams, antennas]
                continue
            # With F = Z^-½ and X = F Ĥ, this is F (X Xᴴ + I)⁻¹ X. Zero-forcing has no Z, and no I.
            F, offset = self._whitening(one, antennas)
            X = times(F, estimates[:, one.users[:, None], antennas])
            if not offset and "fading" in self._system.features:
                require_independent(X, one)
            solved = regularized_inverse(X.conj(), offset).mT
            v[:, streams, antennas] = times(F, solved[:, (streams == one.users).argmax(axis=1)])
        return v

    def _whitening(self, one: Transmitter, antennas: Indices) -> tuple[Array, float]:
        """Z is the regulariser, and for the MMSE precoders also Σ_{k in U} p_k C_k."""
        system, identity = self._system, np.eye(self.antennas.n)[None]
        precoder = system.model.directions
        Z = (system.regularizer[one.streams[0]] if precoder.regularized else 0.0) * identity
        if precoder.counts_errors and self._estimator is not None:
            Z = Z + np.tensordot(system.watts[one.users], self._error(one.users, antennas), 1)
        if not Z.any():
            return identity, 0.0
        values, vectors = np.linalg.eigh(Z)
        values = np.maximum(values, 1e-30 * values.max())  # Z is 0 only where nothing is received
        return (vectors / np.sqrt(values)[:, None]) @ vectors.conj().mT, 1.0

    def effective_gains(self, v: Array, h: Array, with_errors: bool) -> Samples:
        """x = √p_k vᴴ h_k for every beam and user. A beam is v_i on one transmitter's antennas."""
        system, beams, n = self._system, self._system.beams, self.antennas.n
        x = np.empty((len(v), len(beams.stream), system.net.K), complex)
        h = np.multiply(h.mT, self._root_p.T, order="C")  # so that antennas are whole rows
        error = np.zeros(x.shape) if with_errors and self._estimator is not None else None
        for one, antennas in self._transmitters:
            own = np.ascontiguousarray(v[:, one.streams[:, None], antennas])
            x[:, one.beams] = own.conj() @ h.take(antennas, axis=1)
            if error is not None:  # p_k vᴴ C_k v
                blocks = own.reshape(*own.shape[:2], -1, n)
                outer = blocks.conj()[..., None] * blocks[..., None, :]
                C = self._error(system.everyone, antennas).reshape(system.net.K, -1)
                error[:, one.beams] = (outer.reshape(*own.shape[:2], -1) @ C.T).real * system.watts
        energy = np.add.reduceat(v.real**2 + v.imag**2, self.antennas.firsts, axis=2)
        return Samples(x, energy[:, beams.link_stream, beams.link_station], error)

    def _error(self, users: Indices, antennas: Indices) -> Array:
        """Their covariances C on these antennas."""
        assert self._estimator is not None
        n = self.antennas.n
        return self._estimator.error[users[:, None], antennas[::n] // n]

    @cached_property
    def _transmitters(self) -> list[tuple[Transmitter, Indices]]:
        """Each with its antennas."""
        each = np.split(np.arange(self.antennas.count), self.antennas.firsts[1:])
        return [
            (one, np.concatenate([each[station] for station in one.stations]))
            for one in self._system.transmitters
        ]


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


class UnitBeams(Sampler):
    """Under `normalization="sample"` each beam is v / ‖v‖, so that its watts never vary."""

    def __init__(self, sampler: Sampler, beams: Beams) -> None:
        self._sampler, self._beams = sampler, beams
        self.batch, self.block_size = sampler.batch, sampler.block_size

    def __call__(self, samples: range, of_estimates: bool = False) -> Samples:
        return self._normalized(self._sampler(samples))

    def block(self, samples: range, of_estimates: bool = False) -> Samples:
        return self._normalized(self._sampler.block(samples))

    def _normalized(self, got: Samples) -> Samples:
        unit = ratio(1, self._beams.per_beam(got.energy))
        by_link = unit.repeat(np.diff(self._beams.link_starts), axis=1)
        return Samples(got.x * np.sqrt(unit)[:, :, None], got.energy * by_link, None)


def count_of_second_moments(system: SystemModel, by_user: bool) -> int:
    """In real numbers. Raises `SizeError`."""
    pairs = int((np.diff(system.beams.starts) ** 2).sum())
    count = system.net.K * pairs if by_user else 2 * pairs * system.model.weighs_stations
    if count > MAX_SECOND_MOMENTS:
        raise SizeError(
            f"where stations are not independent, their second moments may be at most "
            f"{MAX_SECOND_MOMENTS:,} numbers, and here they are {count:,}; let fewer stations "
            "serve each user"
        )
    return count


def _beam_sums(system: SystemModel, x: Array, energy: Vector, by_user: bool) -> list[Array]:
    """Over these samples, the sums whose means make `JointMoments`."""
    sums = [x.sum(axis=0), energy.sum(axis=0)]
    for i in range(system.net.K):
        rows = x[:, system.beams.of_user(i)].T  # (user, beam, sample)
        if by_user:
            sums.append((rows @ rows.conj().mT).real)
        elif system.model.weighs_stations:
            rows = rows[system.decoded_against[i] > 0]
            sums.append(np.tensordot(rows, rows.conj(), ([0, 2], [0, 2])))
    return sums


def scaling_and_power(groups: Groups, tails: Tails, by_user: bool) -> list[PowerControl]:
    """Stage 4, from means over the samples: the control for each of the groups' subsets.

    The first pass gives the beams' weights: LSFD in the uplink, and the stations' powers in the
    local downlink. The second gives the moments of the streams that they make, and from those each
    stream's power. `by_user` is as in `JointMoments`. Heavy `tails` add one control at the end.
    """
    system, sampler, beams = groups.system, groups.sampler, groups.system.beams
    groups.passes = 2

    def summed(batch: range) -> Iterator[list[Array]]:
        got, group = sampler(batch), groups.of(batch)
        members = (group == one for one in np.unique(group))
        return (_beam_sums(system, got.x[one], got.energy[one], by_user) for one in members)

    chosen, energies = [], []
    for mean, beam_energy, *second in groups.means(sampler.batch, summed):
        tails.see(moments := JointMoments(mean, beam_energy.clip(0), second))
        chosen.append(system.weights(moments))
        energies.append(beams.energy_by_station(moments.energy, chosen[-1]))
    weights, energy = np.array(chosen), np.array(energies)

    K, subsets = system.net.K, len(weights)
    mean, power = np.zeros((subsets, K), complex), np.zeros((subsets, K, K))
    for batch, got in groups.each(sampler.batch, sampler):
        share = groups.membership(batch, subsets) / groups.counts(subsets)
        for i, _, x in _stream_gains(beams, got.x, weights):
            mean[:, i] += (share * x[:, :, i]).sum(axis=0)
            power[:, :, i] += (share[:, :, None] * (x.real**2 + x.imag**2)).sum(axis=0)
    own = np.abs(mean) ** 2
    cross = np.maximum(power - own[:, None] * np.eye(K), 0)
    controls = list(map(system.powers, weights, map(StreamMoments, own, cross, energy)))
    return [*controls, *tails.trimmed_by_stream(controls)]


def _stream_gains(beams: Beams, x: Array, weights: Array) -> Iterator[tuple[int, slice, Array]]:
    """Each stream, its beams, and their weighted sum by (sample, control, user)."""
    for i in np.unique(beams.stream).tolist():
        own = beams.of_user(i)
        product = np.multiply if own.stop - own.start == 1 else np.matmul  # alike, but quicker
        yield i, own, product(weights[:, own], x[:, own])


def sinr(system: SystemModel, got: Samples, weights: Array, scales: Vector) -> Vector:
    """Stage 5, by (sample, control, user). With x_ki user k's gain from stream i, and s its scale:

        downlink    s_k |x_kk|² / (Σ_{i≠k} s_i |x_ki|² + 1)
        uplink      s_k |x_kk|² / (Σ_{i≠k} s_i |x_ik|² + Σ_i s_i p_i v_kᴴ C_i v_k + ‖v_k‖²)

    C counts only under the bound `estimated`. One row of `weights` may serve all controls. The
    hardening bound has no SINR for one sample; see `SystemModel.hardening_rates`.
    """
    beams, is_uplink, K = system.beams, system.model.is_uplink, system.net.K
    signal, interference = np.zeros((2, len(got.x), len(scales), K))
    energy, squares = beams.per_beam(got.energy), np.abs(weights) ** 2
    unscaled = np.zeros((len(got.x), K, K)) if len(weights) == 1 and not is_uplink else None
    for i, own, x in _stream_gains(beams, got.x, weights):
        power = x.real**2 + x.imag**2
        signal[:, :, i], power[:, :, i] = scales[:, i] * power[:, :, i], 0
        if unscaled is not None:  # all controls then take one product, at the end
            unscaled[:, i] = power[:, 0]
        elif not is_uplink:
            interference += scales[:, i, None] * power
        else:
            if got.error is not None:
                power += squares[:, own] @ got.error[:, own]
            interference[:, :, i] = np.vecdot(power, scales) + energy[:, own] @ squares[:, own].T
    if unscaled is not None:
        interference = scales @ unscaled
    return ratio(signal, interference if is_uplink else interference + 1)


def joint_rule(system: SystemModel, got: Samples) -> tuple[Vector, Vector, Vector]:
    """Stages 4 and 5 under the paper's rule, which scales a subnetwork to P in every sample.

    Returns the rate and the watts of signal, intra and inter by (sample, these four, user), and
    the watts sent by (sample, user) and by (sample, station).
    """
    net, beams, labels = system.net, system.beams, system.net.user_subnetwork
    norm = sums_by(beams.link_stream, got.energy, net.K)
    scales = ratio(system.limits.watts, sums_by(labels, norm, net.M))[:, labels]
    power = np.zeros((len(got.x), net.K, net.K))
    power[:, beams.stream] = scales[:, beams.stream, None] * (got.x.real**2 + got.x.imag**2)
    own = slice(None), system.everyone, system.everyone
    signal, power[own] = power[own], 0
    intra = power.sum(axis=1, where=system.same_subnetwork)
    inter = power.sum(axis=1, where=~system.same_subnetwork)
    received = np.stack([system.rate(signal / (1 + intra + inter)), signal, intra, inter], axis=1)
    received[:, 1:] *= system.noise_w
    by_link = got.energy * scales[:, beams.link_stream]
    return received, scales * norm, sums_by(beams.link_station, by_link, len(net.antennas))
