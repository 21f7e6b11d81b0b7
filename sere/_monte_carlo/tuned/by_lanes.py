"""Stage 3 for a small network, whose transmitters are too small for BLAS to pay.

`WIDTH` consecutive samples go side by side, one in each lane. Channels are in lanes as `channels`
has them. Directions are by (row, 2, lane), and effective gains by (beam, stream, 2, lane).
"""

from functools import cached_property

import numpy as np

from sere._model.beams import Beams
from sere._monte_carlo.samples import Block, Interferers, JointSums, Samples, Sums
from sere._monte_carlo.tuned.channels import Drawn
from sere._monte_carlo.tuned.lane_algebra import factorize, gram, is_within, solve, squared_norm
from sere._monte_carlo.tuned.stages import MOST_CONDITIONING, Layout, Stages
from sere._monte_carlo.tuned.turning import empty_lanes, fill_lanes, read_lanes
from sere._numerics.jit import aligned_empty, inlined_kernel, kernel
from sere._numerics.lanes import WIDTH, Lanes, cast, get, load, put, sqrt, store, total, where
from sere._types import Array, Indices, Vector

# The directions of so many stay in the first cache, and all streams' channels in the second.
_ANTENNAS_AT_ONCE, _BEAMS_AT_ONCE = 16, 4
_MOST_BEAMS_OF_A_STREAM = 48  # for its second moments; with more, BLAS is quicker


class ByLanes(Stages):
    batch = WIDTH

    def held(self, lanes: Drawn, samples: range) -> Drawn:
        return lanes

    def unsolved(self, samples: range, dtype: type) -> tuple[Array, Array]:
        return empty_lanes((self._rows.count,), dtype), np.ones(len(self._layout.offsets), bool)

    def solve(self, estimates: Array, dtype: type, left: Array, v: Array) -> None:
        most = MOST_CONDITIONING[dtype]  # type: ignore[index]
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
        block = _LaneBlock(self._layout, v, drawn.channels, wanted, energy)
        if self._error_covariances is None:
            return block
        error = rows.error((v[:, 0, wanted] + 1j * v[:, 1, wanted]).T, self._error_covariances)
        estimated = _LaneBlock(self._layout, v, drawn.estimates, wanted, energy).arrays().x
        return Samples(block.arrays().x, energy, estimated, error)

    def inverse(self, estimates: Array, samples: range, dtype: type) -> Array | None:
        Q = empty_lanes((estimates.shape[1],) * 2, dtype)
        most = MOST_CONDITIONING[dtype]  # type: ignore[index]
        is_precise = _inverse(self._layout, self.whitening(dtype), estimates, most, Q)
        return _by_sample(Q, _lanes_of(samples)) if is_precise else None


def _lanes_of(samples: range) -> slice:
    return slice(samples.start % WIDTH, samples.start % WIDTH + len(samples))


def _by_sample(lanes: Array, wanted: slice) -> Array:
    """From (row, column, 2, lane) to complex (sample, row, column)."""
    shape = wanted.stop - wanted.start, *lanes.shape[:2]
    array = np.empty(shape, np.result_type(lanes, np.complex64))
    read_lanes(lanes, wanted.start, np.arange(array[0].size), array.reshape(len(array), -1))
    return array


