"""The effective gains of samples in lanes, by (beam, stream, 2, lane), and their sums."""

from functools import cached_property

import numpy as np

from sere._model.beams import Beams
from sere._monte_carlo.samples import Block, Interferers, JointSums, Samples, Sums
from sere._monte_carlo.tuned.lane_algebra import gram
from sere._monte_carlo.tuned.stages import Layout
from sere._monte_carlo.tuned.turning import empty_lanes, read_lanes
from sere._numerics.jit import aligned_empty, inlined_kernel, kernel
from sere._numerics.lanes import WIDTH, Lanes, cast, get, load, put, total
from sere._types import Array, Indices, Vector

# The directions of so many stay in the first cache, and all streams' channels in the second.
ANTENNAS_AT_ONCE, BEAMS_AT_ONCE = 16, 4
_MOST_BEAMS_OF_A_STREAM = 48  # for its second moments; with more, BLAS is quicker


def by_sample(lanes: Array, wanted: slice) -> Array:
    """From (row, column, 2, lane) to complex (sample, row, column)."""
    shape = wanted.stop - wanted.start, *lanes.shape[:2]
    array = np.empty(shape, np.result_type(lanes, np.complex64))
    read_lanes(lanes, wanted.start, np.arange(array[0].size), array.reshape(len(array), -1))
    return array


class LaneBlock(Block):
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
        return Samples(by_sample(self._x, self._wanted), self._energy)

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
def channel_at(
    channels: Array, antenna_entry: int, stream: int, like: Array
) -> tuple[Lanes, Lanes]:
    real, imaginary = get(channels, antenna_entry + stream * channels.shape[2])
    return cast(real, like.dtype), cast(imaginary, like.dtype)


@inlined_kernel
def entry_of(channels: Array, antenna: int) -> int:
    """That of the first stream."""
    streams, N = channels.shape[1:3]
    return int(antenna // N * streams * N + antenna % N)


@inlined_kernel
def room_for(count: int, like: Array) -> Array:
    return aligned_empty(count * 2 * WIDTH, like.dtype)


@kernel
def _gains_of(layout: Layout, t: int, v: Array, h: Array, rows: Indices, x: Array) -> None:
    """x = √p vᴴ h at every stream, for the beams of transmitter t, into those `rows`."""
    streams, entries = h.shape[1], np.empty(ANTENNAS_AT_ONCE, np.int64)
    start, end = layout.antennas.starts[t], layout.antennas.starts[t + 1]
    beams = layout.beams.values[layout.beams.starts[t] : layout.beams.starts[t + 1]]
    for first in range(start, end, ANTENNAS_AT_ONCE):
        count = min(ANTENNAS_AT_ONCE, end - first)
        for j in range(count):
            entries[j] = entry_of(h, layout.antennas.values[first + j])
        for low in range(0, len(beams), BEAMS_AT_ONCE):
            for k in range(streams):
                for s in range(low, min(low + BEAMS_AT_ONCE, len(beams))):
                    row = layout.first_rows[beams[s]] + first - start
                    real = imaginary = more = less = cast(0, x.dtype)
                    for j in range(count):
                        (c, d), (p, q) = get(v, row + j), channel_at(h, entries[np.uint64(j)], k, x)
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
    x, rows = room_for(most * streams, v).reshape(most, streams, 2, WIDTH), np.arange(most)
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
        room_for(most * streams, masks),
        room_for(most**2, masks),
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
