"""Linear algebra on many small complex matrices at once, one in each lane.

Matrices and vectors are flat runs of entries, as `lanes.get` reads them, row after row.
"""

import numpy as np

from sere._numerics.jit import inlined_kernel, kernel
from sere._numerics.lanes import WIDTH, Lanes, cast, get, load_half, put, sqrt, store, total, where
from sere._types import Array

_BYTES_AT_ONCE = 128  # of one lane's row in a Gram matrix's factor: two stay in the first cache


@inlined_kernel
def _get_half(matrix: Array, entry: int, lane: int) -> tuple[Lanes, Lanes]:
    first = 2 * WIDTH * entry + lane
    return load_half(matrix, first), load_half(matrix, first + WIDTH)


@inlined_kernel
def _put_half(matrix: Array, entry: int, lane: int, real: Lanes, imaginary: Lanes) -> None:
    store(matrix, 2 * WIDTH * entry + lane, real)
    store(matrix, 2 * WIDTH * entry + lane + WIDTH, imaginary)


@kernel
def gram(X: Array, n: int, m: int, offset: float, G: Array) -> None:
    """The lower part of X Xᴴ + offset for X of (n, m), in blocks of two rows by two.

    A block takes half the lanes at a time, so that its sums stay in AVX2's 16 registers.
    """
    zero, columns = cast(0, X.dtype), _BYTES_AT_ONCE // X.itemsize
    for a in range(n):
        for b in range(min(a + 2, n)):
            put(G, a * n + b, zero + offset * (a == b), zero)
    for first in range(0, m, columns):
        for a in range(0, n, 2):
            for b in range(0, a + 1, 2):
                c, d = min(a + 1, n - 1), min(b + 1, n - 1)  # an odd last row counts twice, alike
                for lane in range(0, WIDTH, WIDTH // 2):
                    ab, ab_i = _get_half(G, a * n + b, lane)
                    ad, ad_i = _get_half(G, a * n + d, lane)
                    cb, cb_i = _get_half(G, c * n + b, lane)
                    cd, cd_i = _get_half(G, c * n + d, lane)
                    for j in range(first, min(first + columns, m)):
                        p, q = _get_half(X, a * m + j, lane)
                        r, s = _get_half(X, c * m + j, lane)
                        x, y = _get_half(X, b * m + j, lane)
                        ab, ab_i = ab + p * x + q * y, ab_i + q * x - p * y
                        cb, cb_i = cb + r * x + s * y, cb_i + s * x - r * y
                        x, y = _get_half(X, d * m + j, lane)
                        ad, ad_i = ad + p * x + q * y, ad_i + q * x - p * y
                        cd, cd_i = cd + r * x + s * y, cd_i + s * x - r * y
                    _put_half(G, a * n + b, lane, ab, ab_i)
                    _put_half(G, a * n + d, lane, ad, ad_i)
                    _put_half(G, c * n + b, lane, cb, cb_i)
                    _put_half(G, c * n + d, lane, cd, cd_i)


@kernel
def factorize(G: Array, n: int) -> Lanes:
    """Cholesky's L in place, its diagonal inverted. Returns the most that a pivot shrank."""
    worst = zero = cast(0, G.dtype)
    for a in range(n):
        for b in range(a + 1):
            before, imaginary = get(G, a * n + b)
            real, more, more_i = before, zero, zero
            for c in range(b):
                (p, q), (x, y) = get(G, a * n + c), get(G, b * n + c)
                real = real - p * x
                more = more + q * y
                imaginary = imaginary - q * x
                more_i = more_i + p * y
            real, imaginary = real - more, imaginary + more_i
            if a == b:
                worst = max(where(real > 0, before / real, np.inf), worst)
                put(G, a * n + a, 1 / sqrt(real), zero)
            else:
                scale, _ = get(G, b * n + b)
                put(G, a * n + b, real * scale, imaginary * scale)
    return worst


@kernel
def solve(L: Array, n: int, y: Array) -> None:
    """(L Lᴴ)⁻¹ y, in place."""
    for a in range(n):
        real, imaginary = get(y, a)
        for c in range(a):
            (p, q), (r, s) = get(L, a * n + c), get(y, c)
            real, imaginary = real - (p * r - q * s), imaginary - (p * s + q * r)
        scale, _ = get(L, a * n + a)
        put(y, a, real * scale, imaginary * scale)
    for a in range(n - 1, -1, -1):
        (r, s), (scale, _) = get(y, a), get(L, a * n + a)
        r, s = r * scale, s * scale
        put(y, a, r, s)
        for c in range(a):
            (p, q), (real, imaginary) = get(L, a * n + c), get(y, c)
            put(y, c, real - p * r - q * s, imaginary - p * s + q * r)


@kernel
def squared_norm(vector: Array, first: int, end: int) -> Lanes:
    energy = cast(0, vector.dtype)
    for j in range(first, end):
        real, imaginary = get(vector, j)
        energy = energy + real * real + imaginary * imaginary
    return energy


@kernel
def is_within(values: Lanes, most: float) -> bool:
    """Whether all are; NaN is not."""
    return bool(total(where(values <= most, values * 0, 1)) == 0)
