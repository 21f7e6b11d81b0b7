"""One transmitter's limit under correlation, where each station's unknown is a matrix.

With A_k the amplitudes of the users that it suppresses, by station l and pilot t:

    Φ_t⁻¹[k, i] = offset δ_ki + Σ_l tr(A_klᴴ X_l⁻¹ A_il)
    X_l = Z_l + Σ_t Σ_{k,i} A_kl Φ_t[k, i] A_ilᴴ

Stacks of matrices are complex, by (user, station, N, W), or else `grouped`.
"""

import numpy as np

from sere._estimators.general import grouped
from sere._estimators.general.grouped import combine, inner
from sere._estimators.general.matrix_passes import diagonal_sum, pair_rows, transposed
from sere._estimators.general.own_gain import Growth
from sere._numerics import hermitian
from sere._numerics.hermitian import Size
from sere._numerics.jit import inlined_kernel, kernel
from sere._types import Array, Indices, Vector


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
def _outer(A: Array, k: int, j: int, a: int, b: int) -> complex:
    """Entry (a, b) of A_k A_kᴴ at station j."""
    real = imaginary = 0.0
    for c in range(A.shape[3]):
        x, y = A[k, j, a, c], A[k, j, b, c]
        real += x.real * y.real + x.imag * y.imag
        imaginary += x.imag * y.real - x.real * y.imag
    return complex(real, imaginary)


@kernel
def orthonormalize(G: Vector, starts: Indices, offset: float) -> Array:
    """Gram-Schmidt on the grouped rows of [G, √offset] of each pilot, in place.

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
            for m in range(first, i + 1):
                share = inner(G, m, G, i)
                for c in range(m - first + 1):
                    share += offset * mixing[m, c].conjugate() * mixing[i, c]
                share, kept = (-share, 1.0) if m < i else (0j, 1 / np.sqrt(share.real))
                combine(share, G, m, kept, G, i)
                for c in range(m - first + 1):
                    mixing[i, c] = kept * mixing[i, c] + share * mixing[m, c]
    return mixing


@kernel
def unmix(G: Vector, mixing: Array, starts: Indices) -> Array:
    """Turn G into V_i = Σ_k H_k Φ[k, i]. Returns each user's column of Φ within its pilot."""
    phi = np.zeros(mixing.shape, np.complex128)
    for t in range(len(starts) - 1):
        first = starts[t]
        for i in range(first, starts[t + 1]):
            for m in range(i, starts[t + 1]):
                share = mixing[m, i - first].conjugate()
                combine(share, G, m, 1.0 if m > i else 0.0, G, i)
                for c in range(m - first + 1):
                    phi[i, c] += share * mixing[m, c]
    return phi


@kernel
def receive(
    amplitudes: Vector,
    pilot: Indices,
    users: Indices,
    starts: Indices,
    V: Vector,
    phi: Array,
    offset: float,
) -> Array:
    """Turn every user's whitened A, in the grouped `amplitudes`, into Y. Returns u by `users`."""
    K = len(amplitudes)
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
                u[k, i] = inner(amplitudes, k, V, i)
            else:  # for a suppressed user, u and Y follow without subtracting
                u[k, i] = -offset * phi[i, place_of[k] - starts[t]]
        for i in range(starts[t], starts[t + 1] if place_of[k] < 0 else 0):
            combine(-u[k, i].conjugate(), amplitudes, users[i], 1.0, amplitudes, k)
    for i in range(len(users)):
        combine(complex(offset), V, i, 0.0, amplitudes, users[i])
    return u


@kernel
def squares(stack: Array, size: Size) -> Vector:
    """(user, component): the packed A Aᴴ."""
    N, L = len(size), stack.shape[1]
    out = np.empty((len(stack), L * N * N))
    for k in range(len(stack)):
        for j in range(L):
            for a in range(N):
                for b in range(a + 1):
                    entry = _outer(stack, k, j, a, b)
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
                    one, other, both = 0.0, 0.0, 0j
                    for c in range(N):
                        one += A[m, c, a].real ** 2 + A[m, c, a].imag ** 2
                        other += A[m, c, b].real ** 2 + A[m, c, b].imag ** 2
                        both += A[m, c, a].conjugate() * A[m, c, b]
                    overlap, gap = both.real**2 + both.imag**2, 0.5 * (other - one)
                    if overlap > 1e-10 * (one + other) ** 2:
                        turned, root = True, np.sqrt(gap * gap + overlap)
                        tangent = 1 / (gap + root if gap > 0 else gap - root)
                        cosine = 1 / np.sqrt(1 + overlap * tangent * tangent)
                        sine = both * (tangent * cosine)
                        for c in range(N):
                            x, y = A[m, c, a], A[m, c, b]
                            A[m, c, a] = cosine * x - sine.conjugate() * y
                            A[m, c, b] = cosine * y + sine * x
            if not turned:
                break
        for c in range(N):
            for a in range(N):
                norms[m, a] += A[m, c, a].real ** 2 + A[m, c, a].imag ** 2
    return norms.reshape((len(stack), L * N))