class _LaneBlock(Block):
    """Sums over the samples are taken from the lanes, as each beam's gains are made."""

    def __init__(self, layout: Layout, v: Array, h: Array, wanted: slice, energy: Vector) -> None:
        self._layout, self._v, self._h, self._wanted, self._energy = layout, v, h, wanted, energy

    @cached_property
    def _x(self) -> Array:
        x = empty_lanes((len(self._layout.places), self._h.shape[1]), self._v.dtype.type)
        _effective_gains(self._layout, self._v, self._h, x)
        return x

    @cached_property
    def _arrays(self) -> Samples:
        return Samples(_by_sample(self._x, self._wanted), self._energy)

    def arrays(self) -> Samples:
        return self._arrays

    def first_gains(self) -> Array:
        parts = self._x[..., self._wanted.start]
        return np.asarray(parts[..., 0] + 1j * parts[..., 1])

    def _masks(self, group: Indices, dtype: type) -> Array:
        """(group, lane): 1 for its samples. The groups are those from the first to the last."""
        masks: Array = np.zeros((group[-1] - group[0] + 1, WIDTH), dtype)
        masks[group - group[0], np.arange(WIDTH)[self._wanted]] = 1
        return masks

    def add_sums(self, beams: Beams, group: Indices, shift: Array, into: Sums) -> None:
        masks, met = self._masks(group, self._v.dtype.type), slice(group[0], group[-1] + 1)
        into.energy[met] += masks[:, self._wanted] @ self._energy
        sums = into.mean[met], into.square[met], into.power[met]
        copilots = beams.stream, beams.copilots
        if "_x" in vars(self):
            _add_sums(np.arange(len(self._x)), *copilots, self._x, masks, shift, *sums)
        else:  # all gains at once would not stay in the cache
            _add_sums_by_transmitter(self._layout, self._v, self._h, *copilots, masks, shift, *sums)

    def add_joint_sums(
        self, beams: Beams, group: Indices, interferers: Interferers, into: JointSums
    ) -> None:
        is_lsfd = into.second.dtype.kind == "c"
        if not is_lsfd or np.diff(beams.starts).max() > _MOST_BEAMS_OF_A_STREAM:
            super().add_joint_sums(beams, group, interferers, into)
            return
        masks = self._masks(group, np.float64)
        into.energy[:] += masks[:, self._wanted] @ self._energy
        _add_joint_sums(beams.starts, interferers, self._x, masks, into.mean, into.second)


@inlined_kernel
def _channel(channels: Array, antenna_entry: int, stream: int, like: Array) -> tuple[Lanes, Lanes]:
    real, imaginary = get(channels, antenna_entry + stream * channels.shape[2])
    return cast(real, like.dtype), cast(imaginary, like.dtype)


