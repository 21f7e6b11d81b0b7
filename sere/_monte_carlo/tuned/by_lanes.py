"""Stage 3 for a small network, whose transmitters are too small for BLAS to pay.

`WIDTH` consecutive samples go side by side, one in each lane. Channels are in lanes as `channels`
has them. Directions are by (row, 2, lane).
"""

import numpy as np

from sere._monte_carlo.samples import Block, Samples
from sere._monte_carlo.tuned.channels import Drawn
from sere._monte_carlo.tuned.lane_algebra import factorize, gram, is_within, solve, squared_norm
from sere._monte_carlo.tuned.lane_gains import (
    ANTENNAS_AT_ONCE,
    BEAMS_AT_ONCE,
    LaneBlock,
    by_sample,
    channel_at,
    entry_of,
    room_for,
)
from sere._monte_carlo.tuned.stages import Layout, Stages
from sere._monte_carlo.tuned.turning import empty_lanes, fill_lanes
from sere._numerics.jit import kernel
from sere._numerics.lanes import WIDTH, Lanes, cast, get, put, sqrt, store, where
from sere._types import Array, Indices, Vector


class ByLanes(Stages):
    batch = WIDTH

    def held(self, lanes: Drawn, samples: range) -> Drawn:
        return lanes

    def unsolved(self, samples: range, dtype: type) -> tuple[Array, Array]:
        return empty_lanes((self._rows.count,), dtype), np.ones(len(self._layout.offsets), bool)

    def solve(self, estimates: Array, dtype: type, most: float, left: Array, v: Array) -> None:
        _directions(self._layout, self.whitening(dtype), estimates, most, left, v)

    def held_directions(self, by_row: Array, samples: range) -> Array:
        v = empty_lanes((self._rows.count,), np.float64)
        fill_lanes(by_row, samples.start % WIDTH, np.arange(len(v)), 1.0, v)
        return v

    def complete(self, by_row: Array, samples: range, left: Array, v: Array) -> None:
        rows = self._rows_of(left)
        v[rows] = self.held_directions(by_row, samples)[rows]

    def effective_gains(self, v: Array, drawn: Drawn, samples: range) -> Block:
        wanted, rows = _lanes_of(samples), self._rows
        energy = _energies(v, rows.part_starts, rows.noise)[:, wanted].T.astype(float, order="C")
        block = LaneBlock(self._layout, v, drawn.channels, wanted, energy)
        if self._error_covariances is None:
            return block
        error = rows.error((v[:, 0, wanted] + 1j * v[:, 1, wanted]).T, self._error_covariances)
        estimated = LaneBlock(self._layout, v, drawn.estimates, wanted, energy).arrays().x
        return Samples(block.arrays().x, energy, estimated, error)

    def inverse(self, estimates: Array, samples: range, dtype: type, most: float) -> Array | None:
        Q = empty_lanes((estimates.shape[1],) * 2, dtype)
        is_precise = _inverse(self._layout, self.whitening(dtype), estimates, most, Q)
        return by_sample(Q, _lanes_of(samples)) if is_precise else None


def _lanes_of(samples: range) -> slice:
    return slice(samples.start % WIDTH, samples.start % WIDTH + len(samples))


@kernel
def _factorized(
    layout: Layout, t: int, whitening: Array, known: Array, X: Array, L: Array
) -> Lanes:
    """Fills X = F Ĥ √p and the factor L of its Gram matrix. Returns that one's conditioning.

    X has a row for each suppressed stream, or for each antenna if those are fewer.
    """
    first, N = layout.antennas.starts[t], whitening.shape[1] // 2
    streams = layout.suppressed.values[
        layout.suppressed.starts[t] : layout.suppressed.starts[t + 1]
    ]
    A, U = layout.antennas.starts[t + 1] - first, len(streams)
    for j in range(A):
        F, a = whitening[first + j], j % N
        block = entry_of(known, layout.antennas.values[first + j]) - a
        for u in range(U):
            real = imaginary = cast(0, X.dtype)
            for b in range(a + 1):
                c, s, (x, y) = F[2 * b], F[2 * b + 1], channel_at(known, block + b, streams[u], X)
                real, imaginary = real + c * x - s * y, imaginary + c * y + s * x
            root = layout.root_watts[streams[u]]
            put(X, u * A + j if U <= A else j * U + u, real * root, imaginary * root)
    gram(X, min(A, U), max(A, U), layout.offsets[t], L)
    return factorize(L, min(A, U))


@kernel
def _columns(L: Array, U: int, places: Indices, Y: Array) -> None:
    """Those columns of (L Lᴴ)⁻¹, each as a row of Y."""
    zero = cast(0, L.dtype)
    for s in range(len(places)):
        y = Y[s * U * 2 * WIDTH :]
        for u in range(U):
            put(y, u, zero + (u == places[s]) * 1.0, zero)
        solve(L, U, y)


@kernel
def _inverse(layout: Layout, whitening: Array, known: Array, most: float, Q: Array) -> bool:
    U = len(Q)
    X, L = room_for(U * len(whitening), Q), room_for(U * U, Q)
    if not is_within(_factorized(layout, 0, whitening, known, X, L), most):
        return False
    _columns(L, U, layout.places, Q.reshape(-1))
    for k in range(U):
        share, _ = get(Q, k * U + k)
        if not is_within(
            share * squared_norm(X, k * len(whitening), (k + 1) * len(whitening)), most
        ):
            return False
    return True


