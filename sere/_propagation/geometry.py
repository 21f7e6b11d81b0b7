"""Where each user lies, as seen from each station."""

from typing import Any, NamedTuple

import numpy as np

from sere._types import Indices, Positions, Vector


class Heights(NamedTuple):
    """In metres: one for all, or one for each node. None leaves them to the path-loss model."""

    users_m: Any = None
    stations_m: Any = None

    @property
    def are_given(self) -> bool:
        return self.users_m is not None or self.stations_m is not None

    def or_else(self, usual: "Heights") -> "Heights":
        return Heights(*(b if a is None else a for a, b in zip(self, usual, strict=True)))

    def of_links(self, users: Indices | slice, stations: Indices | slice) -> "Heights":
        """Such that both broadcast to (user, station)."""
        ours, theirs = self
        return Heights(
            ours[users, None] if np.ndim(ours) else ours,
            theirs[None, stations] if np.ndim(theirs) else theirs,
        )

    @property
    def rise_m(self) -> Any:
        """From the user up to the station."""
        return self.stations_m - self.users_m


class Geometry(NamedTuple):
    users_m: Positions
    stations_m: Positions
    heights: Heights
    wrap_m: float | None
    azimuth_only: bool = False
    """Whether every elevation counts as 0."""

    def _apart(self, stations: slice) -> tuple[Vector, Vector, Any]:
        apart = self.users_m - self.stations_m[stations, None]
        if self.wrap_m:
            apart -= self.wrap_m * np.rint(apart / self.wrap_m)
        rise_m = self.heights.of_links(slice(None), stations).rise_m
        return apart[..., 0], apart[..., 1], np.transpose(rise_m)

    def angles(self, stations: slice) -> tuple[Vector, Vector]:
        """The azimuth and the elevation, by (station, user)."""
        x, y, z = self._apart(stations)
        return np.arctan2(y, x), np.arctan2(0.0 if self.azimuth_only else z, np.hypot(x, y))

    def distances_m(self) -> Vector:
        """In space, by (user, station)."""
        x, y, z = self._apart(slice(None))
        return np.asarray(np.sqrt(x * x + y * y + z * z).T)
