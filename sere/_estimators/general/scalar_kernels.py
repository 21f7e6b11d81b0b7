"""One transmitter's limit, where the paper's scalar φ has become a small matrix per pilot.

With h = a / √z on its stations, H_t the rows of pilot t, and n each station's antennas:

    Φ_t = (offset + H_t diag(n p) H_tᵀ)⁻¹       V_t = Φ_t H_t       p = 1 / (1 + Σ_i V_i ∘ h_i)

With Φ_t⁻¹ = L Lᵀ and G_t = L⁻¹ H_t the last sum is Σ G∘², so a pass needs no inverse.
"""

import numpy as np

from sere._estimators import anderson
from sere._estimators.general.own_gain import Growth, Law, add_unknown, law_of
from sere._numerics.jit import dot, kernel, summed
from sere._numerics.lanes import padded
from sere._types import Array, Indices, Vector

_MOST_PASSES = 40


@kernel
def whitened(
    amplitude: Vector, error: Vector, stations: Indices, Z: Vector
) -> tuple[Vector, Vector, Vector]:
    """At these stations: every user's h and error, and 1 / z."""
    A = len(stations)
    H, unknown, whitening = np.empty((len(amplitude), A)), np.empty((len(error), A)), np.empty(A)
    identity = np.empty(A)
    for j in range(A):
        identity[j], whitening[j] = 1 / Z[j, 0], 1 / np.sqrt(Z[j, 0])
    for k in range(len(amplitude)):
        for j in range(A):
            H[k, j] = amplitude[k, np.uint64(stations[j])] * whitening[j]
    for k in range(len(error)):
        for j in range(A):
            unknown[k, j] = error[k, np.uint64(stations[j])] * identity[j]
    return H, unknown, identity


@kernel
def block_starts(pilot: Indices, users: Indices) -> Indices:
    """Where each pilot's users begin, and where the last ends."""
    starts, count = np.empty(len(users) + 1, np.int64), 0
    for i in range(len(users)):
        if i == 0 or pilot[users[i]] != pilot[users[i - 1]]:
            starts[count] = i
            count += 1
    starts[count] = len(users)
    return starts[: count + 1]


@kernel
def _factorize(
    H: Vector, starts: Indices, weight: Vector, offset: float, G: Vector, inverse: Vector
) -> None:
    """Fill G, and row i of `inverse` with that of L⁻¹ within its pilot's block.

    This is Gram-Schmidt on the rows of [H √weight, √offset], which unlike Cholesky does not square
    the conditioning of users whose estimates are nearly parallel.
    """
    A = len(weight)
    for t in range(len(starts) - 1):
        first = starts[t]
        for i in range(first, starts[t + 1]):
            row, own, n = G[i], inverse[i], i - first
            for j in range(A):
                row[j] = H[i, j]
            for c in range(n):
                own[c] = 0.0
            own[n] = 1.0
            for m in range(n):
                other, theirs, share = G[first + m], inverse[first + m], 0.0
                for j in range(A):
                    share += weight[j] * row[j] * other[j]
                for c in range(m + 1):
                    share += offset * own[c] * theirs[c]
                for j in range(A):
                    row[j] -= share * other[j]
                for c in range(m + 1):
                    own[c] -= share * theirs[c]
            energy = 0.0
            for j in range(A):
                energy += weight[j] * row[j] * row[j]
            for c in range(n + 1):
                energy += offset * own[c] * own[c]
            scale = 1 / np.sqrt(energy)
            for j in range(A):
                row[j] *= scale
            for c in range(n + 1):
                own[c] *= scale


@kernel
def solve(
    H: Vector,
    starts: Indices,
    antennas: Vector,
    offset: float,
    p: Vector,
    tolerance: float,
    most: int,
) -> tuple[Vector, Vector, int, float]:
    """Iterate p in place, by Anderson's method. Returns G, L⁻¹, the passes and the residual."""
    (U, A), widest = H.shape, 1
    for t in range(len(starts) - 1):
        widest = max(widest, starts[t + 1] - starts[t])
    G, inverse = np.empty((U, A)), np.zeros((U, widest))
    weight, load, trial, value = np.empty(A), np.empty(A), np.ones(padded(A)), np.ones(padded(A))
    history, depth, passes = anderson.history_for(trial), -1, 0
    for j in range(A):
        trial[j] = p[j]
    while True:
        for j in range(A):
            weight[j], load[j] = antennas[j] * trial[j], 1.0
        _factorize(H, starts, weight, offset, G, inverse)
        for i in range(U):
            for j in range(A):
                load[j] += G[i, j] * G[i, j]
        passes += 1
        error = 0.0
        for j in range(A):
            p[j], value[j] = trial[j], 1 / load[j]
            apart = abs(value[j] - trial[j]) * load[j]
            error = error if apart <= error else apart
        if error <= tolerance or passes >= most:
            return G, inverse, passes, error
        depth = anderson.step(history, depth, value, trial)


