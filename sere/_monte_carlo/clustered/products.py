"""A fading sample's G Gᴴ and G_cross Gᴴ, which all of a subnetwork's precoders share.

A complex matrix is three real planes: its real part, its imaginary part and their sum. A product
then takes three real ones in place of four. Users run along the rows, and foreign users come in
tiles, which are drawn a few antennas at a time and multiplied while they are in cache.
"""

from typing import NamedTuple

import numpy as np

from sere._numerics.blas import LOWER, PLAIN, REAL_GEMM, REAL_SYRK, TRANSPOSED, fortran
from sere._numerics.jit import aligned_empty, aligned_zeros, inlined_kernel, kernel
from sere._numerics.lanes import HAS_AVX_512, WIDTH, cast, halves, load, padded, store
from sere._numerics.random import (
    counter,
    mixed,
    normals_from_words,
    quick_normals_from_words,
    subkey,
)
from sere._types import Array, Indices

_VALUES_AT_A_TIME = 1024  # drawn in stages, which stay in the first cache
# Up to this many multiplications a call, OpenBLAS on AVX-512 does not repack its operands.
# On other processors it always does, and `_multiply_in_place` serves.
_SMALL_PRODUCT = 1_000_000
_SMALL_TILE, _SMALL_DEPTH, _LEAST_DEPTH, _LARGE_TILE = 64, 64, 40, 512


