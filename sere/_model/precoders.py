"""Directions, for either link: v_i = (Σ_{k in U} ĥ_k ĥ_kᴴ + Z)⁻¹ ĥ_i. A precoder picks U and Z."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sere._errors import InfeasibleError
from sere._model.beams import Beams
from sere._model.channel_statistics import ChannelStatistics
from sere._numerics.arrays import Ragged
from sere._numerics.hermitian import packed_identity
from sere._numerics.jit import kernel
from sere._types import Array, Indices, Vector

_LEAST_INDEPENDENCE = 1e-13


class Precoder(NamedTuple):
    suppresses: str | None
    """U: the users "served" by any of the stream's stations, "all" served users, or None."""
    regularized: bool = True
    counts_errors: bool = False
    """Whether Z holds those users' estimation errors."""


PRECODERS = {
    "rzf": Precoder("served"),
    "zf": Precoder("served", regularized=False),
    "mr": Precoder(None, regularized=False),
    "p_mmse": Precoder("served", counts_errors=True),
    "mmse": Precoder("all", counts_errors=True),
}


class Transmitter(NamedTuple):
    """Beams that have the same stations and regulariser, and so share one solve."""

    beams: Indices
    streams: Indices
    stations: Indices
    suppressed: Indices
    """The streams U, ordered by pilot; none under MR."""
    Z: Vector
    """(station, component): a packed matrix under correlation, and otherwise one number."""
    offset: float
    """Z counts times this: 1, or 0 under zero-forcing, where it is the identity."""


@dataclass(frozen=True)
class Transmitters:
    """All of a network's, end to end. `Z` goes with the values of `stations`."""

    beams: Ragged
    streams: Indices
    stations: Ragged
    suppressed: Ragged
    Z: Vector
    offsets: Vector

    def __iter__(self) -> Iterator[Transmitter]:
        for t, offset in enumerate(self.offsets.tolist()):
            own, stations = self.beams.span(t), self.stations.span(t)
            yield Transmitter(
                self.beams.values[own],
                self.streams[own],
                self.stations.values[stations],
                self.suppressed.row(t),
                self.Z[stations],
                offset,
            )


def transmitters_of(
    precoder: Precoder,
    statistics: ChannelStatistics,
    beams: Beams,
    active_links: Array,
    regularizer: Vector,
    noise: Vector,
) -> Transmitters:
    """`active_links` marks the (stream, station) links that count as served for U.

    Z has the stream's `regularizer` times the station's `noise`, both over the thermal noise.
    """
    regularizer = regularizer[beams.stream] * precoder.regularized
    group, firsts = _sharing_a_solve(beams, regularizer)
    by_group, count = np.argsort(group, kind="stable"), len(firsts)
    sizes = np.diff(beams.link_starts)[firsts]
    starts = np.append(0, sizes.cumsum())
    links = np.repeat(beams.link_starts[firsts] - starts[:-1], sizes) + np.arange(starts[-1])
    stations = Ragged(beams.link_station[links], starts)
    order = statistics.pilot.argsort(kind="stable")
    if precoder.suppresses == "served":
        suppressed = _served_by(stations, np.ascontiguousarray(active_links[order].T))
    else:
        has_a_stream = active_links[order].any(axis=1)
        suppressed = np.tile(has_a_stream & (precoder.suppresses == "all"), (count, 1))
    rows, places = suppressed.nonzero()
    users = Ragged.of(rows, order[places], count)

    identity = packed_identity(statistics.spatial.N if statistics.spatial else 1)
    Z = (np.repeat(regularizer[firsts], sizes) * noise[stations.values])[:, None] * identity
    if precoder.counts_errors and (error := statistics.error_by_station()) is not None:
        _add_errors(stations, users, error, Z)
    # Z is 0 at a station that receives nothing. If it is 0 at all of them, this is zero-forcing.
    largest = np.maximum.reduceat(Z @ identity, starts[:-1]) if count else np.zeros(0)
    Z += np.repeat(np.where(largest > 0, 1e-30 * largest, 1), sizes)[:, None] * identity
    offsets = 1.0 - (largest == 0) * (precoder.suppresses is not None)
    own = Ragged.of(group[by_group], by_group, count)
    return Transmitters(own, beams.stream[by_group], stations, users, Z, offsets)


def _sharing_a_solve(beams: Beams, regularizer: Vector) -> tuple[Indices, Indices]:
    """Each beam's transmitter, and each transmitter's first beam."""
    if len(beams.link_station) == len(beams.stream):
        sites = beams.link_station
    else:
        known: dict[bytes, int] = {}
        each = np.split(beams.link_station, beams.link_starts[1:-1])
        sites = np.array([known.setdefault(own.tobytes(), len(known)) for own in each])
    kinds = np.unique(regularizer).searchsorted(regularizer)
    _, firsts, group = np.unique(sites * len(kinds) + kinds, return_index=True, return_inverse=True)
    return group, firsts