@inlined_kernel
def _entry_of(channels: Array, antenna: int) -> int:
    """That of the first stream."""
    streams, N = channels.shape[1:3]
    return int(antenna // N * streams * N + antenna % N)


@inlined_kernel
def _entries(count: int, like: Array) -> Array:
    return aligned_empty(count * 2 * WIDTH, like.dtype)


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
        block = _entry_of(known, layout.antennas.values[first + j]) - a
        for u in range(U):
            real = imaginary = cast(0, X.dtype)
            for b in range(a + 1):
                c, s, (x, y) = F[2 * b], F[2 * b + 1], _channel(known, block + b, streams[u], X)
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
    X, L = _entries(U * len(whitening), Q), _entries(U * U, Q)
    if not is_within(_factorized(layout, 0, whitening, known, X, L), most):
        return False
    _columns(L, U, layout.places, Q.reshape(-1))
    return True


@kernel
def _among_streams(
    X: Array, L: Array, A: int, U: int, places: Indices, Y: Array, V: Array
) -> Lanes:
    """Rows of V: X (XᴴX + offset)⁻¹ for the streams at `places`, where U ≤ A.

    Returns the largest cancellation, as `by_blas._cancellation` defines it.
    """
    worst = zero = cast(0, X.dtype)
    _columns(L, U, places, Y)
    for first in range(0, A, _ANTENNAS_AT_ONCE):
        end = min(first + _ANTENNAS_AT_ONCE, A)
        for low in range(0, len(places), _BEAMS_AT_ONCE):
            high = min(low + _BEAMS_AT_ONCE, len(places))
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
        worst = max(where(cancellation <= np.inf, cancellation, np.inf), worst)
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
            real, imaginary = _channel(
                known, _entry_of(known, layout.antennas.values[first + j]), k, v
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
    X, V = _entries(wide, whitening), _entries(wide, whitening)
    L, Y = _entries(square, whitening), _entries(square, whitening)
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
def _gains_of(layout: Layout, t: int, v: Array, h: Array, rows: Indices, x: Array) -> None:
    """x = √p vᴴ h at every stream, for the beams of transmitter t, into those `rows`."""
    streams, entries = h.shape[1], np.empty(_ANTENNAS_AT_ONCE, np.int64)
    start, end = layout.antennas.starts[t], layout.antennas.starts[t + 1]
    beams = layout.beams.values[layout.beams.starts[t] : layout.beams.starts[t + 1]]
    for first in range(start, end, _ANTENNAS_AT_ONCE):
        count = min(_ANTENNAS_AT_ONCE, end - first)
        for j in range(count):
            entries[j] = _entry_of(h, layout.antennas.values[first + j])
        for low in range(0, len(beams), _BEAMS_AT_ONCE):
            for k in range(streams):
                for s in range(low, min(low + _BEAMS_AT_ONCE, len(beams))):
                    row = layout.first_rows[beams[s]] + first - start
                    real = imaginary = more = less = cast(0, x.dtype)
                    for j in range(count):
                        (c, d), (p, q) = get(v, row + j), _channel(h, entries[np.uint64(j)], k, x)
                        real, imaginary = real + c * p, imaginary + c * q
                        more, less = more + d * q, less + d * p
                    root = layout.root_watts[k]
                    real, imaginary = (real + more) * root, (imaginary - less) * root
                    if first > start:
                        p, q = get(x, rows[s] * streams + k)
                        real, imaginary = real + p, imaginary + q
                    put(x, rows[s] * streams + k, real, imaginary)


@kernel
def _effective_gains(layout: Layout, v: Array, h: Array, x: Array) -> None:
    for t in range(len(layout.offsets)):
        _gains_of(layout, t, v, h, layout.beams.values[layout.beams.starts[t] :], x)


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


@kernel
def _add_sums(
    beams: Indices,
    stream: Indices,
    copilots: Indices,
    x: Array,
    masks: Array,
    shift: Array,
    mean: Array,
    square: Vector,
    power: Vector,
) -> None:
    """x has a row for each of `beams`. The last three are those of `Sums`."""
    streams = x.shape[1]
    for s in range(len(beams)):
        b = beams[s]
        for group in range(len(masks)):
            mask = load(masks, group * WIDTH)
            for k in range(streams):
                real, imaginary = get(x, s * streams + k)
                power[group, b, k] += total((real * real + imaginary * imaginary) * mask)
            for place in range(copilots.shape[1]):
                real, imaginary = get(x, s * streams + max(copilots[stream[b], place], 0))
                real = (real - shift[b, place].real) * mask
                imaginary = (imaginary - shift[b, place].imag) * mask
                mean[group, b, place] += complex(total(real), total(imaginary))
                square[group, b, place] += total(real * real + imaginary * imaginary)


@kernel
def _add_sums_by_transmitter(
    layout: Layout,
    v: Array,
    h: Array,
    stream: Indices,
    copilots: Indices,
    masks: Array,
    shift: Array,
    mean: Array,
    square: Vector,
    power: Vector,
) -> None:
    streams, most = h.shape[1], 1
    for t in range(len(layout.offsets)):
        most = max(most, layout.beams.starts[t + 1] - layout.beams.starts[t])
    x, rows = _entries(most * streams, v).reshape(most, streams, 2, WIDTH), np.arange(most)
    for t in range(len(layout.offsets)):
        _gains_of(layout, t, v, h, rows, x)
        beams = layout.beams.values[layout.beams.starts[t] : layout.beams.starts[t + 1]]
        _add_sums(beams, stream, copilots, x, masks, shift, mean, square, power)


@kernel
def _add_joint_sums(
    starts: Indices, interferers: Interferers, x: Array, masks: Vector, mean: Array, second: Array
) -> None:
    """The last two are those of `JointSums`. `starts` are the streams' first beams."""
    streams, most = x.shape[1], _MOST_BEAMS_OF_A_STREAM
    X, G, members = (
        _entries(most * streams, masks),
        _entries(most**2, masks),
        np.empty(streams, np.int64),
    )
    for i in range(streams):
        first, B = starts[i], starts[i + 1] - starts[i]
        for b in range(first, first + B):
            real, imaginary = get(x, b * streams + i)
            for group in range(len(masks)):
                mean[group, b, i] += _masked(real, imaginary, masks, group)
        for kind in range(interferers.classes):
            count = 0
            for k in range(streams):
                members[count] = k
                count += interferers.kind[i, k] == kind
            for b in range(B):
                for m in range(count):
                    real, imaginary = get(x, (first + b) * streams + members[m])
                    put(X, b * count + m, cast(real, X.dtype), cast(imaginary, X.dtype))
            gram(X, B, count, 0.0, G)
            for group in range(len(masks)):
                matrix = second[group, kind, interferers.starts[i] :]
                for a in range(B):
                    for b in range(a + 1):
                        real, imaginary = get(G, a * B + b)
                        matrix[a * B + b] += _masked(real, imaginary, masks, group)


@inlined_kernel
def _masked(real: Lanes, imaginary: Lanes, masks: Vector, group: int) -> complex:
    """The sum over one group's lanes."""
    mask = load(masks, group * WIDTH)
    return complex(
        total(cast(real, masks.dtype) * mask), total(cast(imaginary, masks.dtype) * mask)
    )