@kernel
def depth_for(rows: int, columns: int) -> int:
    """How many terms of a product's sums to take at a time."""
    depth = min(_SMALL_PRODUCT // (rows * columns), _SMALL_DEPTH) // 8 * 8
    return depth if depth >= _LEAST_DEPTH else _LARGE_TILE


@kernel
def tile_for(K: int) -> int:
    """A tile's foreign users, for K own ones."""
    return _SMALL_TILE if depth_for(_SMALL_TILE, K) <= _SMALL_DEPTH else _LARGE_TILE


@inlined_kernel
def rounded(users: int) -> int:
    """The length of a row, in whole cache lines."""
    return -(-users // 16) * 16


class Amplitudes(NamedTuple):
    """Of a subnetwork's antennas at its own and at foreign users, as `draw_products` reads them."""

    own: Array
    cross: Array

    @classmethod
    def of(cls, own: Array, cross: Array, station_of: Indices, dtype: type) -> "Amplitudes":
        """From blocks by (user, station)."""
        tiles = (len(own), tile_for(len(own)))
        blocks: list[Array] = [np.ascontiguousarray(one, dtype) for one in (own, cross)]
        return cls(
            *(_tiled(one, station_of, tile) for one, tile in zip(blocks, tiles, strict=True))
        )


def drawn(
    blas: Array, key: np.uint64, samples: range, nodes: tuple[Indices, ...], amplitudes: Amplitudes
) -> tuple[Array, Array]:
    """`draw_products`' two results, for these own users, foreign users and antennas."""
    users, foreign, antennas = nodes
    K, R, dtype = len(users), rounded.py_func(len(foreign)), amplitudes.own.dtype  # type: ignore[attr-defined]
    gram = np.empty((len(samples), K, 2 * K), dtype)
    cross = aligned_empty(len(samples) * 3 * K * R, dtype).reshape(len(samples), 3, K * R)
    draw_products(blas, key, samples.start, users, foreign, antennas, *amplitudes, gram, cross)
    return gram, cross


@kernel
def _tiled(amplitude: Array, station_of: Indices, tile: int) -> Array:
    """From (user, station) to flat (tile, antenna, user), with zeros to round off the last rows."""
    R, N = len(amplitude), len(station_of)
    out = aligned_zeros(1, rounded(R) * N + WIDTH, amplitude.dtype)[0]
    for low in range(0, R, tile):
        some = amplitude[low : low + tile]
        for n in range(N):
            first, station = low * N + n * rounded(len(some)), np.uint64(station_of[n])
            for r in range(len(some)):
                out[np.uint64(first + r)] = some[r, station]
    return out


@kernel
def _draw(
    keys: Array, antennas: Indices, amplitude: Array, sign: int, words: Array, out: Array
) -> None:
    """The planes of g = l ∘ h, or with `sign` -1 of its conjugate. Each has lanes to spare."""
    width, plane = len(keys) - WIDTH, out.shape[1]
    rows, high, low = max(1, _VALUES_AT_A_TIME // width), words[0], words[1]
    for first in range(0, len(antennas), rows):
        count = min(rows, len(antennas) - first)
        for n in range(count):
            for j in range(0, width, WIDTH):  # what runs over is overwritten by the next row
                top, bottom = halves(mixed(load(keys, j) + counter(antennas[first + n])))
                store(high, n * width + j, top)
                store(low, n * width + j, bottom)
        if out.itemsize == 4:
            quick_normals_from_words(high, low, count * width)
        else:
            normals_from_words(high, low, count * width)
        for j in range(0, count * width, WIDTH):
            place, scale = first * width + j, load(amplitude, first * width + j)
            real = scale * cast(load(high, j), out.dtype)
            imaginary = scale * sign * cast(load(low, j), out.dtype)
            store(out, place, real)
            store(out, plane + place, imaginary)
            store(out, 2 * plane + place, real + imaginary)


@kernel
def planes(size: int, like: Array) -> Array:
    """Three of `size` entries or more, which the first cache maps to different places."""
    plane = -(-(size + WIDTH) // 1024) * 1024 + 336
    return aligned_empty(3 * plane, like.dtype).reshape(3, plane)


@kernel
def _multiply_in_place(
    A: Array, B: Array, shape: tuple[int, int, int], stride: int, adds: bool, out: Array
) -> None:
    """Six rows' sums fill AVX2's registers. Past the last row, that one is repeated alike."""
    (m, n, depth), zero = shape, cast(0, out.dtype)
    for i in range(0, m, WIDTH):
        for j0 in range(0, n, 6):
            j1, j2, j3 = min(j0 + 1, n - 1), min(j0 + 2, n - 1), min(j0 + 3, n - 1)
            j4, j5 = min(j0 + 4, n - 1), min(j0 + 5, n - 1)
            s0 = s1 = s2 = s3 = s4 = s5 = zero
            if adds:
                s0, s1, s2 = load(out, j0 * m + i), load(out, j1 * m + i), load(out, j2 * m + i)
                s3, s4, s5 = load(out, j3 * m + i), load(out, j4 * m + i), load(out, j5 * m + i)
            for k in range(depth):
                a, row = load(A, k * m + i), k * stride
                s0, s1 = s0 + a * B[np.uint64(row + j0)], s1 + a * B[np.uint64(row + j1)]
                s2, s3 = s2 + a * B[np.uint64(row + j2)], s3 + a * B[np.uint64(row + j3)]
                s4, s5 = s4 + a * B[np.uint64(row + j4)], s5 + a * B[np.uint64(row + j5)]
            store(out, j0 * m + i, s0)
            store(out, j1 * m + i, s1)
            store(out, j2 * m + i, s2)
            store(out, j3 * m + i, s3)
            store(out, j4 * m + i, s4)
            store(out, j5 * m + i, s5)


@kernel
def multiply(
    blas: Array,
    A: Array,
    B: Array,
    shape: tuple[int, int, int],
    stride: int,
    beta: Array,
    out: Array,
) -> None:
    """out[j, i] = beta out[j, i] + Σ_k B[k, j] A[k, i], in flat arrays; `shape` counts i, j, k."""
    m, n, depth = shape
    if not HAS_AVX_512 and out.itemsize == 4 and m * n * depth <= _SMALL_PRODUCT:
        _multiply_in_place(A, B, shape, stride, beta[0] != 0, out)
        return
    fortran(
        blas[REAL_GEMM], (PLAIN, TRANSPOSED, m, n, depth, beta[1:], A, m, B, stride, beta, out, m)
    )


@kernel
def draw_products(
    blas: Array,
    key: np.uint64,
    first_sample: int,
    users: Indices,
    foreign: Indices,
    antennas: Indices,
    own_amplitude: Array,
    cross_amplitude: Array,
    gram: Array,
    cross: Array,
) -> None:
    """Per sample, `gram`'s upper triangle in interleaved parts, and `cross` by (plane, tile, own
    user, foreign user).
    """
    K, R, N, row = len(users), len(foreign), len(antennas), rounded(len(users))
    tile = tile_for(K)
    depth, own_depth = depth_for(tile, K), depth_for(row, K)
    own = planes(N * row, gram)
    other = planes(depth * tile, gram)
    sums = planes(K * max(row, tile), gram)
    longest = padded(max(_VALUES_AT_A_TIME, row, tile)) + WIDTH
    words = aligned_empty(2 * longest, np.dtype(np.float32)).reshape(2, longest)
    keys = aligned_empty(max(row, tile) + WIDTH, np.dtype(np.uint64))
    betas = np.ones(3, gram.dtype)  # a product starts from the first, and goes on from the second
    betas[0] = 0
    for s in range(len(gram)):
        sample_key = subkey(key, first_sample + s)
        for k in range(K):
            keys[k] = subkey(sample_key, users[k])
        _draw(keys[: row + WIDTH], antennas, own_amplitude, -1, words, own)
        fortran(blas[REAL_SYRK], (LOWER, PLAIN, K, N, betas[1:], own[2], row, betas, sums[0], row))
        for n in range(0, N, own_depth):
            shape, beta = (row, K, min(own_depth, N - n)), betas[min(n, 1) :]
            multiply(blas, own[1, n * row :], own[0, n * row :], shape, row, beta, sums[1])
        _assemble_gram(sums[0], sums[1], row, gram[s])
        for low in range(0, R, tile):
            width = rounded(min(tile, R - low))
            for r in range(min(tile, R - low)):
                keys[r] = subkey(sample_key, foreign[low + r])
            for n in range(0, N, depth):
                some, amplitude = antennas[n : n + depth], cross_amplitude[low * N + n * width :]
                _draw(keys[: width + WIDTH], some, amplitude, 1, words, other)
                for p in range(3):
                    beta = betas[min(n, 1) :]
                    multiply(
                        blas, other[p], own[p, n * row :], (width, K, len(some)), row, beta, sums[p]
                    )
            real = cross[s, 0, low * K :]
            imaginary = cross[s, 1, low * K :]
            both = cross[s, 2, low * K :]
            first, second, third = sums[0], sums[1], sums[2]
            for j in range(K * width):
                real[j], imaginary[j] = first[j] - second[j], third[j] - first[j] - second[j]
                both[j] = third[j] - second[j] - second[j]


@kernel
def _assemble_gram(square: Array, mixed_parts: Array, row: int, gram: Array) -> None:
    """For conj G = X + i Z: from (X + Z)(X + Z)ᵀ and X Zᵀ."""
    for k in range(len(gram)):
        for j in range(k, len(gram)):
            here, there = mixed_parts[k * row + j], mixed_parts[j * row + k]
            gram[k, 2 * j], gram[k, 2 * j + 1] = square[k * row + j] - here - there, here - there
