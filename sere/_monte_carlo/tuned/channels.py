"""Stages 1 and 2, tuned: fading and channel estimation, for `WIDTH` of something at once.

Both stages treat every sample alike, and every block of antennas (see `fading`). So the *lanes* of
a vector register hold either consecutive samples or, in a large network, consecutive blocks. The
kernels are the same for both.

Channels *in lanes* are real, by (group of blocks, stream, antenna in its block, real or imaginary,
lane). An *entry* is the last two axes. Matrices are by (entry, 2, lane), and have a single lane
where all lanes share them.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from sere._model.sharing import Latest
from sere._model.system import SystemModel
from sere._monte_carlo.clustered.self_test import blas_works
from sere._monte_carlo.tuned.turning import empty_lanes, fill_lanes, read_lanes
from sere._network.parts import fading_of
from sere._numerics import hermitian
from sere._numerics.arrays import ratio
from sere._numerics.blas import PLAIN, REAL_GEMM, fortran, routines
from sere._numerics.jit import aligned_empty, exact_kernel, inlined_kernel, kernel
from sere._numerics.lanes import WIDTH, Lanes, cast, get, halves, load, put, sqrt, store
from sere._numerics.random import (
    counters_of,
    mixed,
    normals_from_words,
    quick_normals_from_words,
    stream_key,
    subkey,
)
from sere._propagation.fading import PHASE_OFFSET, PHASE_STREAM, PILOT_STREAM, Draws, Rayleigh
from sere._propagation.rician import RicianFading
from sere._types import Array, Indices

_NORMALS_AT_ONCE = 32  # entries, which then stay in the first cache
_LATEST_ROOTS, _NO_BLAS = Latest(), np.zeros(0, np.uintp)


class Drawn(NamedTuple):
    """In lanes, and without the streams' watts. Under perfect knowledge they are one array."""

    estimates: Array
    channels: Array


class _Matrices(NamedTuple):
    """Those that a model does without have no entries."""

    roots: Array
    mean: Array
    deviation: Array
    """Of the noise on a pilot."""
    whitening: Array
    amplitude: Array
    known_mean: Array


