"""Gaussian draws addressed by (key, user, antenna).

Any part of a fading matrix can be drawn alone, in any order and on any thread, and comes out the
same. NumPy's generators are sequential and would take most of a simulation's time, so the bits are
SplitMix64 of a counter, and Box-Muller uses series that the compiler can vectorise.
"""

import numpy as np

from sere._numerics import series
from sere._numerics.jit import aligned_empty, exact_kernel, inlined_kernel, kernel
from sere._numerics.lanes import WIDTH, Lanes, cast, halves, load, padded, sqrt, store, view
from sere._types import Array, Block, Indices

_STRIDE = np.uint64(0x9E3779B97F4A7C15)


def stream_key(seed: int) -> np.uint64:
    """Spread a seed over 64 bits, so that neighbouring seeds give unrelated streams."""
    return np.uint64(np.random.SeedSequence(seed).generate_state(1, np.uint64)[0])


@inlined_kernel
def counter(index: int) -> np.uint64:
    """How far SplitMix64 has stepped at its output number `index`."""
    return _STRIDE * np.uint64(index + 1)


@inlined_kernel
def mixed(state: Lanes) -> Lanes:
    first = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    second = (first ^ (first >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return second ^ (second >> np.uint64(31))


@exact_kernel
def subkey(key: np.uint64, index: int) -> np.uint64:
    """Output number `index` of SplitMix64 started at `key`."""
    return np.uint64(mixed(key + counter(index)))


@exact_kernel
def counters_of(indices: Indices) -> Array:
    counters = aligned_empty(padded(len(indices)), np.dtype(np.uint64))
    for j in range(len(counters)):
        counters[j] = counter(indices[min(j, len(indices) - 1)])
    return counters


@exact_kernel
def draw_words(key: np.uint64, counters: Array, high: Array, low: Array) -> None:
    """The two `halves` of each output."""
    for j in range(0, len(counters), WIDTH):
        top, bottom = halves(mixed(load(counters, j) + key))
        store(high, j, top)
        store(low, j, bottom)


@inlined_kernel
def radius(high: Lanes) -> Lanes:
    """±√(-ln u), for the uniform u in the top 31 bits and the sign in the last."""
    bits = view(high, np.uint32)
    uniform = (cast(bits >> 1, np.float32) + 0.5) * 2.0**-31
    return view(view(sqrt(abs(series.log(uniform))), np.uint32) ^ (bits << 31), np.float32)


@inlined_kernel
def angle(low: Lanes) -> Lanes:
    """On a half circle."""
    return cast(view(low, np.int32), np.float32) * (np.pi / 2**32)


@inlined_kernel
def _box_muller(high: Array, low: Array, count: int, quick: bool) -> None:
    """In short loops, whose turns overlap in the processor."""
    for j in range(0, count, WIDTH):
        store(high, j, radius(load(high, j)))
    for j in range(0, count, WIDTH):
        length, x = load(high, j), angle(load(low, j))
        store(high, j, length * (series.quick_cos(x) if quick else series.cos(x)))
        store(low, j, length * (series.quick_sin(x) if quick else series.sin(x)))


@exact_kernel
def normals_from_words(high: Array, low: Array, count: int) -> None:
    """In place, to the real and imaginary parts of CN(0, 1)."""
    _box_muller(high, low, count, False)


@kernel
def quick_normals_from_words(high: Array, low: Array, count: int) -> None:
    """The same within the rounding of single precision, for a third less arithmetic."""
    _box_muller(high, low, count, True)


@inlined_kernel
def draw_row(key: np.uint64, counters: Array, real: Array, imaginary: Array) -> None:
    """Only the sum of key and counter matters, so a row may also be of many keys."""
    draw_words(key, counters, real, imaginary)
    normals_from_words(real, imaginary, len(counters))


@exact_kernel
def _draw_parts(key: np.uint64, users: Indices, columns: Indices) -> Array:
    counters = counters_of(columns)
    parts = np.empty((2, len(users), padded(len(columns))), np.float32)
    for i in range(len(users)):
        draw_row(subkey(key, users[i]), counters, parts[0, i], parts[1, i])
    return parts


def fading(key: np.uint64, sample: int, users: Indices, antennas: Indices) -> Array:
    """One sample's h, by (user, antenna)."""
    real, imaginary = _draw_parts(np.uint64(subkey(key, sample)), users, antennas)
    return np.asarray(real + np.complex128(1j) * imaginary)[:, : len(antennas)]


def normals(key: np.uint64, users: Indices, stations: Indices) -> Block:
    """One N(0, 1) value per user and station."""
    return np.asarray(np.sqrt(2.0) * _draw_parts(key, users, stations)[0, :, : len(stations)])
