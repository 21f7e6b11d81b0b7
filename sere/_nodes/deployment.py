"""Where the nodes are, before any model or clustering is applied."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sere import _checks
from sere._propagation.geometry import Heights
from sere._propagation.own_channels import ChannelArray, ChannelSource
from sere._types import Array, Indices, Positions, Vector

_MOST_SHOWN = 1000


@dataclass(frozen=True, eq=False)
class Deployment:
    """Plain arrays, so that it can be sent to workers and kept in a store."""

    antennas: Indices
    stations_m: Positions | None = None
    users_m: Positions | None = None
    station_subnetwork: Indices | None = None
    user_subnetwork: Indices | None = None
    gains: Vector | None = None
    side_m: float | None = None
    """Of the square over which the nodes were dropped."""
    notes: tuple[str, ...] = ()
    """What was read from files, in lines for the user."""
    correlation: Array | None = None
    """The user's own matrices."""
    setups: Vector | None = None
    """Gains by (setup, user, station), if there are several. `gains` is then the first's."""
    may_lack_units: bool = False
    """Whether a file gave x and y without saying that they are metres."""
    user_heights_m: Vector | None = None
    station_heights_m: Vector | None = None
    channels: ChannelSource | None = None
    """The user's own. They decide the gains."""
    channel_setups: Any = None
    """A file's channels, of which a slice is an array by (setup, sample, user, antenna)."""
    channel_checksums: Indices | None = None
    """One for each setup in that file."""
    is_one_band: bool = False
    """Whether the channels' samples are the subcarriers of one instant, and so all there is."""

    def setup(self, place: int) -> "Deployment":
        if self.channel_setups is not None:
            if place >= len(self.channel_setups):
                raise ValueError(f"the channels have no setup {place}")
            channels = ChannelArray(self.channel_setups[place : place + 1][0])
            return replace(self, channels=channels, channel_setups=None).setup(place)
        if self.setups is None:
            return self
        return replace(self, gains=np.array(self.setups[place]), setups=None)

    def of_users(self, users: Indices) -> "Deployment":
        """One setup, with these users alone."""
        names = "users_m", "user_subnetwork", "user_heights_m", "gains", "correlation"
        kept = {name: one[users] for name in names if (one := getattr(self, name)) is not None}
        if self.channels is not None:
            if not self.channels.samples:
                raise ValueError("a function's channels have their own users; leave K out")
            every = self.channels.take(0, range(self.channels.samples))
            kept["channels"] = ChannelArray(every[:, users])
        shown = ", ".join(map(str, users[:_MOST_SHOWN].tolist())) + ", ..." * (
            len(users) > _MOST_SHOWN
        )
        note = f"drew the users {shown} of {self.K:,}, counted from 0"
        return replace(self, notes=(*self.notes, note), **kept)

    @property
    def has_own_channels(self) -> bool:
        return self.channels is not None or self.channel_setups is not None

    @property
    def K(self) -> int | None:
        """None if users are to be dropped at random."""
        if self.channels is not None:
            return self.channels.shape[0]
        return next((len(given) for given in (self.users_m, self.gains) if given is not None), None)

    @property
    def M(self) -> int | None:
        """None if no subnetworks are given."""
        labels = (self.station_subnetwork, self.user_subnetwork)
        return max((1 + int(given.max()) for given in labels if given is not None), default=None)

    @property
    def positions(self) -> tuple[Positions, Positions] | None:
        if self.users_m is None or self.stations_m is None:
            return None
        return self.users_m, self.stations_m

    @property
    def heights(self) -> Heights:
        return Heights(self.user_heights_m, self.station_heights_m)

    def given_labels(self) -> tuple[Indices, Indices] | None:
        """Users without a subnetwork join their strongest station's, or their nearest one's."""
        if (stations := self.station_subnetwork) is None:
            return None
        if self.user_subnetwork is not None:
            return self.user_subnetwork, stations
        if self.gains is not None:
            return stations[self.gains.argmax(axis=1)], stations
        from scipy.spatial import KDTree

        return stations[KDTree(self.stations_m).query(self.users_m)[1]], stations


def one_setup(nodes: Deployment, setup: Any) -> Deployment:
    count = 1 if nodes.setups is None else len(nodes.setups)
    if setup is None and count > 1:
        raise ValueError(
            f"the file is a stack of {count:,} setups; choose one as setup=0 to {count - 1}, or "
            "rate them all in a sweep"
        )
    return nodes.setup(_checks.whole("setup", setup or 0, 0, count - 1))


def checked_antennas(antennas: ArrayLike, stations: int) -> Indices:
    most = _checks.MAX_ANTENNAS
    if type(antennas) is int and 1 <= antennas * stations <= most:
        return np.full(stations, antennas)
    if (good := _checks.good_integers(antennas, stations, 1, most // max(stations, 1))) is not None:
        return good
    counts = _checks.per_item("antennas", antennas, stations, "station", 1, most)
    _checks.whole("the total of antennas", round(counts.sum()), 1, most)
    return _checks.integers("antennas", counts)


def antennas_of_channels(antennas: ArrayLike, total: int) -> Indices:
    """Each station's, for channels with so many in all."""
    counts = checked_antennas(antennas, np.size(antennas))
    if not np.ndim(antennas):
        counts = counts.repeat(total // counts[0])
    if counts.sum() != total:
        raise ValueError(
            f"the channels have {total:,} antennas, which do not make stations of antennas="
            f"{str(np.asarray(antennas).tolist())[:100]}"
        )
    return counts


def checked_labels(
    users: ArrayLike, stations: ArrayLike, K: int, count: int
) -> tuple[Indices, Indices]:
    return (
        _checks.labels("user_subnetwork", users, K, "user"),
        _checks.labels("station_subnetwork", stations, count, "station"),
    )