class Channels:
    def __init__(self, system: SystemModel, seed: int, has_samples_in_lanes: bool) -> None:
        self._system, self._seed, self._fading = system, seed, fading_of(system.net)
        self._antennas = antennas = system.statistics.law.antennas
        self._is_gaussian = type(self._fading) in (Rayleigh, RicianFading)
        self.needs_no_kernel = not self._is_gaussian and system.model.pilots is None
        self.batch, self._blocks_in_lanes = (WIDTH, 1) if has_samples_in_lanes else (1, WIDTH)
        self._station_of_block = antennas.station_of[:: antennas.n]
        groups = -(-len(self._station_of_block) // self._blocks_in_lanes)
        self._shape = groups, system.streams.size, antennas.n
        lanes = np.arange(WIDTH) % self._blocks_in_lanes
        block = np.arange(groups)[:, None, None] * self._blocks_in_lanes + lanes
        self._block_counters = _counters(block)
        self._counters = _counters(block * antennas.n + np.arange(antennas.n)[:, None])
        key = stream_key(seed)
        self._keys = [key, *(np.uint64(subkey(key, one)) for one in (PILOT_STREAM, PHASE_STREAM))]
        self._matrices: dict[type, _Matrices] = {}

    def draw(self, samples: range, dtype: type) -> Drawn:
        """Of samples within one batch. Lanes are always full, so no bit depends on which."""
        statistics, matrices = self._system.statistics, self._matrices_for(dtype)
        (groups, streams, _), first = self._shape, samples.start - samples.start % self.batch
        has_large_blocks = self.batch > 1 and self._antennas.n >= hermitian.FEWEST_FOR_BLAS
        uses_blas = has_large_blocks and dtype is np.float64 and blas_works()
        blas = routines(single=False) if uses_blas else _NO_BLAS
        keys = partial(_keys_of, first, self.batch)
        phases = empty_lanes((groups * self._fading.has_random_phases, streams, 1), dtype)
        if len(phases):
            _draw_phases(keys(self._keys[2], streams), self._block_counters, phases)
        if self._is_gaussian:
            channels = empty_lanes(self._shape, dtype)
            random = keys(self._keys[0], streams), self._counters
            _fade(blas, *random, matrices.roots, matrices.mean, phases, channels)
        else:
            samples = range(
                first, min(first + self.batch, self._fading.samples or first + self.batch)
            )
            channels = self._to_lanes(*self.given(samples), dtype)
        if statistics.training is None:
            return Drawn(channels, channels)
        estimates, unit = empty_lanes(self._shape, dtype), ratio(1, np.sqrt(statistics.watts))
        random = keys(self._keys[1], int(statistics.pilot.max()) + 1), self._counters
        _estimate(blas, *random, statistics.pilot, unit, *matrices[2:], phases, channels, estimates)
        return Drawn(estimates, channels)

    def given(self, samples: range) -> tuple[Array, float]:
        """Of a fading that draws an array: (sample, stream, antenna), and what multiplies that."""
        antennas = self._antennas
        drawn = self._fading.draw(Draws(self._seed, samples, antennas))
        if self._fading.has_gains:
            return antennas.padded(drawn), self._system.model.noise**-0.5
        return np.sqrt(self._system.gains)[:, antennas.station_of] * antennas.exists * drawn, 1.0

    def _to_lanes(self, array: Array, scale: float, dtype: type) -> Array:
        """From complex (sample, stream, antenna). The last sample fills any further lane."""
        lanes = empty_lanes(self._shape, dtype)
        if self.batch > 1:
            fill_lanes(array.reshape(len(array), -1), 0, self._entries_by_stream, scale, lanes)
            return lanes
        blocks = np.ascontiguousarray(array[0].T).reshape(len(self._station_of_block), -1)
        for group, of_group in enumerate(lanes):
            rows = blocks[group * WIDTH : (group + 1) * WIDTH]
            fill_lanes(rows, 0, self._entries_by_antenna, scale, of_group)
        return lanes

    def by_stream(self, lanes: Array, samples: range) -> Array:
        """Back to complex (sample, stream, antenna)."""
        if self.batch == 1:
            return np.ascontiguousarray(self.by_antenna(lanes, samples).mT)
        array = np.empty((len(samples), self._shape[1], self._antennas.count), complex)
        rows = array.reshape(len(array), -1)
        read_lanes(lanes, samples.start % WIDTH, self._entries_by_stream, rows)
        return array

    def by_antenna(self, lanes: Array, samples: range) -> Array:
        """To complex (sample, antenna, stream), in the precision of the lanes."""
        shape = len(samples), self._antennas.count, self._shape[1]
        array = np.empty(shape, np.result_type(lanes, np.complex64))
        if self.batch > 1:
            rows = array.reshape(len(array), -1)
            read_lanes(lanes, samples.start % WIDTH, self._entries_by_antenna, rows)
            return array
        blocks = array.reshape(len(self._station_of_block), -1)
        for group, of_group in enumerate(lanes):
            rows = blocks[group * WIDTH : (group + 1) * WIDTH]
            read_lanes(of_group, 0, self._entries_by_antenna, rows)
        return array

    @cached_property
    def _entries_by_stream(self) -> Indices:
        return np.arange(np.prod(self._shape)).reshape(self._shape).swapaxes(0, 1).flatten()

    @cached_property
    def _entries_by_antenna(self) -> Indices:
        """With blocks in lanes, those of one group."""
        shape = self._shape if self.batch > 1 else (1, *self._shape[1:])
        return np.arange(np.prod(shape)).reshape(shape).mT.flatten()

    def _matrices_for(self, dtype: type) -> _Matrices:
        """Matrices that lanes share stay in double precision, as the statistics hold them."""
        dtype = dtype if self.batch == 1 else np.float64
        if dtype not in self._matrices:
            self._matrices[dtype] = self._made(dtype)
        return self._matrices[dtype]

    def _made(self, dtype: type) -> _Matrices:
        statistics, law = self._system.statistics, self._system.statistics.law
        laid_out = partial(self._laid_out, dtype=dtype)
        none: Array = np.zeros((0, 2, 1), dtype)
        roots = mean = none
        if law.mean is not None:
            mean = laid_out(law.mean.__getitem__)
        if self._is_gaussian and self.batch > 1:
            roots = laid_out(law.roots().__getitem__)
        elif self._is_gaussian:
            setting = law.gains, law.antennas.n, dtype
            roots = _LATEST_ROOTS.get(law.net, setting, partial(laid_out, law.roots_of))
        if statistics.training is None:
            return _Matrices(roots, mean, none, none, none, none)
        (A, F), deviation = statistics.estimator_matrices(), np.sqrt(statistics.training.noise + 0j)
        known_mean = mean if statistics.training.estimator.knows_means else none
        estimator = (laid_out(matrices.__getitem__) for matrices in (deviation, F, A))
        return _Matrices(roots, mean, *estimator, known_mean)  # type: ignore[call-arg, misc]

    def _laid_out(self, of_stations: Callable[[slice], Array], dtype: type) -> Array:
        """From complex matrices by (station, ...) to (entry, 2, lane)."""
        stations = self._station_of_block
        if self.batch > 1:
            matrices = of_stations(slice(None))
            by_block = matrices if len(matrices) == len(stations) else matrices[stations]
            return by_block.view(float).reshape(-1, 2, 1)
        out = np.zeros(0)
        for group in range(self._shape[0]):  # a few at a time, since they may be large
            some = stations[group * WIDTH : (group + 1) * WIDTH]
            matrices = of_stations(slice(some[0], some[-1] + 1))[some - some[0]]
            by_entry = matrices.reshape(len(some), -1).view(float).T
            if not group:
                out = np.zeros((self._shape[0], len(by_entry), WIDTH), dtype)
            out[group, :, : len(some)] = by_entry
        return out.reshape(-1, 2, WIDTH)


def _counters(indices: Indices) -> Array:
    """From (group, antenna, lane) to the same shape."""
    return counters_of(indices.ravel())[: indices.size].reshape(indices.shape)


@exact_kernel
def _keys_of(first_sample: int, batch: int, key: np.uint64, count: int) -> Array:
    """(stream or pilot, lane)."""
    keys = np.empty((count, WIDTH), np.uint64)
    for lane in range(WIDTH):
        of_sample = subkey(key, first_sample + lane % batch)
        for k in range(count):
            keys[k, lane] = subkey(of_sample, k)
    return keys


@kernel
def _draw_normals(keys: Array, counters: Array, words: Array, out: Array) -> None:
    """CN(0, 1) for each key and counter, as entries of `out`. `words` is scratch."""
    high, low, count = words[0], words[1], len(keys) * len(counters)
    for k in range(len(keys)):
        for a in range(len(counters)):
            top, bottom = halves(mixed(load(keys, k * WIDTH) + load(counters, a * WIDTH)))
            store(high, (k * len(counters) + a) * WIDTH, top)
            store(low, (k * len(counters) + a) * WIDTH, bottom)
    if out.itemsize == 4:
        quick_normals_from_words(high, low, count * WIDTH)
    else:
        normals_from_words(high, low, count * WIDTH)
    for entry in range(count):
        real, imaginary = load(high, entry * WIDTH), load(low, entry * WIDTH)
        put(out, entry, cast(real, out.dtype), cast(imaginary, out.dtype))


@inlined_kernel
def _room_for_words(N: int) -> tuple[int, Array]:
    """How many streams or pilots to draw at once, and scratch for that."""
    count = max(_NORMALS_AT_ONCE // N, 1)
    words = aligned_empty(2 * count * N * WIDTH, np.dtype(np.float32))
    return count, words.reshape(2, count * N * WIDTH)


@inlined_kernel
def _coefficient(matrices: Array, entry: int, like: Array) -> tuple[Lanes, Lanes]:
    if matrices.shape[2] == 1:
        real = cast(matrices[np.uint64(entry), 0, 0], like.dtype)
        imaginary = cast(matrices[np.uint64(entry), 1, 0], like.dtype)
    else:
        real = cast(load(matrices, 2 * WIDTH * entry), like.dtype)
        imaginary = cast(load(matrices, 2 * WIDTH * entry + WIDTH), like.dtype)
    return real, imaginary


@inlined_kernel
def _row_times(
    matrices: Array, row: int, N: int, count: int, vectors: Array, first: int
) -> tuple[Lanes, Lanes]:
    """The first `count` terms of a row of N, times the entries from `first` on."""
    real = imaginary = less = more = cast(0, vectors.dtype)
    for b in range(count):
        c, s = _coefficient(matrices, row * N + b, vectors)
        x, y = get(vectors, first + b)
        real, imaginary = real + c * x, imaginary + c * y
        less, more = less + s * y, more + s * x
    return real - less, imaginary + more


@kernel
def _multiply_by_blas(
    blas: Array,
    matrices: Array,
    matrix: int,
    N: int,
    x: Array,
    vector: int,
    out: Array,
    target: int,
) -> None:
    """A large matrix that the lanes share, times a vector. It may work in place.

    That is one real product, whose right side has the rows (Re, Im) and (-Im, Re) for each entry.
    """
    right, factors = np.empty(4 * N * WIDTH, x.dtype), np.ones(2, x.dtype)
    for b in range(N):
        real, imaginary = get(x, vector * N + b)
        put(right, 2 * b, real, imaginary)
        put(right, 2 * b + 1, 0 - imaginary, real)
    factors[1], width = 0, 2 * WIDTH
    left, product = matrices[matrix * N * N :], out.reshape(-1)[target * N * width :]
    fortran(
        blas[REAL_GEMM],
        (
            PLAIN,
            PLAIN,
            width,
            N,
            2 * N,
            factors,
            right,
            width,
            left,
            2 * N,
            factors[1:],
            product,
            width,
        ),
    )


@kernel
def _multiply_in_place(
    blas: Array, lower: Array, matrix: int, count: int, N: int, x: Array, vector: int
) -> None:
    """So many lower triangular matrices from `matrix` on, each times its vector of x."""
    if len(blas):
        for i in range(count):
            _multiply_by_blas(blas, lower, matrix + i, N, x, vector + i, x, vector + i)
        return
    for i in range(count):
        for a in range(N - 1, -1, -1):
            real, imaginary = _row_times(lower, (matrix + i) * N + a, N, a + 1, x, (vector + i) * N)
            put(x, (vector + i) * N + a, real, imaginary)


@kernel
def _add_lines_of_sight(
    mean: Array, phases: Array, link: int, targets: Indices, N: int, sign: int, out: Array
) -> None:
    """± e^(iφ) b of the links from `link` on, each to its target among the vectors of `out`."""
    for k in range(len(targets)):
        c, s = cast(sign, out.dtype), cast(0, out.dtype)
        if len(phases):
            c, s = get(phases, link + k)
            c, s = c * sign, s * sign
        for a in range(N):
            p, q = _coefficient(mean, (link + k) * N + a, out)
            real, imaginary = get(out, targets[k] * N + a)
            put(out, targets[k] * N + a, real + c * p - s * q, imaginary + c * q + s * p)


@kernel
def _draw_phases(keys: Array, counters: Array, out: Array) -> None:
    """As `fading.to_unit`."""
    count, words = _room_for_words(1)
    for group in range(len(out)):
        for first in range(0, len(keys), count):
            _draw_normals(keys[first : first + count], counters[group], words, out[group, first:])
    for link in range(len(out) * len(keys)):
        x, y = get(out, link)
        moved = x + PHASE_OFFSET
        scale = 1 / sqrt(moved * moved + y * y)
        put(out, link, moved * scale, y * scale)


@kernel
def _fade(
    blas: Array, keys: Array, counters: Array, roots: Array, mean: Array, phases: Array, h: Array
) -> None:
    """Stage 1 for Rayleigh and Rician fading: h = R^½ z + e^(iφ) b."""
    groups, streams, N = h.shape[:3]
    (count, words), everyone = _room_for_words(N), np.arange(streams)
    for group in range(groups):
        for first in range(0, streams, count):
            some, link = keys[first : first + count], group * streams + first
            _draw_normals(some, counters[group], words, h[group, first:])
            _multiply_in_place(blas, roots, link, len(some), N, h[group], first)
            if len(mean):
                targets = everyone[first : first + count]
                _add_lines_of_sight(mean, phases, link, targets, N, 1, h[group])


@kernel
def _estimate(
    blas: Array,
    keys: Array,
    counters: Array,
    pilot: Indices,
    unit: Array,
    deviation: Array,
    whitening: Array,
    amplitude: Array,
    known_mean: Array,
    phases: Array,
    h: Array,
    estimates: Array,
) -> None:
    """Stage 2: ĥ = A F y, for y each pilot's channels and noise. `unit` takes A's watts off."""
    (groups, streams, N), pilots = h.shape[:3], len(keys)
    (count, words), everyone = _room_for_words(N), np.arange(streams)
    y = aligned_empty(pilots * N * 2 * WIDTH, h.dtype).reshape(pilots, N, 2, WIDTH)
    for group in range(groups):
        link = group * streams
        for first in range(0, pilots, count):
            _draw_normals(keys[first : first + count], counters[group], words, y[first:])
        scale, _ = _coefficient(deviation, group, h)
        for entry in range(pilots * N):
            real, imaginary = get(y, entry)
            put(y, entry, real * scale, imaginary * scale)
        for k in range(streams):
            for a in range(N):
                (real, imaginary), (p, q) = get(y, pilot[k] * N + a), get(h, (link + k) * N + a)
                put(y, pilot[k] * N + a, real + p, imaginary + q)
        if len(known_mean):
            _add_lines_of_sight(known_mean, phases, link, pilot, N, -1, y)
        _multiply_in_place(blas, whitening, group * pilots, pilots, N, y, 0)
        for k in range(streams if len(blas) else 0):
            _multiply_by_blas(blas, amplitude, link + k, N, y, pilot[k], estimates, link + k)
        for k in range(streams):
            for row in range((link + k) * N, (link + k + 1) * N):
                if len(blas):
                    real, imaginary = get(estimates, row)
                else:
                    real, imaginary = _row_times(amplitude, row, N, N, y, pilot[k] * N)
                put(estimates, row, real * unit[k], imaginary * unit[k])
        if len(known_mean):
            _add_lines_of_sight(known_mean, phases, link, everyone, N, 1, estimates[group])
