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
from sere._numerics.arrays import ratio
from sere._own import OwnFunction, generator
from sere._propagation.fading import Antennas, Draws, Fading
from sere._types import Array, Indices, Vector

FEATURES = {"fading": "your own channels"}
MAX_ENTRIES = 2**28
BATCH, SAMPLES_OF_GAINS = 32, 1024
# An estimator that learns from so many of a function's samples loses about 0.3% of the rate.
_FEWEST_TO_LEARN_FROM, _PER_ANTENNA = 8192, 128
_MOST_VALUES_CORRELATED, _CLEARLY_ALIKE = 2**21, 0.3
_ENTRIES_AT_ONCE = 2**20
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
    def for_statistics(self, seed: int, count: int) -> Iterator[Array]:
        """The first `count` samples that statistics are learned from, some at a time."""

    def gains(self, per_station: Indices, seed: int) -> Vector:
        """(user, station): the mean |h|² at one antenna."""
        power, count = np.zeros(self.shape), 0
        with np.errstate(over="ignore"):
            for part in self.for_statistics(seed, self.samples or SAMPLES_OF_GAINS):
                power, count = (
                    power + (np.abs(part.astype(complex)) ** 2).sum(axis=0),
                    count + len(part),
                )
        if not np.isfinite(power.sum()):
            raise ValueError("the channels are so large that their powers overflow")
        firsts = per_station.cumsum() - per_station
        return np.asarray(np.add.reduceat(power, firsts, axis=1) / (count * per_station))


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
        if not (is_finite := np.isfinite(values)).all():
            sample, user, antenna = np.unravel_index(is_finite.argmin(), values.shape)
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

    def for_statistics(self, seed: int, count: int) -> Iterator[Array]:
        step = max(1, _ENTRIES_AT_ONCE // self._values[0].size)
        return (self._values[:count][first : first + step] for first in range(0, count, step))

    @cached_property
    def likeness(self) -> Vector:
        """By lag from 1: the correlation between the powers of two samples that far apart.

        It is the mean over some links. Past the first lag that shows none, only clear ones count.
        """
        links = self._values.reshape(samples := len(self._values), -1)
        step = -(-links.size // _MOST_VALUES_CORRELATED)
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
        self._function = function
        first = function.array(
            (BATCH, generator("channels", 0, 0)), (BATCH, None, None), "c", _AXES
        )
        check_size(function.name, first.shape)
        self.shape, self._latest = (first.shape[1], first.shape[2]), ((0, 0), first)

    def _batch(self, stream: str, seed: int, number: int) -> Array:
        rng = generator(stream, seed, number)
        return self._function.array((BATCH, rng), (BATCH, *self.shape), "c", _AXES)

    def take(self, seed: int, samples: range) -> Array:
        parts = []
        for number in range(samples.start // BATCH, -(-samples.stop // BATCH)):
            which, batch = self._latest
            if which != (seed, number):
                self._latest = _, batch = (seed, number), self._batch("channels", seed, number)
            first = number * BATCH
            parts.append(batch[max(samples.start - first, 0) : samples.stop - first])
        return np.concatenate(parts)

    def for_statistics(self, seed: int, count: int) -> Iterator[Array]:
        return (self._batch("statistics", seed, number) for number in range(count // BATCH))


def source_of(channels: Any) -> ChannelSource:
    own = None if isinstance(channels, str) else OwnFunction.of("channels", channels)
    return ChannelFunction(own) if own else ChannelArray(channels)


class OwnChannels(Fading):
    def __init__(
        self, source: ChannelSource, per_station: Indices, seed: int, is_one_band: bool = False
    ) -> None:
        self._source, self._seed, self.is_one_band = source, seed, is_one_band
        self.is_constant = source.samples == 1
        self.samples = None if self.is_constant else source.samples
        enough = max(_FEWEST_TO_LEARN_FROM, _PER_ANTENNA * int(per_station.max()))
        self._learned_from = source.samples or enough
        self.gains = source.gains(per_station, seed)
        self._scale = ratio(1, np.sqrt(self.gains)).repeat(per_station, axis=1)
        self._statistics: dict[int, tuple[Array, Array]] = {}

    @property
    def features(self) -> dict[str, Any]:
        return FEATURES

    def couples_antennas(self, with_pilots: bool) -> bool:
        return with_pilots

    @property
    def likeness(self) -> Vector:
        """As `ChannelArray` has it. A function's calls are independent."""
        return self._source.likeness if isinstance(self._source, ChannelArray) else np.zeros(0)

    @cached_property
    def half_learned(self) -> "OwnChannels":
        """The same channels and gains, with the means and covariances of half as many samples."""
        twin = copy(self)
        vars(twin).update(_learned_from=self._learned_from // 2, _statistics={})
        return twin

    def _over_the_gains(self, channels: Array, antennas: Antennas) -> Array:
        padded = np.zeros((len(channels), antennas.K, antennas.count), complex)
        padded[:, :, antennas.exists] = channels * self._scale
        return padded

    def draw(self, draws: Draws) -> Array:
        return self._over_the_gains(self._source.take(draws.seed, draws.samples), draws.antennas)

    def _mean_and_covariance(self, antennas: Antennas) -> tuple[Array, Array]:
        """Sums go around the first sample, so that a small covariance does not cancel."""
        if (n := antennas.n) not in self._statistics:
            shape = antennas.K, antennas.count // n, n
            first, total, squares, count = None, 0j, 0j, 0
            for part in self._source.for_statistics(self._seed, self._learned_from):
                g = self._over_the_gains(part, antennas).reshape(len(part), *shape)
                first = g[0].copy() if first is None else first
                g = np.moveaxis(g - first, 0, -1)
                total, squares = total + g.sum(axis=-1), squares + g @ g.conj().mT
                count += len(part)
            shift = np.asarray(total / count)
            covariance = squares / count - shift[..., None] * shift[..., None, :].conj()
            self._statistics[n] = (first + shift).reshape(antennas.K, -1), covariance
        return self._statistics[n]

    def mean(self, antennas: Antennas) -> Array:
        return self._mean_and_covariance(antennas)[0]

    def covariance(self, antennas: Antennas) -> Array:
        return self._mean_and_covariance(antennas)[1]
