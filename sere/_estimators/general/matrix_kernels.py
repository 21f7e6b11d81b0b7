"""One transmitter's limit under correlation, where each station's unknown is a matrix.

With A_k the amplitudes of the users that it suppresses, by station l and pilot t:

    Φ_t⁻¹[k, i] = offset δ_ki + Σ_l tr(A_klᴴ X_l⁻¹ A_il)
    X_l = Z_l + Σ_t Σ_{k,i} A_kl Φ_t[k, i] A_ilᴴ

Stacks of matrices are by (user, station, N, N). `size` is a tuple of length N: each N then has its
own machine code, in which the loops over antennas are unrolled.
"""

import numpy as np

from sere._estimators.general.scalar_kernels import dot
from sere._numerics import hermitian
from sere._numerics.jit import inlined_kernel, kernel
from sere._types import Array, Indices, Vector

Size = tuple[int, ...]

_MOST_PASSES, _MOST_GRADIENTS = 60, 25
_NEAR = 0.3  # a relative step under which going on along it keeps X definite


@kernel
def gathered(by_station: Vector, stations: Indices) -> Vector:
    """From (station, user, part) to (user, these stations' parts)."""
    _, K, width = by_station.shape
    out = np.empty((K, len(stations) * width))
    for j in range(len(stations)):
        for k in range(K):
            source, target = by_station[stations[j], k], out[k, j * width :]
            for c in range(width):
                target[c] = source[c]
    return out


@inlined_kernel
def _outer(A: Array, k: int, i: int, j: int, a: int, b: int, N: int) -> complex:
    """Entry (a, b) of A_k A_iᴴ at station j, for a flat A."""
    real = imaginary = 0.0
    for c in range(N):
        x, y = A[k, (j * N + a) * N + c], A[i, (j * N + b) * N + c]
        real += x.real * y.real + x.imag * y.imag
        imaginary += x.imag * y.real - x.real * y.imag
    return complex(real, imaginary)


@kernel
def pair_rows(stack: Array, starts: Indices, size: Size) -> Vector:
    """W, which takes the packed Φ of all pilots to the packed Σ A_k Φ[k, i] A_iᴴ of all stations.

    Its transpose takes packed matrices T to Σ_l tr(A_klᴴ T_l A_il).
    """
    N, L, count = len(size), stack.shape[1], 0
    for t in range(len(starts) - 1):
        count += (starts[t + 1] - starts[t]) ** 2
    A, W, row = stack.reshape((len(stack), L * N * N)), np.empty((count, L * N * N)), 0
    for t in range(len(starts) - 1):
        first, n = starts[t], starts[t + 1] - starts[t]
        for k in range(n):
            for i in range(k + 1):
                one, other = row + k * n + i, row + i * n + k
                for j in range(L):
                    for a in range(N):
                        for b in range(a + 1):
                            below = above = _outer(A, first + k, first + i, j, a, b, N)
                            if i == k:
                                above = below.conjugate()
                            elif a != b:
                                above = _outer(A, first + k, first + i, j, b, a, N)
                            W[one, (j * N + a) * N + b] = below.real - above.imag
                            W[one, (j * N + b) * N + a] = above.real - below.imag
                            W[other, (j * N + a) * N + b] = above.real + below.imag
                            W[other, (j * N + b) * N + a] = below.real + above.imag
        row += n * n
    return W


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
def _invert_packed(x: Vector, first: int, n: int, F: Array, out: Vector) -> None:
    hermitian.unpack(x, first, n, F)
    hermitian.factorize(F, n)
    hermitian.invert_lower(F, n)
    for a in range(n):
        for b in range(a + 1):
            entry = 0j
            for c in range(a, n):
                entry += F[c, a].conjugate() * F[c, b]
            out[first + a * n + b] = entry.real + entry.imag
            out[first + b * n + a] = entry.real - entry.imag