@kernel
def _directions(G: Vector, inverse: Vector, starts: Indices) -> tuple[Vector, Vector]:
    """V = L⁻ᵀ G, and each user's row of Φ = L⁻ᵀ L⁻¹ within its block."""
    V, phi = np.zeros(G.shape), np.zeros(inverse.shape)
    for t in range(len(starts) - 1):
        first = starts[t]
        for m in range(first, starts[t + 1]):
            for c in range(m - first + 1):
                share, row = inverse[m, c], V[first + c]
                for j in range(G.shape[1]):
                    row[j] += share * G[m, j]
                for other in range(m - first + 1):
                    phi[first + c, other] += share * inverse[m, other]
    return V, phi


@kernel
def pair_products(G: Vector, starts: Indices) -> Vector:
    """W, with a row per pair of users on one pilot, for which Wᵀ W = Σ_t (G_tᵀ G_t)∘²."""
    count = 0
    for t in range(len(starts) - 1):
        count += (starts[t + 1] - starts[t]) * (starts[t + 1] - starts[t] + 1) // 2
    W, place = np.empty((count, G.shape[1])), 0
    for t in range(len(starts) - 1):
        for a in range(starts[t], starts[t + 1]):
            for b in range(starts[t], a + 1):
                times = 1.0 if a == b else np.sqrt(2.0)
                for j in range(G.shape[1]):
                    W[place, j] = times * G[a, j] * G[b, j]
                place += 1
    return W


@kernel
def _receive(
    amplitudes: Vector,
    pilot: Indices,
    users: Indices,
    starts: Indices,
    places: Indices,
    weight: Vector,
    V: Vector,
    phi: Vector,
    offset: float,
) -> Vector:
    """Turn every user's h, in `amplitudes`, into y. Returns u, by user and by stream.

    `places` are the streams' among `users`.
    """
    K, A = amplitudes.shape
    first_on, end_on = np.zeros(K, np.int64), np.zeros(K, np.int64)
    place_of, stream_at = np.full(K, -1), np.full(len(users), -1)
    for t in range(len(starts) - 1):
        first_on[pilot[users[starts[t]]]] = starts[t]
        end_on[pilot[users[starts[t]]]] = starts[t + 1]
    for i in range(len(users)):
        place_of[users[i]] = i
    for s in range(len(places)):
        stream_at[places[s]] = s
    H, weighted, u = np.empty(V.shape), np.empty(A), np.zeros((K, len(places)))
    for i in range(len(users)):
        for j in range(A):
            H[i, j] = amplitudes[users[i], j]
    for k in range(K):
        row, first, own = amplitudes[k], first_on[pilot[k]], place_of[k]
        for j in range(A):
            weighted[j] = weight[j] * row[j]
        for i in range(first, end_on[pilot[k]]):
            # For a suppressed user, u and y follow without subtracting.
            mean = dot(weighted, V[i]) if own < 0 or own == i else -offset * phi[own, i - first]
            if stream_at[i] >= 0:
                u[k, stream_at[i]] = mean
            if own < 0:
                for j in range(A):
                    row[j] -= mean * H[i, j]
        if own >= 0:
            for j in range(A):
                row[j] = offset * V[own, j]
    return u


@kernel
def fixed_point(
    amplitudes: Vector,
    pilot: Indices,
    all_antennas: Vector,
    stations: Indices,
    users: Indices,
    offset: float,
    tolerance: float,
) -> tuple[Indices, Vector, Vector, Vector, Vector, int, float]:
    """The users' blocks, the antennas and p, and then what `solve` gives."""
    H, starts = np.empty((len(users), len(stations))), block_starts(pilot, users)
    for i in range(len(users)):
        row = amplitudes[users[i]]
        for j in range(len(row)):
            H[i, j] = row[j]
    antennas = np.empty(len(stations))
    for j in range(len(stations)):
        antennas[j] = all_antennas[stations[j]]
    p = np.full(len(stations), max(1 - len(users) / summed(antennas), 0.3))
    G, inverse, passes, residual = solve(H, starts, antennas, offset, p, tolerance, _MOST_PASSES)
    return starts, antennas, p, G, inverse, passes, residual


