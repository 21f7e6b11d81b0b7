"""Stacks of one small matrix for each user and station, with a few stations in one register.

A *grouped* stack is real, by (user, group of stations, row, column, real or imaginary part, station
in its group). Zeros fill the last group. Its kernels take a user's whole row as one long vector.

A matrix has N rows and W columns. W is N, but for the further columns of lines of sight.
"""

import numpy as np

from sere._numerics.hermitian import Size
from sere._numerics.jit import inlined_kernel, kernel
from sere._numerics.lanes import FEW, Lanes, load_few, store, total
from sere._types import Array, Indices, Vector

ENTRY = 2 * FEW
"""The numbers of one entry in one group."""


@kernel
def grouped(by_station: Array, stations: Indices, size: Size) -> Vector:
    """From these stations of a complex (station, user, N, W) stack."""
    N, W, K, L = len(size), by_station.shape[3], by_station.shape[1], len(stations)
    out = np.empty((K, -(-L // FEW), N, W, 2, FEW))
    for k in range(K):
        for g in range(out.shape[1]):
            for lane in range(FEW):
                j = np.uint64(stations[min(g * FEW + lane, L - 1)])
                exists = 1.0 if g * FEW + lane < L else 0.0
                for a in range(N):
                    for b in range(W):
                        out[k, g, a, b, 0, lane] = exists * by_station[j, k, a, b].real
                        out[k, g, a, b, 1, lane] = exists * by_station[j, k, a, b].imag
    return out


@kernel
def ungrouped(stack: Vector, rows: Indices, L: int) -> Array:
    """These rows, as complex (row, station, N, W)."""
    N, W = stack.shape[2], stack.shape[3]
    out = np.empty((len(rows), L, N, W), np.complex128)
    for s in range(len(rows)):
        for j in range(L):
            for a in range(N):
                for b in range(W):
                    parts = stack[rows[s], j // FEW, a, b]
                    out[s, j, a, b] = complex(parts[0, j % FEW], parts[1, j % FEW])
    return out


@inlined_kernel
def _entry(stack: Vector, place: int) -> tuple[Lanes, Lanes]:
    return load_few(stack, place * ENTRY), load_few(stack, place * ENTRY + FEW)


@inlined_kernel
def product(stack: Vector, one: int, other: int, N: int) -> tuple[Lanes, Lanes]:
    """Σ of the row of entries from `one`, times the conjugates of that from `other`."""
    (x, y), (u, v) = _entry(stack, one), _entry(stack, other)
    real, imaginary = x * u + y * v, y * u - x * v
    for c in range(1, N):  # apart from the rest, since this loop is unrolled
        (x, y), (u, v) = _entry(stack, one + c), _entry(stack, other + c)
        real, imaginary = real + (x * u + y * v), imaginary + (y * u - x * v)
    for c in range(N, stack.shape[3]):
        (x, y), (u, v) = _entry(stack, one + c), _entry(stack, other + c)
        real, imaginary = real + (x * u + y * v), imaginary + (y * u - x * v)
    return real, imaginary


@kernel
def times(factors: Vector, stack: Vector, size: Size) -> Vector:
    """Each station's lower triangular factor, from a stack of one, times each of its matrices."""
    N, W, groups, out = len(size), stack.shape[3], stack.shape[1], np.empty(stack.shape)
    for k in range(len(stack)):
        for g in range(groups):
            first = (k * groups + g) * N * W
            for b in range(W):
                for a in range(N):
                    (x, y), (u, v) = _entry(factors, (g * N + a) * N), _entry(stack, first + b)
                    real, imaginary = x * u - y * v, x * v + y * u
                    for c in range(1, a + 1):
                        x, y = _entry(factors, (g * N + a) * N + c)
                        u, v = _entry(stack, first + c * W + b)
                        real, imaginary = real + (x * u - y * v), imaginary + (x * v + y * u)
                    store(out, (first + a * W + b) * ENTRY, real)
                    store(out, (first + a * W + b) * ENTRY + FEW, imaginary)
    return out


@kernel
def squares(stack: Vector, L: int, size: Size) -> Vector:
    """(user, component): the packed A Aᴴ, by station."""
    N, W, groups = len(size), stack.shape[3], stack.shape[1]
    out, few = np.empty((len(stack), L, N * N)), np.empty((N * N, FEW))
    for k in range(len(stack)):
        for g in range(groups):
            first = (k * groups + g) * N * W
            for a in range(N):
                for b in range(a + 1):
                    real, imaginary = product(stack, first + a * W, first + b * W, N)
                    store(few, (b * N + a) * FEW, real - imaginary)
                    store(few, (a * N + b) * FEW, real + imaginary)
            for lane in range(min(FEW, L - g * FEW)):
                for c in range(N * N):
                    out[k, np.uint64(g * FEW + lane), c] = few[c, lane]
    return out.reshape((len(stack), L * N * N))


@kernel
def inner(A: Vector, k: int, B: Vector, i: int) -> complex:
    """Row k of A, conjugated, times row i of B."""
    count = A.size // (len(A) * ENTRY)
    (x, y), (u, v) = _entry(A, k * count), _entry(B, i * count)
    real, imaginary = x * u + y * v, x * v - y * u
    for c in range(1, count):
        (x, y), (u, v) = _entry(A, k * count + c), _entry(B, i * count + c)
        real, imaginary = real + (x * u + y * v), imaginary + (x * v - y * u)
    return complex(total(real), total(imaginary))


@kernel
def combine(share: complex, A: Vector, k: int, kept: float, B: Vector, i: int) -> None:
    """Row i of B becomes `kept` times itself, plus `share` times row k of A."""
    count = A.size // (len(A) * ENTRY)
    for c in range(count):
        (x, y), (u, v) = _entry(A, k * count + c), _entry(B, i * count + c)
        store(B, (i * count + c) * ENTRY, u * kept + (x * share.real - y * share.imag))
        store(B, (i * count + c) * ENTRY + FEW, v * kept + (y * share.real + x * share.imag))


@kernel
def rows_of(stack: Vector, rows: Indices) -> Vector:
    _, groups, N, W, _, _ = stack.shape
    out, count = np.empty((len(rows), groups, N, W, 2, FEW)), stack.size // len(stack)
    for i in range(len(rows)):
        for c in range(0, count, FEW):
            store(out, i * count + c, load_few(stack, rows[i] * count + c))
    return out