@kernel
def _served_by(stations: Ragged, by_station: Array) -> Array:
    out = np.zeros((len(stations.starts) - 1, by_station.shape[1]), np.bool_)
    for t in range(len(out)):
        for place in range(stations.starts[t], stations.starts[t + 1]):
            for k in range(out.shape[1]):
                out[t, k] |= by_station[stations.values[place], k]
    return out


@kernel
def _add_errors(stations: Ragged, users: Ragged, error: Vector, Z: Vector) -> None:
    for t in range(len(stations.starts) - 1):
        for place in range(stations.starts[t], stations.starts[t + 1]):
            j = stations.values[place]
            for i in range(users.starts[t], users.starts[t + 1]):
                k = users.values[i]
                for c in range(Z.shape[1]):
                    Z[place, c] += error[j, k, c]


def require_full_rank(
    transmitters: Transmitters, statistics: ChannelStatistics, antennas: Vector, is_local: bool
) -> None:
    if transmitters.offsets.all():
        return
    for transmitter in transmitters:
        cause = (
            None
            if transmitter.offset
            else _rank_fault(transmitter, statistics, antennas[transmitter.stations])
        )
        if cause:
            where = (
                f" at station {transmitter.stations[0]}, under processing='local'"
                if is_local
                else ""
            )
            heard = statistics.amplitude[np.ix_(transmitter.suppressed, transmitter.stations)].any(
                axis=1
            )
            user = transmitter.streams[0] if heard.all() else transmitter.suppressed[heard.argmin()]
            cause = cause if heard.all() else "it has no path to the stations that must null it"
            raise InfeasibleError(
                f"zero-forcing is impossible for user {user}{where}: {cause}; use "
                "precoder='rzf' or 'p_mmse', not 'zf'"
            )


def _rank_fault(
    transmitter: Transmitter, statistics: ChannelStatistics, antennas: Vector
) -> str | None:
    users, stations = transmitter.suppressed, transmitter.stations
    if len(users) >= antennas.sum():
        return (
            f"its stations have {antennas.sum():.0f} antennas for {len(users)} users, and need "
            "more antennas than users"
        )
    amplitude = statistics.amplitude[np.ix_(users, stations)]
    if not separable(amplitude, antennas):
        return "zero gains leave some users without an antenna of their own"
    if statistics.spatial:  # one draw has the rank that nearly all have
        A = statistics.spatial.amplitude[np.ix_(stations, users)]
        shape = (len(stations), statistics.pilot.max() + 1, A.shape[-1], 2)
        w = np.random.default_rng(0).standard_normal(shape).view(complex)
        drawn = (A @ w[:, statistics.pilot[users]])[..., 0]
        if statistics.spatial.mean is not None:
            phases = np.exp(2j * np.pi * np.random.default_rng(1).random((*A.shape[:2], 1)))
            drawn += phases * statistics.spatial.mean[np.ix_(stations, users)]
        drawn = drawn.swapaxes(0, 1).reshape(len(users), -1)
        return None if _are_independent(drawn) else "its users' estimates span too few directions"
    pilot = statistics.pilot[users]
    if len(np.unique(pilot)) == len(pilot):
        return None
    station_of = np.repeat(np.arange(len(stations)), np.minimum(antennas, len(users)).astype(int))
    w = (
        np.random.default_rng(0)
        .standard_normal((pilot.max() + 1, 2 * len(station_of)))
        .view(complex)
    )
    if _are_independent(amplitude[:, station_of] * w[pilot]):
        return None
    return "its stations cannot tell apart the users of one pilot"


def require_independent(estimates: Array, transmitter: Transmitter) -> None:
    """In each sample, for a fading whose statistics do not settle that, as own channels'."""
    if not _are_independent(estimates):
        raise InfeasibleError(
            f"zero-forcing is impossible for user {transmitter.streams[0]}: in some sample, a "
            "channel at its stations is 0, or a mix of the others; use precoder='rzf' or "
            "'p_mmse', not 'zf'"
        )


def _are_independent(rows: Array) -> bool:
    """In each matrix of a stack."""
    rows = rows / np.linalg.norm(rows, axis=-1, keepdims=True).clip(1e-300)
    return bool(np.linalg.eigvalsh(rows @ rows.conj().mT).min() >= _LEAST_INDEPENDENCE)


def separable(gains: Array, antennas: Vector) -> bool:
    """Zero gains can leave some users too few antennas for zero-forcing, although K < N."""
    if gains.all():
        return True
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import structural_rank

    reach = np.repeat(gains > 0, np.minimum(antennas, len(gains)).astype(np.int64), axis=1)
    return bool(structural_rank(csr_array(reach)) == len(gains))