@kernel
def _among_streams(
    X: Array, L: Array, A: int, U: int, places: Indices, Y: Array, V: Array
) -> Lanes:
    """Rows of V: X (XᴴX + offset)⁻¹ for the streams at `places`, where U ≤ A.

    Returns their largest conditioning or cancellation, as `by_blas` defines those.
    """
    worst = zero = cast(0, X.dtype)
    _columns(L, U, places, Y)
    for first in range(0, A, ANTENNAS_AT_ONCE):
        end = min(first + ANTENNAS_AT_ONCE, A)
        for low in range(0, len(places), BEAMS_AT_ONCE):
            high = min(low + BEAMS_AT_ONCE, len(places))
            for u in range(U):
                for s in range(low, high):
                    c, d = get(Y, s * U + u)
                    for j in range(first, end):
                        p, q = get(X, u * A + j)
                        real, imaginary = get(V, s * A + j) if u else (zero, zero)
                        put(V, s * A + j, real + p * c + q * d, imaginary + q * c - p * d)
    for s in range(len(places)):
        share, _ = get(Y, s * U + places[s])
        own = squared_norm(X, places[s] * A, (places[s] + 1) * A)
        cancellation = where(own > 0, share * sqrt(own / squared_norm(V, s * A, (s + 1) * A)), 0)
        worst = max(where(cancellation <= np.inf, cancellation, np.inf), max(share * own, worst))
    return worst


@kernel
def _among_antennas(X: Array, L: Array, A: int, U: int, places: Indices, V: Array) -> None:
    """Likewise (X Xᴴ + offset)⁻¹ X, where A < U."""
    for s in range(len(places)):
        for j in range(A):
            real, imaginary = get(X, j * U + places[s])
            put(V, s * A + j, real, imaginary)
        solve(L, A, V[s * A * 2 * WIDTH :])


@kernel
def _unwhiten(F: Array, V: Array, s: int, first_row: int, v: Array) -> None:
    """Fᴴ times row s of V, into the directions."""
    A, N = len(F), F.shape[1] // 2
    for j in range(A):
        real = imaginary = cast(0, V.dtype)
        a = j % N
        for row in range(j, j - a + N):
            c, d, (p, q) = F[row, 2 * a], F[row, 2 * a + 1], get(V, s * A + row)
            real, imaginary = real + c * p + d * q, imaginary + c * q - d * p
        put(v, first_row + j, cast(real, v.dtype), cast(imaginary, v.dtype))


@kernel
def _matched(layout: Layout, t: int, known: Array, v: Array) -> None:
    """MR's directions √p ĥ, for the beams of transmitter t."""
    first = layout.antennas.starts[t]
    for own in range(layout.beams.starts[t], layout.beams.starts[t + 1]):
        k, row = layout.places[own], layout.first_rows[layout.beams.values[own]]
        for j in range(layout.antennas.starts[t + 1] - first):
            real, imaginary = channel_at(
                known, entry_of(known, layout.antennas.values[first + j]), k, v
            )
            put(v, row + j, real * layout.root_watts[k], imaginary * layout.root_watts[k])


@kernel
def _directions(
    layout: Layout, whitening: Array, known: Array, most: float, left: Array, v: Array
) -> None:
    """In the precision of `whitening`."""
    wide = square = 1
    for t in range(len(left)):
        A = layout.antennas.starts[t + 1] - layout.antennas.starts[t]
        U = layout.suppressed.starts[t + 1] - layout.suppressed.starts[t]
        wide, square = max(wide, A * U), max(square, min(A, U) ** 2)
    X, V = room_for(wide, whitening), room_for(wide, whitening)
    L, Y = room_for(square, whitening), room_for(square, whitening)
    for t in range(len(left)):
        first, end = layout.beams.starts[t], layout.beams.starts[t + 1]
        beams, places = layout.beams.values[first:end], layout.places[first:end]
        F = whitening[layout.antennas.starts[t] : layout.antennas.starts[t + 1]]
        A, U = len(F), layout.suppressed.starts[t + 1] - layout.suppressed.starts[t]
        if not left[t]:
            continue
        if U == 0:
            _matched(layout, t, known, v)
            left[t] = False
            continue
        if not is_within(_factorized(layout, t, whitening, known, X, L), most):
            continue
        if U > A:
            _among_antennas(X, L, A, U, places, V)
        elif not is_within(_among_streams(X, L, A, U, places, Y, V), most):
            continue
        for s in range(len(beams)):
            _unwhiten(F, V, s, layout.first_rows[beams[s]], v)
        left[t] = False


@kernel
def _energies(v: Array, starts: Indices, noise: Vector) -> Array:
    """(part, lane)."""
    out = np.empty((len(starts) - 1, WIDTH), v.dtype)
    for part in range(len(out)):
        energy = cast(0, v.dtype)
        for row in range(starts[part], starts[part + 1]):
            real, imaginary = get(v, row)
            energy = energy + (real * real + imaginary * imaginary) * noise[row]
        store(out, part * WIDTH, energy)
    return out
