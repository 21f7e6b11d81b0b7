"""The passes of the correlated fixed point, as products with one matrix W.

W takes the packed Φ of all pilots to the packed Σ A_k Φ[k, i] A_iᴴ of all stations, and its
transpose takes packed matrices T to Σ_l tr(A_klᴴ T_l A_il). Its columns go by (component, station),
so that every innermost loop runs along the stations and is vectorised.
"""

import numpy as np

from sere._estimators.general.grouped import product
from sere._numerics import hermitian
from sere._numerics.hermitian import Size
from sere._numerics.jit import dot, inlined_kernel, kernel
from sere._numerics.lanes import FEW, store
from sere._types import Array, Indices, Vector

MOST_PASSES, _MOST_GRADIENTS = 60, 25
_MOST_UNROLLED = 8  # antennas; past them, loops along one station are too short to pay
_NEAR = 0.3  # a relative step under which going on along it keeps X definite


@kernel
def transposed(x: Vector, rows: int) -> Vector:
    """Between (station, component) and (component, station), both flat."""
    out, columns = np.empty(len(x)), len(x) // rows
    for r in range(rows):
        for c in range(columns):
            out[c * rows + r] = x[r * columns + c]
    return out


@kernel
def pair_rows(stack: Vector, users: Indices, starts: Indices, L: int, size: Size) -> Vector:
    """W, for these users of a grouped stack."""
    N, groups, count, row = len(size), stack.shape[1], 0, 0
    entries = N * stack.shape[3]
    for t in range(len(starts) - 1):
        count += (starts[t + 1] - starts[t]) ** 2
    W, last, D = np.empty((count, N * N, L)), np.empty((2, N * N, FEW)), N * N * L
    for t in range(len(starts) - 1):
        first, n = starts[t], starts[t + 1] - starts[t]
        for k in range(n):
            for i in range(k + 1):
                one, other = row + k * n + i, row + i * n + k
                ours, theirs = users[first + k] * groups, users[first + i] * groups
                for g in range(L // FEW):
                    pair = (ours + g) * entries, (theirs + g) * entries
                    _pack_pair(stack, pair, W, (one * D + g * FEW, other * D + g * FEW), L, size)
                if L % FEW:
                    pair = (ours + groups - 1) * entries, (theirs + groups - 1) * entries
                    _pack_pair(stack, pair, last, (0, N * N * FEW), FEW, size)
                for lane in range(L % FEW):
                    j = np.uint64(L - L % FEW + lane)
                    for c in range(N * N):
                        W[other, c, j], W[one, c, j] = last[1, c, lane], last[0, c, lane]
        row += n * n
    return W.reshape((count, D))


@inlined_kernel
def _pack_pair(
    stack: Vector, pair: tuple[int, int], out: Vector, rows: tuple[int, int], step: int, size: Size
) -> None:
    """The two rows of W that A_k A_iᴴ makes, at one group of stations."""
    N, (ours, theirs), (first, second) = len(size), pair, rows
    columns = stack.shape[3]
    for a in range(N):
        for b in range(a + 1):
            x, y = product(stack, ours + a * columns, theirs + b * columns, N)
            u, v = product(stack, ours + b * columns, theirs + a * columns, N)
            store(out, second + (a * N + b) * step, u + y)
            store(out, second + (b * N + a) * step, x + v)
            store(out, first + (a * N + b) * step, x - v)
            store(out, first + (b * N + a) * step, u - y)


@kernel
def diagonal_sum(W: Vector, starts: Indices) -> Vector:
    """What W makes of Φ = I."""
    total, row = np.zeros(W.shape[1]), 0
    for t in range(len(starts) - 1):
        n = starts[t + 1] - starts[t]
        for r in range(row, row + n * n, n + 1):
            for c in range(len(total)):
                total[c] += W[r, c]
        row += n * n
    return total


@inlined_kernel
def _invert_packed(x: Vector, first: int, n: int, F: Array, out: Vector) -> bool:
    """False unless the matrix is definite."""
    hermitian.unpack(x, first, n, F)
    is_definite = hermitian.factorize(F, n)
    hermitian.invert_lower(F, n)
    for a in range(n):
        for b in range(a + 1):
            entry = 0j
            for c in range(a, n):
                entry += F[c, a].conjugate() * F[c, b]
            out[first + a * n + b] = entry.real + entry.imag
            out[first + b * n + a] = entry.real - entry.imag
    return is_definite


@kernel
def _invert_each(X: Vector, T: Vector, H: Vector, size: Size) -> None:
    """Every station's packed X into its inverse T, by Gauss-Jordan; NaN where it is not definite.

    H is room for the lower triangles, by (row, column, real or imaginary, station), and for one
    more row, which holds the pivot's column.
    """
    N, L = len(size), H.shape[3]
    for a in range(N):
        for b in range(a + 1):
            below, above = (a * N + b) * L, (b * N + a) * L
            for j in range(L):
                x, y = X[np.uint64(below + j)], X[np.uint64(above + j)]
                H[a, b, 0, j], H[a, b, 1, j] = 0.5 * (x + y), 0.5 * (x - y)
    for p in range(N):
        for a in range(N):
            row, column, sign = max(a, p), min(a, p), 1.0 if a > p else -1.0
            for j in range(L):
                H[N, a, 0, j], H[N, a, 1, j] = H[row, column, 0, j], sign * H[row, column, 1, j]
        for j in range(L):
            H[p, p, 0, j] = -1 / H[N, p, 0, j] if H[N, p, 0, j] > 0 else np.nan
        for a in range(N):
            row, column, sign = max(a, p), min(a, p), 1.0 if a > p else -1.0
            for j in range(L if a != p else 0):
                H[row, column, 0, j] = -H[N, a, 0, j] * H[p, p, 0, j]
                H[row, column, 1, j] = -H[N, a, 1, j] * H[p, p, 0, j] * sign
            for b in range(a + 1 if a != p else 0):
                for j in range(L if b != p else 0):
                    x, y, u, v = H[N, a, 0, j], H[N, a, 1, j], H[N, b, 0, j], H[N, b, 1, j]
                    H[a, b, 0, j] += (x * u + y * v) * H[p, p, 0, j]
                    H[a, b, 1, j] += (y * u - x * v) * H[p, p, 0, j]
    for a in range(N):
        for b in range(a + 1):
            below, above = (a * N + b) * L, (b * N + a) * L
            for j in range(L):
                T[np.uint64(above + j)] = H[a, b, 1, j] - H[a, b, 0, j]
            for j in range(L):
                T[np.uint64(below + j)] = -H[a, b, 1, j] * (a != b) - H[a, b, 0, j]


@kernel
def _largest_step(X: Vector, T: Vector, before: Vector, steps: Vector) -> float:
    """Of any station, tr (T ΔX)² to first order. `before` holds the last X and T."""
    L, largest = len(steps), 0.0
    for j in range(L):
        steps[j] = 0.0
    for first in range(0, len(X), L):
        for j in range(L):
            c = np.uint64(first + j)
            steps[j] += (X[c] - before[0, c]) * (before[1, c] - T[c])
    for j in range(L):
        largest = largest if abs(steps[j]) <= largest or np.isnan(largest) else abs(steps[j])
    return largest


@kernel
def _extrapolate(X: Vector, before: Vector, history: Vector, is_near: bool) -> None:
    """Anderson's step of depth one. `history` holds the last mapped point and its step."""
    along = length = 0.0
    for c in range(len(X)):
        step = X[c] - before[c]
        along, length = along + step * (history[1, c] - step), length + (history[1, c] - step) ** 2
    share = min(max(along / length, -0.5), 1.0) if is_near and length > 0 else 0.0
    for c in range(len(X)):
        mapped, history[1, c] = X[c], X[c] - before[c]
        X[c], history[0, c] = mapped + share * (mapped - history[0, c]), mapped


@kernel
def iterate(
    W: Vector, starts: Indices, Z: Vector, offset: float, tolerance: float, size: Size
) -> tuple[Vector, int]:
    """The packed X, by passes up from Z. They are quick, but square the conditioning."""
    N, (P, D), widest = len(size), W.shape, 1
    for t in range(len(starts) - 1):
        widest = max(widest, starts[t + 1] - starts[t])
    L = D // (N * N)
    start = transposed(Z, L)
    F = np.empty((max(widest, N), max(widest, N)), np.complex128)
    H = np.empty((N + 1, N, 2, L))
    X, T, phi, steps = start.copy(), np.empty(D), np.empty(P), np.empty(L)
    before, history, passes = np.zeros((2, D)), np.zeros((2, D)), 0
    while True:
        if L > 1 or N <= _MOST_UNROLLED:
            _invert_each(X, T, H, size)
        elif not _invert_packed(X, 0, N, F, T):
            return Z.copy(), passes
        step = _largest_step(X, T, before, steps)
        if np.isnan(step):
            return Z.copy(), passes
        if step <= tolerance**2 or passes == MOST_PASSES:
            return transposed(X, N * N), passes
        for c in range(D):
            before[0, c], before[1, c], X[c] = X[c], T[c], start[c]
        row = 0
        for t in range(len(starts) - 1):
            n = starts[t + 1] - starts[t]
            for r in range(row, row + n * n):
                entry = 0.0
                for c in range(D):
                    entry += W[r, c] * T[c]
                phi[r] = entry
            for k in range(n):
                phi[row + k * n + k] += offset
            _invert_packed(phi, row, n, F, phi)
            _add_rows(W, row, row + n * n, phi, X)
            row += n * n
        passes += 1
        _extrapolate(X, before[0], history, step < _NEAR**2)


@inlined_kernel
def _add_rows(W: Vector, first: int, end: int, shares: Vector, total: Vector) -> None:
    """Four at a time, which spares three stores in four."""
    last = end - (end - first) % 4
    for r in range(first, last, 4):
        s, t, u, v = shares[r], shares[r + 1], shares[r + 2], shares[r + 3]
        one, two, three, four = np.uint64(r), np.uint64(r + 1), np.uint64(r + 2), np.uint64(r + 3)
        for c in range(len(total)):
            total[c] += s * W[one, c] + t * W[two, c] + u * W[three, c] + v * W[four, c]
    for r in range(last, end):
        s = shares[r]
        for c in range(len(total)):
            total[c] += s * W[r, c]


@kernel
def conjugate_gradients(W: Vector, rhs: Vector, L: int, tolerance: float) -> tuple[Vector, bool]:
    """(I - Wᵀ W)⁻¹ rhs, by station, and whether a few steps found it."""
    x = np.zeros(len(rhs))
    residual = transposed(rhs, L)
    mapped = np.empty(len(rhs))
    shares = np.empty(len(W))
    direction = residual.copy()
    left = first = dot(rhs, rhs)
    for _ in range(_MOST_GRADIENTS):
        if left <= tolerance**2 * first:
            return transposed(x, len(x) // L), True
        for c in range(len(x)):
            mapped[c] = direction[c]
        for top in range(0, len(W), 4):  # while these rows are in the nearest cache
            for r in range(top, min(top + 4, len(W))):
                entry = 0.0
                for c in range(len(x)):
                    entry -= W[r, c] * direction[c]
                shares[r] = entry
            _add_rows(W, top, min(top + 4, len(W)), shares, mapped)
        curvature = dot(direction, mapped)
        if not curvature > 0:
            break
        for c in range(len(x)):
            x[c] += left / curvature * direction[c]
            residual[c] -= left / curvature * mapped[c]
        before, left = left, dot(residual, residual)
        for c in range(len(x)):
            direction[c] = residual[c] + left / before * direction[c]
    return x, False
