"""One fading sample of all channels and their estimates.

Complex matrices are real arrays of interleaved parts, by (antenna, user). Under correlation every
station has N antennas here; those that it lacks hear nothing.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sere._model import spatial
from sere._model.system import SystemModel
from sere._network.parts import fading_of
from sere._numerics import hermitian
from sere._numerics.jit import exact_kernel, inlined_kernel, kernel, maximum
from sere._numerics.lanes import WIDTH, Lanes, cast, load, padded, sqrt, store
from sere._numerics.random import counter, draw_row, stream_key, subkey
from sere._propagation.fading import PHASE_OFFSET, PHASE_STREAM, PILOT_STREAM
from sere._types import Array, Indices


class Factors(NamedTuple):
    """By (station, row, column, real or imaginary, padded user). Without correlation N is 1."""

    channel: Array
    """F, for which F Fᴴ is the covariance."""
    estimate: Array
    """The estimator's matrix, times the root of the user's power; empty for perfect knowledge."""
    root_watts: Array
    deviation: float
    """Of the noise on a pilot."""
    mean: Array
    """The line of sight b, as one column. It is empty under Rayleigh fading."""
    has_random_phases: bool
    is_mean_known: bool
    """Whether the estimates have it as it is, and not through the pilots."""


class Channels:
    def __init__(self, system: SystemModel, seed: int) -> None:
        self._system, key = system, stream_key(seed)
        keys = key, subkey(key, PILOT_STREAM), subkey(key, PHASE_STREAM)
        self._keys = np.array(keys, np.uint64)
        self._station_of = system.all_antennas.station_of
        self._prepared: dict[type, tuple[Array, ...] | Factors] = {}

    def draw(self, sample: int, dtype: type) -> tuple[Array, Array]:
        """The estimates and the channels."""
        known: Array = np.empty((len(self._station_of), 2 * self._system.net.K), dtype)
        return self.drawn_by(_draw_estimates_first, _draw_channels_first, sample, known)

    def drawn_by(
        self,
        estimates_first: Callable[..., None],
        channels_first: Callable[..., None],
        sample: int,
        known: Array,
        true: Array | None = None,
    ) -> tuple[Array, Array]:
        """By whichever kernel the model needs, into these arrays."""
        system, dtype = self._system, known.dtype.type
        if dtype not in self._prepared:
            is_mmse = system.statistics.estimator is None  # see `estimates_first`
            in_full = system.model.is_uplink or system.correlation or not is_mmse
            self._prepared[dtype] = self._factors(dtype) if in_full else self._amplitudes(dtype)
        if system.statistics.error is None:
            true = known
        elif true is None:
            true = np.empty_like(known)
        nodes = self._keys, sample, system.statistics.number, self._station_of
        if isinstance(prepared := self._prepared[dtype], Factors):
            channels_first(*nodes, prepared, known, true)
        else:
            estimates_first(*nodes, *prepared, known, true)
        return known, true

    def _amplitudes(self, dtype: type) -> tuple[Array, ...]:
        statistics = self._system.statistics
        deviation = np.zeros((0, 0)) if statistics.error is None else np.sqrt(statistics.error)
        return tuple(
            np.ascontiguousarray(one.T, dtype) for one in (statistics.amplitude, deviation)
        )

    def _factors(self, dtype: type) -> Factors:
        system, root = self._system, np.sqrt(self._system.watts)
        assert system.statistics.fading
        (correlation, b, _), G = system.statistics.fading, system.statistics.estimator
        (K, L), pilot, noise = system.gains.shape, system.statistics.number, system.statistics.noise
        N, width = correlation.N if correlation else 1, padded.py_func(K)  # type: ignore[attr-defined]
        channel: Array = np.zeros((L, N, N, 2, width), dtype)
        estimate: Array = np.zeros((L * (noise is not None), N, N, 2, width), dtype)
        mean: Array = np.zeros((L * (b is not None), N, 1, 2, width), dtype)

        def put(target: Array, matrices: Array) -> None:
            by_entry = np.moveaxis(matrices, 1, -1)
            target[..., 0, :K], target[..., 1, :K] = by_entry.real, by_entry.imag

        for piece in correlation.pieces() if correlation else [slice(None)]:
            if correlation:
                R = spatial.covariances(correlation, system.gains, piece)
            else:
                R = np.ascontiguousarray(system.gains.T[:, :, None, None], complex)
            if G is not None:
                put(estimate[piece], G[:, piece].swapaxes(0, 1) * root[:, None, None])
            elif noise is not None:
                F = spatial.pilot_whitening(R, pilot, noise)[:, pilot]
                put(estimate[piece], R @ F.conj().swapaxes(2, 3) @ F * root[:, None, None])
            hermitian.to_factors(R.reshape(-1, N, N))
            put(channel[piece], R)
        if b is not None:
            put(mean, (np.sqrt(system.gains)[:, :, None] * b).swapaxes(0, 1)[..., None])
        return Factors(
            channel,
            estimate,
            root.astype(dtype),
            (noise or 0.0) ** 0.5,
            mean,
            has_random_phases=fading_of(system.net).has_random_phases,
            is_mean_known=b is not None and noise is not None and G is None,
        )


@exact_kernel
def _keys_of(key: np.uint64, sample: int, count: int) -> Array:
    keys = np.empty(padded(count), np.uint64)
    for k in range(len(keys)):
        keys[k] = subkey(subkey(key, sample), k)
    return keys


@exact_kernel
def _draw_estimates_first(
    keys: Array,
    sample: int,
    pilot: Indices,
    station_of: Indices,
    amplitude: Array,
    deviation: Array,
    known: Array,
    true: Array,
) -> None:
    """The estimates a w and the channels. Without errors, w is the paper's model's own fading.

    `amplitude` and `deviation` are by (station, user); the latter is empty for perfect knowledge.
    """
    K = len(pilot)
    own_keys = _keys_of(keys[0], sample, K)
    pilot_keys = _keys_of(keys[1], sample, maximum(pilot) + 1)
    x, y = np.empty(len(own_keys), np.float32), np.empty(len(own_keys), np.float32)
    u, v = np.empty(len(pilot_keys), np.float32), np.empty(len(pilot_keys), np.float32)
    for j in range(len(station_of)):
        a, estimate, channel = amplitude[station_of[j]], known[j], true[j]
        draw_row(counter(j), own_keys, x, y)
        if len(deviation) == 0:
            for k in range(K):
                estimate[2 * k], estimate[2 * k + 1] = a[k] * x[k], a[k] * y[k]
            continue
        draw_row(counter(j), pilot_keys, u, v)
        c = deviation[station_of[j]]
        for k in range(K):
            real, imaginary = a[k] * u[pilot[k]], a[k] * v[pilot[k]]
            estimate[2 * k], estimate[2 * k + 1] = real, imaginary
            channel[2 * k], channel[2 * k + 1] = real + c[k] * x[k], imaginary + c[k] * y[k]


@exact_kernel
def _draw_rows(first: int, keys: Array, out: Array) -> None:
    """`out` is by (antenna from `first` on, real or imaginary, key)."""
    for a in range(len(out)):
        draw_row(counter(first + a), keys, out[a, 0], out[a, 1])


@inlined_kernel
def _multiply(matrices: Array, station: int, vectors: Array, is_lower: bool, out: Array) -> None:
    """Each user's matrix at this station times its vector."""
    N, width = matrices.shape[1], matrices.shape[4]
    for a in range(N):
        for k in range(0, width, WIDTH):
            real = imaginary = cast(0, out.dtype)
            for b in range(a + 1 if is_lower else N):
                entry = ((station * N + a) * N + b) * 2 * width + k
                c, s = load(matrices, entry), load(matrices, entry + width)
                x = cast(load(vectors, 2 * b * width + k), out.dtype)
                y = cast(load(vectors, (2 * b + 1) * width + k), out.dtype)
                real, imaginary = real + c * x - s * y, imaginary + c * y + s * x
            store(out, 2 * a * width + k, real)
            store(out, (2 * a + 1) * width + k, imaginary)


