"""Gaussian draws addressed by (key, user, antenna).

Any part of a fading matrix can be drawn alone, in any order and on any thread, and comes out the
same. NumPy's generators are sequential and would take most of a simulation's time, so the bits are
SplitMix64 of a counter, and Box-Muller uses series that the compiler can vectorise.
"""

import numpy as np

from sere._numerics.jit import exact_kernel
from sere._types import Array, Block, Indices

_f32 = np.float32
_STRIDE = np.uint64(0x9E3779B97F4A7C15)
_SQRT_HALF_BITS = 0x3F3504F3


def stream_key(seed: int) -> np.uint64:
    """Spread a seed over 64 bits, so that neighbouring seeds give unrelated streams."""
    return np.uint64(np.random.SeedSequence(seed).generate_state(1, np.uint64)[0])


@exact_kernel
def subkey(key: np.uint64, index: int) -> np.uint64:
    """Output number `index` of SplitMix64 started at `key`."""
    bits = key + _STRIDE * np.uint64(index + 1)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@exact_kernel
def _exponential(bits: np.uint64) -> np.float32:
    """-ln u for the uniform u in the top 31 bits; at most 22.2."""
    uniform = (_f32(np.int32(bits >> np.uint64(33))) + _f32(0.5)) * _f32(2.0**-31)
    offset = np.int32(_f32(uniform).view(np.int32) - _SQRT_HALF_BITS)
    mantissa = np.int32((offset & 0x7FFFFF) + _SQRT_HALF_BITS).view(np.float32)
    s = (mantissa - _f32(1)) / (mantissa + _f32(1))
    z = s * s
    twice_atanh = s * (_f32(2) + z * (_f32(2 / 3) + z * (_f32(2 / 5) + z * _f32(2 / 7))))
    return _f32(abs(_f32(np.int32(offset >> 23)) * _f32(np.log(2)) + twice_atanh))


@exact_kernel
def complex_normal(bits: np.uint64) -> tuple[np.float32, np.float32]:
    """Real and imaginary part of CN(0, 1): an angle on a half circle, and bit 32 for the sign."""
    radius = np.sqrt(_exponential(bits))
    radius = -radius if bits & np.uint64(1 << 32) else radius
    x = _f32(np.int32(bits & np.uint64(0xFFFFFFFF))) * _f32(np.pi / 2**32)
    z = x * x
    sine = _f32(-1 / 5040) + z * (_f32(1 / 362880) + z * _f32(-1 / 39916800))
    sine = x * (_f32(1) + z * (_f32(-1 / 6) + z * (_f32(1 / 120) + z * sine)))
    cosine = _f32(1 / 40320) + z * (_f32(-1 / 3628800) + z * _f32(1 / 479001600))
    cosine = _f32(1) + z * (_f32(-1 / 2) + z * (_f32(1 / 24) + z * (_f32(-1 / 720) + z * cosine)))
    return radius * cosine, radius * sine


@exact_kernel
def draw_channel(
    key: np.uint64, sample: int, users: Indices, antennas: Indices, amplitude: Array, out: Array
) -> None:
    """g = l ∘ h for one fading sample, as interleaved real and imaginary parts of `out`."""
    sample_key = subkey(key, sample)
    for i in range(len(users)):
        user_key = subkey(sample_key, users[i])
        row, scale = out[i], amplitude[i]
        for j in range(len(antennas)):
            real, imaginary = complex_normal(subkey(user_key, antennas[j]))
            row[2 * j] = scale[j] * real
            row[2 * j + 1] = scale[j] * imaginary


@exact_kernel
def draw_normals(key: np.uint64, users: Indices, stations: Indices, out: Block) -> None:
    """One N(0, 1) value per user and station."""
    for i in range(len(users)):
        user_key = subkey(key, users[i])
        row = out[i]
        for j in range(len(stations)):
            row[j] = np.sqrt(2.0) * complex_normal(subkey(user_key, stations[j]))[0]
