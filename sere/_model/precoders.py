"""Directions. Stream i is column i of (ĜᴴĜ + Z)⁻¹ Ĝᴴ; a precoder picks Ĝ's users, and Z."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sere._errors import InfeasibleError
from sere._model.pilots import Knowledge
from sere._types import Array, Indices, Vector

_LEAST_INDEPENDENCE = 1e-13


class Precoder(NamedTuple):
    suppresses: str | None
    """Which users Ĝ holds: "served" by any of the stream's stations, "all", or None for v = ĝᴴ."""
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
    """Streams that have the same stations and regulariser, and so share one solve."""

    streams: Indices
    stations: Indices
    users: Indices
    """Those that it suppresses, ordered by pilot; none under MR."""
    whitening: Vector
    """Per station 1 / √z, with which Z becomes `offset` times the identity."""
    offset: float
    """1, or 0 under zero-forcing."""


def transmitters(
    precoder: Precoder,
    knowledge: Knowledge,
    serving: Array,
    sending: Array,
    regularizer: Vector,
    antennas: Vector,
) -> Iterator[Transmitter]:
    """For the users that are `sending`. `regularizer` is each user's, over the noise."""
    sharing: dict[tuple[bytes, float], list[int]] = {}
    rows = np.packbits(serving, axis=1)
    for k in np.flatnonzero(sending).tolist():
        sharing.setdefault((rows[k].tobytes(), regularizer[k] * precoder.regularized), []).append(k)
    order, firsts = np.argsort(knowledge.pilot, kind="stable"), [own[0] for own in sharing.values()]
    suppressed = np.full((len(firsts), len(order)), precoder.suppresses == "all")
    if precoder.suppresses == "served":
        suppressed = serving[firsts].astype(np.float32) @ serving.T.astype(np.float32) > 0
    z = np.array([r for _, r in sharing])[:, None] * serving[firsts]
    if precoder.counts_errors and knowledge.error is not None:
        z += serving[firsts] * (suppressed @ knowledge.error)
    # Beside others z is 0 only where nothing is heard; where all are, Z gives way to offset 0.
    largest = z.max(axis=1, keepdims=True)
    whitenings = np.where(largest > 0, np.maximum(z, 1e-30 * largest), 1) ** -0.5
    for t, (streams, chosen) in enumerate(zip(sharing.values(), suppressed[:, order], strict=True)):
        stations, users = serving[streams[0]].nonzero()[0], order[chosen]
        forces_zero = precoder.suppresses is not None and largest[t, 0] == 0
        if forces_zero:
            _require_full_rank(knowledge, users, stations, antennas[stations], streams[0])
        yield Transmitter(
            np.array(streams), stations, users, whitenings[t][stations], 1.0 - forces_zero
        )


def _require_full_rank(
    knowledge: Knowledge, users: Indices, stations: Indices, antennas: Vector, stream: int
) -> None:
    def refuse(cause: str) -> InfeasibleError:
        return InfeasibleError(
            f"zero-forcing is impossible for user {stream}: {cause}; use precoder='rzf' or 'p_mmse'"
        )

    if len(users) >= antennas.sum():
        raise refuse(
            f"its stations have {antennas.sum():.0f} antennas for {len(users)} users, and need "
            "more antennas than users"
        )
    amplitude = knowledge.amplitude[np.ix_(users, stations)]
    if not separable(amplitude, antennas):
        raise refuse("zero gains leave some users without an antenna of their own")
    amplitude /= np.linalg.norm(amplitude, axis=1, keepdims=True)
    for block in np.split(amplitude, np.flatnonzero(np.diff(knowledge.pilot[users])) + 1):
        if len(block) > 1 and np.linalg.eigvalsh(block @ block.T)[0] < _LEAST_INDEPENDENCE:
            raise refuse("its stations cannot tell apart the users of one pilot")


def separable(gains: Array, antennas: Vector) -> bool:
    """Zero gains can leave some users too few antennas for zero-forcing, although K < N."""
    if gains.all():
        return True
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import structural_rank

    reach = np.repeat(gains > 0, np.minimum(antennas, len(gains)).astype(np.int64), axis=1)
    return bool(structural_rank(csr_array(reach)) == len(gains))
