"""Stage 3 for a large network: one sample at a time, through each transmitter's own solve.

Channels are complex (sample, antenna, stream), so that a transmitter's antennas are whole rows.
Kernels see them as real arrays of interleaved parts, and BLAS reads them transposed. Directions are
by (sample, row), and are held conjugated, so that an effective gain is a plain product.
"""

import numpy as np

from sere._monte_carlo.clustered.powers import one_and_zero
from sere._monte_carlo.samples import Block, Samples
from sere._monte_carlo.tuned.channels import Drawn
from sere._monte_carlo.tuned.stages import Layout, Stages
from sere._numerics import blas as blas_routines
from sere._numerics.arrays import ordinary
from sere._numerics.blas import (
    ADJOINT,
    GEMM,
    HERK,
    LEFT,
    LOWER,
    NON_UNIT,
    PLAIN,
    POTRF,
    POTRS,
    RIGHT,
    TRMM,
    UPPER,
    fortran,
)
from sere._numerics.jit import dot, kernel
from sere._types import Array, Indices

_MOST_GAINS_AT_ONCE, _MOST_GIVEN_CHANNELS, _STREAMS_AT_ONCE = 2**22, 2**16, 8
_FEWEST_FOR_TRMM = 8  # antennas of a block


class ByBlas(Stages):
    @property
    def batch(self) -> int:  # type: ignore[override]
        gains = self._system.streams.size * len(self._system.beams.stream)
        fitting = max(_MOST_GAINS_AT_ONCE // (gains + 1), 1)
        if self._channels.needs_no_kernel:  # then so few that they stay in the cache
            channels = self._system.streams.size * self._system.net.N
            fitting = min(fitting, max(_MOST_GIVEN_CHANNELS // channels, 1))
        return min(1 << (fitting.bit_length() - 1), self._channels.batch)

    def draw(self, samples: range, dtype: type) -> Drawn:
        if not self._channels.needs_no_kernel:
            return super().draw(samples, dtype)
        array, scale = self._channels.given(samples)
        channels = np.empty(array.mT.shape, np.result_type(dtype, np.complex64))
        for source, target in zip(array, channels, strict=True):
            _turn(_parts(ordinary(source.astype(complex, copy=False))), scale, _parts(target))
        return Drawn(channels, channels)

    def held(self, lanes: Drawn, samples: range) -> Drawn:
        channels = self._channels.by_antenna(lanes.channels, samples)
        if lanes.estimates is lanes.channels:
            return Drawn(channels, channels)
        return Drawn(self._channels.by_antenna(lanes.estimates, samples), channels)

    def unsolved(self, samples: range, dtype: type) -> tuple[Array, Array]:
        v: Array = np.empty((len(samples), self._rows.count), np.result_type(dtype, np.complex64))
        return v, np.ones((len(samples), len(self._layout.offsets)), bool)

    def solve(self, estimates: Array, dtype: type, most: float, left: Array, v: Array) -> None:
        blas, whitening = blas_routines.routines(dtype is np.float32), self.whitening(dtype)
        for known, unsolved, rows in zip(_parts(estimates), left, _parts(v), strict=True):
            _directions(blas, self._layout, whitening, known, most, unsolved, rows)

    def held_directions(self, by_row: Array, samples: range) -> Array:
        return by_row.conj()

    def complete(self, by_row: Array, samples: range, left: Array, v: Array) -> None:
        np.copyto(v, self.held_directions(by_row, samples), where=self._rows_of(left))

    def effective_gains(self, v: Array, drawn: Drawn, samples: range) -> Block:
        x, energy = self._gains(v, drawn.channels), self._rows.energy(v)
        if self._error_covariances is None:
            return Samples(x, energy)
        error = self._rows.error(v.conj(), self._error_covariances)
        return Samples(x, energy, self._gains(v, drawn.estimates), error)

    def _gains(self, v: Array, channels: Array) -> Array:
        x = np.empty((len(v), len(self._system.beams.stream), channels.shape[2]), v.dtype)
        blas = blas_routines.routines(v.dtype == np.complex64)
        for rows, h, out in zip(_parts(v), _parts(channels), _parts(x), strict=True):
            _effective_gains(blas, self._layout, rows, h, out)
        return x

    def inverse(self, estimates: Array, samples: range, dtype: type, most: float) -> Array | None:
        blas, whitening = blas_routines.routines(dtype is np.float32), self.whitening(dtype)
        streams = estimates.shape[2]
        Q: Array = np.zeros((len(samples), streams, streams), np.result_type(dtype, np.complex64))
        for known, out in zip(_parts(estimates), _parts(Q), strict=True):
            X = _whitened(blas, self._layout, 0, whitening, known)
            conditioning = _columns(blas, X, self._layout.places, self._layout.offsets[0], out)
            if not conditioning <= most:
                return None
        return Q


def _parts(array: Array) -> Array:
    return array.view(array.real.dtype)


@kernel
def _turn(by_stream: Array, scale: float, by_antenna: Array) -> None:
    for first in range(0, len(by_stream), _STREAMS_AT_ONCE):
        some = by_stream[first : first + _STREAMS_AT_ONCE]
        for j in range(len(by_antenna)):
            target = by_antenna[j, 2 * first :]
            for k in range(len(some)):
                target[2 * k], target[2 * k + 1] = (
                    scale * some[k, 2 * j],
                    scale * some[k, 2 * j + 1],
                )


@kernel
def _whitened(blas: Array, layout: Layout, t: int, whitening: Array, known: Array) -> Array:
    """(antenna, suppressed stream): X = F Ĥ √p, in the precision of `whitening`."""
    first, end = layout.antennas.starts[t], layout.antennas.starts[t + 1]
    streams = layout.suppressed.values[
        layout.suppressed.starts[t] : layout.suppressed.starts[t + 1]
    ]
    X = np.empty((end - first, 2 * len(streams)), whitening.dtype)
    roots = np.empty(2 * len(streams), whitening.dtype)
    for u in range(len(roots)):
        roots[u] = layout.root_watts[streams[u // 2]]
    for j in range(len(X)):
        row, target = known[layout.antennas.values[first + j]], X[j]
        if len(row) == len(target):  # the streams ascend, so these are all of them
            for u in range(len(target)):
                target[u] = roots[u] * row[u]
        else:
            for u in range(len(streams)):
                target[2 * u] = roots[2 * u] * row[2 * streams[u]]
                target[2 * u + 1] = roots[2 * u] * row[2 * streams[u] + 1]
    _whiten(blas, whitening[first:end], X)
    return X


@kernel
def _whiten(blas: Array, factors: Array, X: Array) -> None:
    """Each station's rows times its lower factor, in place. `factors` has a row per antenna."""
    N, U, (one, _) = factors.shape[1] // 2, X.shape[1] // 2, one_and_zero(X)
    if N >= _FEWEST_FOR_TRMM:
        for j in range(0, len(X), N):
            fortran(blas[TRMM], (RIGHT, UPPER, PLAIN, NON_UNIT, U, N, one, factors[j], N, X[j], U))
        return
    for j in range(len(X) - 1, -1, -1):
        a, row = j % N, X[j]
        diagonal = factors[j, 2 * a]
        for k in range(len(row)):
            row[k] *= diagonal
        for b in range(a):
            c, s, other = factors[j, 2 * b], factors[j, 2 * b + 1], X[j - a + b]
            for k in range(len(row) // 2):
                row[2 * k] += c * other[2 * k] - s * other[2 * k + 1]
                row[2 * k + 1] += c * other[2 * k + 1] + s * other[2 * k]


@kernel
def _unwhiten(blas: Array, factors: Array, v: Array) -> None:
    """Each row of v times those factors, in place."""
    N, A, (one, _) = factors.shape[1] // 2, len(factors), one_and_zero(v)
    if N >= _FEWEST_FOR_TRMM:
        for j in range(0, A, N):
            F, part = factors[j], v[0, 2 * j :]
            fortran(blas[TRMM], (LEFT, UPPER, PLAIN, NON_UNIT, N, len(v), one, F, N, part, A))
        return
    for first in range(0, A, N):
        for s in range(len(v)):
            for b in range(N):
                real = imaginary = v.dtype.type(0)
                for j in range(first + b, first + N):
                    real += (
                        v[s, 2 * j] * factors[j, 2 * b] - v[s, 2 * j + 1] * factors[j, 2 * b + 1]
                    )
                    imaginary += (
                        v[s, 2 * j] * factors[j, 2 * b + 1] + v[s, 2 * j + 1] * factors[j, 2 * b]
                    )
                v[s, 2 * (first + b)], v[s, 2 * (first + b) + 1] = real, imaginary


@kernel
def _solve(blas: Array, gram: Array, offset: float, rhs: Array) -> float:
    """(gram + offset)⁻¹ rhs, in place. Returns the most that elimination shrank a pivot."""
    n, info, diagonal, worst = len(gram), np.zeros(1, np.int64), np.empty(len(gram)), 0.0
    for i in range(n):
        gram[i, 2 * i] += offset
        diagonal[i] = gram[i, 2 * i]
    fortran(blas[POTRF], (LOWER, n, gram, n, info))
    for i in range(n):
        ratio = diagonal[i] / np.float64(gram[i, 2 * i]) ** 2
        worst = max(worst, ratio) if info[0] == 0 and ratio > 0 else np.inf
    if worst < np.inf:
        fortran(blas[POTRS], (LOWER, n, len(rhs), gram, n, rhs, n, info))
    return worst


@kernel
def _cancellation(share: float, X: Array, place: int, v: Array) -> float:
    """How many times longer than the direction v its stream's own term is.

    The pivots do not show this. It is large for a weak stream whose estimate is parallel to a
    strong one's, as at one station on one pilot.
    """
    own = 0.0
    for j in range(len(X)):
        own += np.float64(X[j, 2 * place]) ** 2 + np.float64(X[j, 2 * place + 1]) ** 2
    return float(share * np.sqrt(own / dot(v, v))) if own > 0 else 0.0


@kernel
def _columns(blas: Array, X: Array, places: Indices, offset: float, out: Array) -> float:
    """Rows `places` of Q = (XᴴX + offset)⁻¹, into zeros. Returns their conditioning.

    That is the largest ‖x_k‖² Q_kk: how nearly the other streams' channels span a stream's own. The
    pivots show this only for the streams that come before it.
    """
    A, U = len(X), X.shape[1] // 2
    one, zero = one_and_zero(X)
    gram, norms = np.empty((U, 2 * U), X.dtype), np.empty(len(places))
    fortran(blas[HERK], (LOWER, PLAIN, U, A, one, X, U, zero, gram, U))
    for s in range(len(places)):
        out[s, 2 * places[s]], norms[s] = 1, gram[places[s], 2 * places[s]]
    conditioning = _solve(blas, gram, offset, out)
    for s in range(len(places)):
        conditioning = max(conditioning, norms[s] * out[s, 2 * places[s]])
    return conditioning


@kernel
def _regularized(blas: Array, X: Array, places: Indices, offset: float, v: Array) -> float:
    """Rows `places` of (XᴴX + offset)⁻¹ Xᴴ, by a solve in the smaller dimension."""
    A, U, S = len(X), X.shape[1] // 2, len(places)
    one, zero = one_and_zero(X)
    if U <= A:
        columns = np.zeros((S, 2 * U), X.dtype)
        conditioning = _columns(blas, X, places, offset, columns)
        fortran(blas[GEMM], (ADJOINT, PLAIN, A, S, U, one, X, U, columns, U, zero, v, A))
        for s in range(S):
            share = columns[s, 2 * places[s]]
            conditioning = max(conditioning, _cancellation(share, X, places[s], v[s]))
        return conditioning
    gram = np.empty((A, 2 * A), X.dtype)
    fortran(blas[HERK], (LOWER, ADJOINT, A, U, one, X, U, zero, gram, A))
    for s in range(S):
        for j in range(A):
            v[s, 2 * j], v[s, 2 * j + 1] = X[j, 2 * places[s]], -X[j, 2 * places[s] + 1]
    return _solve(blas, gram, offset, v)


@kernel
def _directions(
    blas: Array, layout: Layout, whitening: Array, known: Array, most: float, left: Array, v: Array
) -> None:
    for t in range(len(left)):
        if not left[t]:
            continue
        first, end = layout.antennas.starts[t], layout.antennas.starts[t + 1]
        antennas, factors = layout.antennas.values[first:end], whitening[first:end]
        first, end = layout.beams.starts[t], layout.beams.starts[t + 1]
        beams, places = layout.beams.values[first:end], layout.places[first:end]
        solved = np.empty((len(beams), 2 * len(antennas)), whitening.dtype)
        if layout.suppressed.starts[t + 1] > layout.suppressed.starts[t]:
            X = _whitened(blas, layout, t, whitening, known)
            if not _regularized(blas, X, places, layout.offsets[t], solved) <= most:
                continue
            _unwhiten(blas, factors, solved)
        else:  # MR
            for j in range(len(antennas)):
                for s in range(len(beams)):
                    root = layout.root_watts[places[s]]
                    solved[s, 2 * j] = root * known[antennas[j], 2 * places[s]]
                    solved[s, 2 * j + 1] = -root * known[antennas[j], 2 * places[s] + 1]
        for s in range(len(beams)):
            direction = v[2 * layout.first_rows[beams[s]] :]
            for j in range(2 * len(antennas)):
                direction[j] = solved[s, j]
        left[t] = False


@kernel
def _effective_gains(blas: Array, layout: Layout, v: Array, h: Array, x: Array) -> None:
    """x = √p vᴴ h, by (beam, stream)."""
    K = h.shape[1] // 2
    one, zero = one_and_zero(h)
    roots = np.empty(2 * K, h.dtype)
    for k in range(2 * K):
        roots[k] = layout.root_watts[k // 2]
    for t in range(len(layout.offsets)):
        antennas = layout.antennas.values[layout.antennas.starts[t] : layout.antennas.starts[t + 1]]
        beams = layout.beams.values[layout.beams.starts[t] : layout.beams.starts[t + 1]]
        A, S = len(antennas), len(beams)
        V, received = np.empty((S, 2 * A), h.dtype), np.empty((S, 2 * K), h.dtype)
        for s in range(S):
            direction = v[2 * layout.first_rows[beams[s]] :]
            for j in range(2 * A):
                V[s, j] = direction[j]
        H = h[antennas[0] :]
        if antennas[-1] - antennas[0] >= A:  # they are not one run
            H = np.empty((A, 2 * K), h.dtype)
            for j in range(A):
                row, target = h[antennas[j]], H[j]
                for k in range(2 * K):
                    target[k] = row[k]
        fortran(blas[GEMM], (PLAIN, PLAIN, K, S, A, one, H, K, V, A, zero, received, K))
        for s in range(S):
            row = x[beams[s]]
            for k in range(2 * K):
                row[k] = roots[k] * received[s, k]