@kernel
def equations(
    X: Vector, Z: Vector, A: Vector, users: Indices, starts: Indices, offset: float, size: Size
) -> tuple[Array, Array, Vector, Vector, Array, Vector, Vector, Vector]:
    """By Gram-Schmidt, which does not square the conditioning of nearly parallel estimates."""
    N, L = len(size), len(X) // len(size) ** 2
    inverse, F = hermitian.factors(X.reshape((L, N * N)), N)
    H = by_factors(F, A, size)
    G = grouped.rows_of(H, users)
    mixing = orthonormalize(G, starts, offset)
    W = pair_rows(G, np.arange(len(users)), starts, L, size)
    load, step = transposed(diagonal_sum(W, starts), N * N), np.empty((1, len(X)))
    for c in range(len(X)):
        step[0, c] = Z[c] - X[c]
    step = congruent(F, step, size)
    for c in range(len(X)):
        step[0, c] += load[c]
    return F, inverse, H, G, unmix(G, mixing, starts), W, load, step[0]


@kernel
def by_factors(F: Array, stack: Vector, size: Size) -> Vector:
    """Each station's lower triangular F, times a grouped stack."""
    L, N = len(F), len(size)
    return grouped.times(grouped.grouped(F.reshape((L, 1, N, N)), np.arange(L), size), stack, size)


@kernel
def grow(modes: Array, growth: Growth, size: Size) -> None:
    """Each in place, so that its power grows as `growth` says."""
    N = len(size)
    for s in range(len(modes)):
        for j in range(modes.shape[1]):
            for b in range(N):
                root = np.sqrt(growth.by_mode[s, j * N + b])
                for a in range(N):
                    modes[s, j, a, b] *= root


@kernel
def reweight(
    direct: Vector,
    grown: Vector,
    inverted: Vector,
    q: Vector,
    growth: Growth,
    offset: float,
    size: Size,
) -> tuple[Vector, Vector, Vector, Vector]:
    """As `scalar_kernels.reweight`, from the direct part of q before and after `grow`.

    `inverted` is the share of each station's load that these streams make. Returns the new q,
    `OwnGain`'s `diffuse` and `together`, and by (beam, station) how many times q holds `grown`.
    """
    N, S, L = len(size), len(q), len(inverted)
    out = np.empty(q.shape)
    diffuse = np.zeros(S)
    together, amplified = np.ones(S), np.empty((S, L))
    for s in range(S):
        overall, total, all_direct, shared = growth.overall[s], 0.0, 0.0, 0.0
        for j in range(L):
            first, trace, direct_trace, indirect = j * N * N, 0.0, 0.0, 0.0
            for c in range(first, first + N * N, N + 1):
                trace, direct_trace = trace + q[s, c], direct_trace + direct[s, c]
            own = min(trace / direct_trace, 1 / growth.feedback[s]) if direct_trace > 0 else 0.0
            amplified[s, j] = max(own, 0.0)
            for c in range(first, first + N * N):
                indirect += direct[s, c] * (q[s, c] - direct[s, c])
                out[s, c] = own * (grown[s, c] - overall * direct[s, c]) + overall * q[s, c]
            diffuse[s] += offset * overall * max(indirect, 0.0)
            for c in range(first, first + N * N, N + 1):
                total, shared = total + out[s, c], shared + out[s, c] * inverted[j]
            all_direct += direct_trace
        if total > all_direct > 0:
            together[s] += (total / all_direct - 1) * shared / total
    return out, diffuse, together, amplified


@kernel
def inverted_share(H: Array, V: Array, load: Vector, size: Size) -> Vector:
    """Per station, of the antennas that suppressing takes, the share that is for these streams."""
    N, out = len(size), np.zeros(H.shape[1])
    for j in range(len(out)):
        own = trace = 0.0
        for a in range(N):
            trace += load[(j * N + a) * N + a]
            for s in range(len(H)):
                for b in range(H.shape[3]):
                    own += (H[s, j, a, b].conjugate() * V[s, j, a, b]).real
        out[j] = min(max(own / trace, 0.0), 1.0) if trace > 0 else 0.0
    return out


@kernel
def as_equal_modes(t: Vector, size: Size) -> tuple[Vector, Vector]:
    """By (beam, station): the size and the count of equal modes with the same mean and variance."""
    N = len(size)
    each, counts = np.zeros((len(t), t.shape[1] // N)), np.ones((len(t), t.shape[1] // N))
    for s in range(len(t)):
        for j in range(each.shape[1]):
            total = spread = 0.0
            for c in range(j * N, (j + 1) * N):
                total, spread = total + t[s, c], spread + t[s, c] ** 2
            if spread > 0:
                each[s, j], counts[s, j] = spread / total, total * total / spread
    return each, counts