@inlined_kernel
def _relative_step(T: Vector, X: Vector, before: Vector, first: int, N: int, F: Array) -> float:
    """tr (T (X - before))², at one station."""
    for a in range(N):
        for b in range(N):
            entry = 0j
            for c in range(N):
                left, right = first + a * N + c, first + c * N + b
                across, down = first + c * N + a, first + b * N + c
                step, mirrored = X[right] - before[right], X[down] - before[down]
                entry += complex(T[left] + T[across], T[left] - T[across]) * complex(
                    step + mirrored, step - mirrored
                )
            F[a, b] = entry
    total = 0.0
    for a in range(N):
        for b in range(N):
            total += (F[a, b] * F[b, a]).real
    return abs(total) / 16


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
    N, (P, D), widest = len(size), W.shape, len(size)
    for t in range(len(starts) - 1):
        widest = max(widest, starts[t + 1] - starts[t])
    X, T, before, phi = Z.copy(), np.empty(D), np.empty(D), np.empty(P)
    F, passes = np.empty((widest, widest), np.complex128), 0
    history = np.zeros((2, D))
    while passes < _MOST_PASSES:
        for first in range(0, D, N * N):
            _invert_packed(X, first, N, F, T)
        for c in range(D):
            before[c], X[c] = X[c], Z[c]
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
            for r in range(row, row + n * n):
                entry = phi[r]
                for c in range(D):
                    X[c] += entry * W[r, c]
            row += n * n
        passes, step = passes + 1, 0.0
        for first in range(0, D, N * N):
            size_squared = _relative_step(T, X, before, first, N, F)
            step = step if size_squared <= step else size_squared
        if not step > tolerance**2:
            return (X if step <= tolerance**2 else Z.copy()), passes
        _extrapolate(X, before, history, step < _NEAR**2 and passes > 1)
    return X, passes


@kernel
def conjugate_gradients(W: Vector, rhs: Vector, tolerance: float) -> tuple[Vector, bool]:
    """(I - Wᵀ W)⁻¹ rhs, and whether a few steps found it."""
    x, residual, direction, mapped = np.zeros(len(rhs)), rhs.copy(), rhs.copy(), np.empty(len(rhs))
    left = first = dot(rhs, rhs)
    for _ in range(_MOST_GRADIENTS):
        if left <= tolerance**2 * first:
            return x, True
        for c in range(len(x)):
            mapped[c] = direction[c]
        for r in range(len(W)):
            entry = dot(W[r], direction)
            for c in range(len(x)):
                mapped[c] -= entry * W[r, c]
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


@kernel
def times(factors: Array, stack: Array, size: Size) -> Array:
    """Each station's factor times each of its matrices."""
    N, out = len(size), np.empty(stack.shape, np.complex128)
    for i in range(len(stack)):
        for j in range(stack.shape[1]):
            for a in range(N):
                for b in range(N):
                    entry = 0j
                    for c in range(N):
                        entry += factors[j, a, c] * stack[i, j, c, b]
                    out[i, j, a, b] = entry
    return out


@kernel
def orthonormalize(G: Array, starts: Indices, offset: float) -> Array:
    """Gram-Schmidt on the rows of [G, √offset] of each pilot, in place.

    Row i of the result makes the new G_i of the old ones, so that Φ[k, i] = Σ_m r_mk conj(r_mi).
    """
    widest = 1
    for t in range(len(starts) - 1):
        widest = max(widest, starts[t + 1] - starts[t])
    mixing = np.zeros((len(G), widest), np.complex128)
    for t in range(len(starts) - 1):
        first = starts[t]
        for i in range(first, starts[t + 1]):
            mixing[i, i - first] = 1
            for m in range(first, i):
                share = _inner(G, m, G, i) + offset * _inner(mixing, m, mixing, i)
                _add(-share, G, m, G, i)
                _add(-share, mixing, m, mixing, i)
            scale = 1 / np.sqrt((_inner(G, i, G, i) + offset * _inner(mixing, i, mixing, i)).real)
            for c in range(G.shape[1]):
                G[i, c] *= scale
            for c in range(widest):
                mixing[i, c] *= scale
    return mixing


@kernel
def _inner(A: Array, k: int, B: Array, i: int) -> complex:
    """Row k of A, conjugated, times row i of B."""
    real = imaginary = 0.0
    for c in range(A.shape[1]):
        real += A[k, c].real * B[i, c].real + A[k, c].imag * B[i, c].imag
        imaginary += A[k, c].real * B[i, c].imag - A[k, c].imag * B[i, c].real
    return complex(real, imaginary)


@kernel
def _add(share: complex, A: Array, k: int, B: Array, i: int) -> None:
    for c in range(A.shape[1]):
        B[i, c] += share * A[k, c]


@kernel
def unmixed(G: Array, mixing: Array, starts: Indices) -> tuple[Array, Array]:
    """V_i = Σ_k H_k Φ[k, i], and each user's column of Φ within its pilot."""
    V, phi = np.zeros(G.shape, np.complex128), np.zeros(mixing.shape, np.complex128)
    for t in range(len(starts) - 1):
        for m in range(starts[t], starts[t + 1]):
            for i in range(starts[t], m + 1):
                share = mixing[m, i - starts[t]].conjugate()
                _add(share, G, m, V, i)
                _add(share, mixing, m, phi, i)
    return V, phi