@inlined_kernel
def to_unit(x: Lanes, y: Lanes) -> tuple[Lanes, Lanes]:
    """As `fading.to_unit`."""
    moved = x + PHASE_OFFSET
    scale = 1 / sqrt(moved * moved + y * y)
    return moved * scale, y * scale


@kernel
def _line_of_sight(of: Factors, station: int, keys: Array, normals: Array, out: Array) -> None:
    """e^(iφ) b for each user, by (antenna, real or imaginary, user)."""
    N, width = len(out), len(keys)
    if of.has_random_phases:
        _draw_rows(station, keys, normals)
    for k in range(0, width, WIDTH):
        c, s = cast(1, out.dtype), cast(0, out.dtype)
        if of.has_random_phases:
            x, y = load(normals, k), load(normals, width + k)
            c, s = to_unit(cast(x, out.dtype), cast(y, out.dtype))
        for a in range(N):
            entry = (station * N + a) * 2 * width + k
            p, q = load(of.mean, entry), load(of.mean, entry + width)
            store(out, 2 * a * width + k, c * p - s * q)
            store(out, (2 * a + 1) * width + k, c * q + s * p)


@kernel
def _draw_channels_first(
    keys: Array,
    sample: int,
    pilot: Indices,
    station_of: Indices,
    of: Factors,
    known: Array,
    true: Array,
) -> None:
    """The channels, then what each pilot receives of them, and from that the estimates."""
    K, N, pilots = len(pilot), of.channel.shape[1], maximum(pilot) + 1
    own_keys, pilot_keys = _keys_of(keys[0], sample, K), _keys_of(keys[1], sample, pilots)
    white = np.empty((N, 2, len(own_keys)), np.float32)
    noise = np.empty((N, 2, len(pilot_keys)), np.float32)
    h, on_pilot = np.empty(white.shape, true.dtype), np.zeros(white.shape, true.dtype)
    real, imaginary = np.empty(pilots), np.empty(pilots)
    phase_keys = _keys_of(keys[2], sample, K * (len(of.mean) > 0))
    normals, mean = np.empty((1, 2, len(own_keys)), np.float32), np.empty(white.shape, true.dtype)
    for first in range(0, len(station_of), N):
        _draw_rows(first, own_keys, white)
        _multiply(of.channel, station_of[first], white, True, h)
        if len(of.mean):
            _line_of_sight(of, station_of[first], phase_keys, normals, mean)
            for place in range(0, 0 if of.is_mean_known else h.size, WIDTH):
                store(h, place, load(h, place) + load(mean, place))
        for a in range(N):
            for k in range(K):
                true[first + a, 2 * k] = of.root_watts[k] * h[a, 0, k]
                true[first + a, 2 * k + 1] = of.root_watts[k] * h[a, 1, k]
        if len(of.estimate) == 0:
            continue
        _draw_rows(first, pilot_keys, noise)
        for a in range(N):
            for t in range(pilots):
                real[t], imaginary[t] = of.deviation * noise[a, 0, t], of.deviation * noise[a, 1, t]
            for k in range(K):
                own = np.uint64(
                    pilot[k]
                )  # unsigned, which spares the test for an index from the end
                real[own] += h[a, 0, k]
                imaginary[own] += h[a, 1, k]
            for k in range(K):
                own = np.uint64(pilot[k])
                on_pilot[a, 0, k], on_pilot[a, 1, k] = real[own], imaginary[own]
        _multiply(of.estimate, station_of[first], on_pilot, False, h)
        for a in range(N):
            for k in range(K):
                known[first + a, 2 * k], known[first + a, 2 * k + 1] = h[a, 0, k], h[a, 1, k]
        for a in range(N if of.is_mean_known else 0):
            for k in range(K):
                x, y = of.root_watts[k] * mean[a, 0, k], of.root_watts[k] * mean[a, 1, k]
                true[first + a, 2 * k] += x
                true[first + a, 2 * k + 1] += y
                known[first + a, 2 * k] += x
                known[first + a, 2 * k + 1] += y
