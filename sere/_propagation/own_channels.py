"""The user's own channels as a fading. Its gains, means and covariances are its samples'."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sere._errors import SizeError
from sere._numerics.arrays import is_finite, ordinary, ratio
from sere._numerics.jit import kernel
from sere._numerics.threads import OneAtATime
from sere._own import OwnFunction, generator
from sere._propagation.fading import Antennas, Draws, Fading
from sere._types import Array, Indices, Vector

FEATURES = {"fading": "your own channels"}
MAX_ENTRIES = 2**28
BATCH, SAMPLES_OF_GAINS = 32, 1024
# An estimator that learns from so many of a function's samples loses about 0.3% of the rate.
_FEWEST_TO_LEARN_FROM, _PER_ANTENNA = 8192, 128
_VALUES_CORRELATED, _FEWEST_LINKS, _CLEARLY_ALIKE = 2**18, 16, 0.3
_ENTRIES_AT_ONCE, _LINKS_AT_ONCE = 2**20, 8
_AXES = "sample, user, antenna"


class ChannelSource(ABC):
    """Gives complex amplitudes by (sample, user, antenna)."""

    shape: tuple[int, int]
    """The counts of users and antennas."""
    samples: int | None = None
    """How many it has; None if there is no end to them."""

    @abstractmethod
    def take(self, seed: int, samples: range) -> Array: ...

    @abstractmethod
    def for_statistics(self, seed: int, end: int, first: int = 0) -> Iterator[Array]:
        """Those of the samples that statistics are learned from, some at a time."""

    def gains(self, per_station: Indices, seed: int) -> Vector:
        """(user, station): the mean |h|² at one antenna."""
        power, count = np.zeros(self.shape), 0
        for part in self.for_statistics(seed, self.samples or SAMPLES_OF_GAINS):
            _add_powers(_as_parts(part).reshape(len(part), -1), power.ravel())
            count += len(part)
        if not is_finite(power):
            raise ValueError("the channels are so large that their powers overflow")
        firsts = per_station.cumsum() - per_station
        return np.asarray(np.add.reduceat(power, firsts, axis=1) / (count * per_station))


def _as_parts(channels: Array) -> Array:
    """Interleaved real and imaginary parts, in single or double precision."""
    channels = channels if channels.dtype == np.complex64 else channels.astype(complex, copy=False)
    return ordinary(channels).view(channels.real.dtype)


@kernel
def _add_powers(parts: Array, power: Vector) -> None:
    for s in range(len(parts)):
        row = parts[s]
        for j in range(len(power)):
            power[j] += np.float64(row[2 * j]) ** 2 + np.float64(row[2 * j + 1]) ** 2


def check_size(name: object, shape: tuple[int, ...]) -> None:
    if np.prod(shape, dtype=float) > MAX_ENTRIES:
        raise SizeError(
            f"{name}: samples x users x antennas may be at most {MAX_ENTRIES:,} at once, not "
            f"{' x '.join(f'{size:,}' for size in shape)}"
        )


def require_complex(name: object, dtype: np.dtype[Any]) -> None:
    if dtype.kind != "c":
        advice = (
            "; real numbers are likely gains, or else the parts of real + 1j * imaginary"
            if dtype.kind in "iuf"
            else ""
        )
        raise ValueError(f"{name} must hold complex amplitudes, not {dtype}{advice}")


class ChannelArray(ChannelSource):
    def __init__(self, channels: ArrayLike, name: object = "channels") -> None:
        try:
            values = np.asarray(channels)
        except (TypeError, ValueError, RuntimeError) as error:
            raise ValueError(f"{name} must be an array or a function ({error})") from None
        if values.ndim != 3 or not values.size:
            advice = "; for a single sample, give channels[None]" if values.ndim == 2 else ""
            raise ValueError(f"{name} must have the shape ({_AXES}), not {values.shape}{advice}")
        require_complex(name, values.dtype)
        check_size(name, values.shape)
        if not is_finite(values):
            sample, user, antenna = np.unravel_index(np.isfinite(values).argmin(), values.shape)
            raise ValueError(
                f"{name}: sample {sample} of user {user} at antenna {antenna} is not finite; a "
                "link without a path must be 0"
            )
        self._values = np.array(values, order="C")
        self.samples, self.shape = len(values), (values.shape[1], values.shape[2])

    def take(self, seed: int, samples: range) -> Array:
        if self.samples == 1:  # a channel that never changes
            return np.broadcast_to(self._values, (len(samples), *self.shape))
        assert samples.stop <= len(self._values)
        return self._values[samples.start : samples.stop]

    def for_statistics(self, seed: int, end: int, first: int = 0) -> Iterator[Array]:
        step = max(1, _ENTRIES_AT_ONCE // self._values[0].size)
        return (self._values[:end][start : start + step] for start in range(first, end, step))

    @cached_property
    def likeness(self) -> Vector:
        """By lag from 1: the correlation between the powers of two samples that far apart.

        It is the mean over some links. Past the first lag that shows none, only clear ones count.
        """
        links = self._values.reshape(samples := len(self._values), -1)
        step = max(links.shape[1] // max(_VALUES_CORRELATED // samples, _FEWEST_LINKS), 1) | 1
        power = np.abs(links[:, ::step].astype(complex)) ** 2
        power = power[:, power.std(axis=0) > 1e-6 * power.mean(axis=0)]
        if not power.size:
            return np.zeros(0)
        standardized = (power - power.mean(axis=0)) / power.std(axis=0)
        spectrum = (np.abs(np.fft.rfft(standardized, 2 * samples, axis=0)) ** 2).mean(axis=1)
        lag = np.arange(1, samples)
        correlation = np.fft.irfft(spectrum)[lag] / (samples - lag)
        are_neighbours = np.logical_and.accumulate(correlation > 0)
        return np.where(are_neighbours | (correlation > _CLEARLY_ALIKE), correlation, 0)

    def checksum(self) -> int:
        """Of its shape and values, in 48 bits, which any number in a store holds exactly."""
        digest = hashlib.sha256(repr(self._values.shape).encode())
        for part in self.for_statistics(0, len(self._values)):
            digest.update(part.astype("<c16").data)
        return int.from_bytes(digest.digest()[:6])


class ChannelFunction(ChannelSource):
    """It is always called for `BATCH` samples, so that each depends only on its number."""

    def __init__(self, function: OwnFunction) -> None:
        self._function, self._calls = function, OneAtATime()
        first = function.array(
            (BATCH, generator("channels", 0, 0)), (BATCH, None, None), "c", _AXES
        )
        check_size(function.name, first.shape)
        self.shape, self._latest = (first.shape[1], first.shape[2]), ((0, 0), first)

    def _batch(self, stream: str, seed: int, number: int) -> Array:
        rng = generator(stream, seed, number)
        with self._calls.lock:
            return self._function.array((BATCH, rng), (BATCH, *self.shape), "c", _AXES)

    def take(self, seed: int, samples: range) -> Array:
        parts = []
        for number in range(samples.start // BATCH, -(-samples.stop // BATCH)):
            which, batch = self._latest
            if which != (seed, number):
                self._latest = _, batch = (seed, number), self._batch("channels", seed, number)
            first = number * BATCH
            parts.append(batch[max(samples.start - first, 0) : samples.stop - first])
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def for_statistics(self, seed: int, end: int, first: int = 0) -> Iterator[Array]:
        numbers = range(first // BATCH, end // BATCH)
        return (self._batch("statistics", seed, number) for number in numbers)


def source_of(channels: Any) -> ChannelSource:
    own = None if isinstance(channels, str) else OwnFunction.of("channels", channels)
    return ChannelFunction(own) if own else ChannelArray(channels)


class OwnChannels(Fading):
    has_gains = True

    def __init__(
        self, source: ChannelSource, per_station: Indices, seed: int, is_one_band: bool = False
    ) -> None:
        self._source, self._seed, self.is_one_band = source, seed, is_one_band
        self.is_constant = source.samples == 1
        self.samples = None if self.is_constant else source.samples
        enough = max(_FEWEST_TO_LEARN_FROM, _PER_ANTENNA * int(per_station.max()))
        self._learned_from, self._is_half_learned = source.samples or enough, False
        self.gains = source.gains(per_station, seed)
        self._learned: list[tuple[Array, Array]] = []
        """The means and covariances of the first half of those samples, and of all."""

    @property
    def features(self) -> dict[str, Any]:
        return FEATURES

    @property
    def likeness(self) -> Vector:
        """As `ChannelArray` has it. A function's calls are independent."""
        return self._source.likeness if isinstance(self._source, ChannelArray) else np.zeros(0)

    @cached_property
    def half_learned(self) -> "OwnChannels":
        """The same channels and gains, with the means and covariances of half as many samples."""
        twin = copy(self)
        vars(twin).update(_is_half_learned=True)
        return twin

    def draw(self, draws: Draws) -> Array:
        return self._source.take(draws.seed, draws.samples)

    def _mean_and_covariance(self, antennas: Antennas) -> tuple[Array, Array]:
        """Over the gains. A block is a station, since only a channel estimator asks."""
        if not self._learned:
            self._learned[:] = self._learn(antennas)
        return self._learned[0 if self._is_half_learned else -1]

    def _learn(self, antennas: Antennas) -> Iterator[tuple[Array, Array]]:
        """Sums go around the first sample, so that a small covariance does not cancel."""
        n, unit = antennas.n, ratio(1, np.sqrt(self.gains))[:, :, None]
        total, lower = (
            np.zeros((self.gains.size, n), complex),
            np.zeros((self.gains.size, n, n), complex),
        )
        shift, count = None, 0
        for end in (max(self._learned_from // 2, 1), self._learned_from):
            for part in self._source.for_statistics(self._seed, end, count):
                parts = _as_parts(antennas.padded(part)).reshape(len(part), -1, 2 * n)
                shift = parts[0].astype(float) if shift is None else shift
                _add_moments(parts, shift, total.view(float), lower.view(float))
                count += len(part)
            assert shift is not None
            apart = (total / count).reshape(*self.gains.shape, n) * unit
            second = (lower + np.tril(lower, -1).conj().mT).reshape(*apart.shape, n) / count
            mean = shift.view(complex).reshape(apart.shape) * unit + apart
            covariance = (
                second * unit[..., None] ** 2 - apart[..., None] * apart[..., None, :].conj()
            )
            yield mean.reshape(antennas.K, -1), covariance

    def mean(self, antennas: Antennas) -> Array:
        return self._mean_and_covariance(antennas)[0]

    def covariance(self, antennas: Antennas) -> Array:
        return self._mean_and_covariance(antennas)[1]


@kernel
def _add_moments(parts: Array, shift: Vector, total: Vector, lower: Vector) -> None:
    """Of d = `parts` - `shift` by (sample, link, 2 n): Σ d, and the lower triangle of Σ d dᴴ."""
    samples, links, n = len(parts), parts.shape[1], parts.shape[2] // 2
    d = np.empty((_LINKS_AT_ONCE, 2 * n, samples))
    for first in range(0, links, _LINKS_AT_ONCE):
        count = min(_LINKS_AT_ONCE, links - first)
        for s in range(samples):
            for i in range(count):
                for c in range(2 * n):
                    d[i, c, s] = parts[s, first + i, c] - shift[first + i, c]
        for i in range(count):
            for a in range(n):
                x = y = 0.0
                for s in range(samples):
                    x, y = x + d[i, 2 * a, s], y + d[i, 2 * a + 1, s]
                total[first + i, 2 * a] += x
                total[first + i, 2 * a + 1] += y
                for b in range(a + 1):
                    x = y = 0.0
                    for s in range(samples):
                        p, q = d[i, 2 * a, s], d[i, 2 * a + 1, s]
                        x += p * d[i, 2 * b, s] + q * d[i, 2 * b + 1, s]
                        y += q * d[i, 2 * b, s] - p * d[i, 2 * b + 1, s]
                    lower[first + i, a, 2 * b] += x
                    lower[first + i, a, 2 * b + 1] += y