@kernel
def receive(
    heard: Array,
    pilot: Indices,
    users: Indices,
    starts: Indices,
    solved: tuple[Array, Array, Array],
    offset: float,
) -> Array:
    """Turn every user's flat A, in `heard`, into Y, given V, X⁻¹ V and Φ. Returns u by `users`."""
    (V, directions, phi), K = solved, len(heard)
    block_on, place_of = np.full(K, -1), np.full(K, -1)
    u = np.zeros((K, len(users)), np.complex128)
    for t in range(len(starts) - 1):
        block_on[pilot[users[starts[t]]]] = t
    for i in range(len(users)):
        place_of[users[i]] = i
    for k in range(K):
        t = block_on[pilot[k]]
        if t < 0:
            continue
        for i in range(starts[t], starts[t + 1]):
            if place_of[k] < 0 or place_of[k] == i:
                u[k, i] = _inner(heard, k, directions, i)
            else:  # for a suppressed user, u and Y follow without subtracting
                u[k, i] = -offset * phi[i, place_of[k] - starts[t]]
        for i in range(starts[t], starts[t + 1] if place_of[k] < 0 else 0):
            _add(-u[k, i].conjugate(), heard, users[i], heard, k)
    for i in range(len(users)):
        for c in range(V.shape[1]):
            heard[users[i], c] = offset * V[i, c]
    return u


@kernel
def squares(stack: Array, size: Size) -> Vector:
    """(user, component): the packed A Aᴴ."""
    N, L = len(size), stack.shape[1]
    A, out = stack.reshape((len(stack), L * N * N)), np.empty((len(stack), L * N * N))
    for k in range(len(A)):
        for j in range(L):
            for a in range(N):
                for b in range(a + 1):
                    entry = _outer(A, k, k, j, a, b, N)
                    out[k, (j * N + a) * N + b] = entry.real + entry.imag
                    out[k, (j * N + b) * N + a] = entry.real - entry.imag
    return out


@kernel
def congruent(factors: Array, rows: Vector, size: Size) -> Vector:
    """For each row of packed matrices H, those of F H Fᴴ with each station's F."""
    N, out = len(size), np.empty(rows.shape)
    H, half = np.empty((N, N), np.complex128), np.empty((N, N), np.complex128)
    for s in range(len(rows)):
        for j in range(len(factors)):
            hermitian.unpack(rows[s], j * N * N, N, H)
            for a in range(N):
                for b in range(N):
                    entry = 0j
                    for c in range(N):
                        entry += factors[j, a, c] * H[c, b]
                    half[a, b] = entry
            for a in range(N):
                for b in range(N):
                    entry = 0j
                    for c in range(N):
                        entry += half[a, c] * factors[j, b, c].conjugate()
                    out[s, (j * N + a) * N + b] = entry.real + entry.imag
    return out


@kernel
def to_modes(stack: Array, size: Size) -> Vector:
    """Rotate each matrix's columns until they are orthogonal (Jacobi). Returns their squared norms.

    A Aᴴ stays as it is, so the columns are then its eigenvectors.
    """
    N, L = len(size), stack.shape[1]
    A, norms = stack.reshape((len(stack) * L, N, N)), np.zeros((len(stack) * L, N))
    for m in range(len(A)):
        for _ in range(30):
            turned = False
            for a in range(N):
                for b in range(a):
                    one, other, inner = 0.0, 0.0, 0j
                    for c in range(N):
                        one += A[m, c, a].real ** 2 + A[m, c, a].imag ** 2
                        other += A[m, c, b].real ** 2 + A[m, c, b].imag ** 2
                        inner += A[m, c, a].conjugate() * A[m, c, b]
                    overlap, gap = inner.real**2 + inner.imag**2, 0.5 * (other - one)
                    if overlap > 1e-10 * (one + other) ** 2:
                        turned, root = True, np.sqrt(gap * gap + overlap)
                        tangent = 1 / (gap + root if gap > 0 else gap - root)
                        cosine = 1 / np.sqrt(1 + overlap * tangent * tangent)
                        sine = inner * (tangent * cosine)
                        for c in range(N):
                            x, y = A[m, c, a], A[m, c, b]
                            A[m, c, a], A[m, c, b] = (
                                cosine * x - sine.conjugate() * y,
                                cosine * y + sine * x,
                            )
            if not turned:
                break
        for c in range(N):
            for a in range(N):
                norms[m, a] += A[m, c, a].real ** 2 + A[m, c, a].imag ** 2
    return norms.reshape((len(stack), L * N))