@kernel
def first_moments(
    amplitudes: Vector,
    pilot: Indices,
    streams: Indices,
    users: Indices,
    starts: Indices,
    weight: Vector,
    G: Vector,
    inverse: Vector,
    offset: float,
) -> tuple[Vector, Vector, Vector, Vector, Vector]:
    """The streams' h, V and Φ_ii, then u, and each user's 1 - Φ_kk. `amplitudes` becomes y²."""
    (K, A), S = amplitudes.shape, len(streams)
    V, phi = _directions(G, inverse, starts)
    own_H, own_V, own_phi = np.empty((S, A)), np.empty((S, A)), np.empty(S)
    places, stream_of, suppression = np.empty(S, np.int64), np.full(K, -1), np.zeros(K)
    for s in range(S):
        stream_of[streams[s]] = s
    for t in range(len(starts) - 1):
        for i in range(starts[t], starts[t + 1]):
            k, s, total = users[i], stream_of[users[i]], 0.0
            for j in range(A):
                total += weight[j] * V[i, j] * amplitudes[k, j]
            suppression[k] = total
            if s >= 0:
                places[s], own_phi[s] = i, phi[i, i - starts[t]]
                for j in range(A):
                    own_H[s, j], own_V[s, j] = amplitudes[k, j], V[i, j]
    u = _receive(amplitudes, pilot, users, starts, places, weight, V, phi, offset)
    for k in range(K):
        for j in range(A):
            amplitudes[k, j] *= amplitudes[k, j]
    return own_H, own_V, own_phi, u, suppression


@kernel
def small_response(coupling: Vector, weight: Vector, p: Vector, V: Vector) -> Vector:
    """q from (diag(1 / (weight p)) - coupling) q = V∘², in place; NaN if that is singular."""
    (S, A), q = V.shape, np.empty(V.shape)
    for j in range(A):
        coupling[j, j] -= 1 / (weight[j] * p[j])
        for s in range(S):
            q[s, j] = -V[s, j] * V[s, j]
    for j in range(A):
        if not coupling[j, j] < 0:
            return np.full(V.shape, np.nan)
        for m in range(j + 1, A):
            share = coupling[j, m] / coupling[j, j]
            row = coupling[m, m:]
            pivot_row = coupling[j, m:]
            for c in range(len(row)):
                row[c] -= share * pivot_row[c]
            for s in range(S):
                q[s, m] -= share * q[s, j]
    for s in range(S):
        for j in range(A - 1, -1, -1):
            q[s, j] = (q[s, j] - dot(coupling[j, j + 1 :], q[s, j + 1 :])) / coupling[j, j]
    return q


@kernel
def correct(
    solved: tuple[Vector, Vector, Vector, Vector],
    phi: Vector,
    offset: float,
    matched: bool,
    streams: Indices,
    u: Array,
    moments: tuple[Vector, Vector, Vector],
) -> tuple[Law, Vector, Vector]:
    """`law_of` and then `reweight`, in one call, since two would cost as much as the work."""
    (antennas, p, _, V), (q, y_squared, error), shares = solved, moments, np.empty(solved[3].shape)
    for s in range(len(V)):
        for j in range(len(p)):
            shares[s, j] = p[j] * V[s, j] ** 2 / phi[s]
    law, growth = law_of(shares, antennas, phi, offset, matched, streams, u, None)
    if matched:  # MR's moments are exact already
        diffuse, together = np.zeros(len(V)), np.ones(len(V))
    else:
        diffuse, together = reweight(solved, streams, growth, q, y_squared)
    add_unknown(diffuse, streams, q, error)
    return law, diffuse, together


@kernel
def reweight(
    solved: tuple[Vector, Vector, Vector, Vector],
    streams: Indices,
    growth: Growth,
    q: Vector,
    y_squared: Vector,
) -> tuple[Vector, Vector]:
    """Correct q and y² in place. Returns `OwnGain`'s `diffuse` and `together`."""
    (antennas, p, H, V), (S, A) = solved, q.shape
    diffuse, together, of_streams = np.zeros(S), np.ones(S), np.zeros(A)
    for s in range(S):
        for j in range(A):
            of_streams[j] += V[s, j] * H[s, j] * p[j] / (1 - p[j]) if p[j] < 1 else 0.0
    for s in range(S):
        total = all_direct = shared = spread = 0.0
        for j in range(A):
            direct = antennas[j] * (p[j] * V[s, j]) ** 2
            own = min(direct / growth.feedback[s], q[s, j])  # suppressing others adds the rest
            spread += y_squared[streams[s], j] * max(q[s, j] - direct, 0.0)
            y_squared[streams[s], j] *= growth.by_mode[s, j]
            q[s, j] = own * growth.by_mode[s, j] + (q[s, j] - own) * growth.overall[s]
            total, all_direct = total + q[s, j], all_direct + direct
            shared += q[s, j] * min(of_streams[j], 1.0)
        diffuse[s] += spread * growth.overall[s]
        if total > all_direct > 0:
            together[s] += (total / all_direct - 1) * shared / total
    return diffuse, together
