"""The one table of axes. Everything else uses them by name, and never by position."""

import math
from bisect import bisect_left
from collections.abc import Collection, Iterable, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

Point = dict[str, Any]
"""A label for each of some dimensions."""

METHOD, REALIZATION = "method", "realization"
SCHEME, BY_SCHEME = "scheme", "by_scheme"
"""The axis of named sets of keys, and the one label of `precoder` where those name it."""
ESTIMATOR = "estimator"
"""An alias of `method`, which xarray's `sel` takes for a keyword of its own."""

PLACEHOLDERS = (("precoder", BY_SCHEME), ("snr_db", "null"), ("beta", "0"), ("K", "0"), ("M", "0"))
"""The labels, as shown, of fixed axes whose value other keys decide."""
SCATTERING_KEYS = (
    "network.spread_deg",
    "network.elevation_spread_deg",
    "network.azimuth_only",
    "network.antenna_spacing",
)
RICIAN_KEYS = ("network.rician_k_db", "network.rician_k_db_per_m", "network.rician_phase")
CHANNELS, NETWORK_FUNCTION = "network.channels", "network.function"

_ROUNDING = 2e-10


class Level(IntEnum):
    """The steps that make a cell. An axis changes its own step and the later ones."""

    DROP = 0
    GAINS = 1
    NETWORK = 2
    SETTING = 3
    CELL = 4


class Axis(NamedTuple):
    key: str
    level: Level
    long_name: str
    units: str = "1"
    room: int = 1
    """The least that a chunk spans, where the axis is likely to grow."""

    @property
    def dim(self) -> str:
        return self.key.replace(".", "_")

    @property
    def is_shape(self) -> bool:
        """Whether the axis changes a drop or the size of its subnetworks, and so a cell's cost."""
        return self.level == Level.DROP or self.key == "M"


_FIXED = [
    Axis(METHOD, Level.CELL, "estimator, or Monte Carlo"),
    Axis("precoder", Level.SETTING, "precoder"),
    Axis("snr_db", Level.SETTING, "transmit power over noise power", "dB"),
    Axis("M", Level.NETWORK, "subnetworks"),
    Axis("beta", Level.DROP, "antennas per user"),
    Axis("K", Level.DROP, "users in the whole network", room=8),
]
_REALIZATIONS = Axis(REALIZATION, Level.DROP, "network realization", room=64)
FIXED_DIMS = tuple(axis.dim for axis in _FIXED)
"""The labelled axes that every store has."""

# By the start of a key. Any other key is one of the model's.
_LEVELS = {
    "network.shadowing_": Level.GAINS,
    **dict.fromkeys((*SCATTERING_KEYS, *RICIAN_KEYS), Level.GAINS),
    "network.wrap_around": Level.GAINS,
    "pathloss.": Level.GAINS,
    "network.": Level.DROP,
    "seed": Level.DROP,
    SCHEME: Level.DROP,
    "clustering": Level.NETWORK,
    "search.": Level.NETWORK,
}
_UNITS = {"db": "dB", "dbm": "dBm", "m": "m", "w": "W", "hz": "Hz", "ghz": "GHz", "mhz": "MHz"}
_UNITS |= {"deg": "degrees", "spacing": "wavelengths"}


def axis_of(key: str) -> Axis:
    for axis in (*_FIXED, _REALIZATIONS):
        if axis.key == key:
            return axis
    level = next(
        (found for start, found in _LEVELS.items() if key.startswith(start)), Level.SETTING
    )
    units = "dB/m" if key.endswith("_db_per_m") else _UNITS.get(key.rpartition("_")[2], "1")
    return Axis(key, level, key, units)


def cell_axes(keys: Iterable[str], drop_keys: Collection[str] = ()) -> tuple[Axis, ...]:
    """All axes of a store that sweeps these further keys, in the order of its dimensions.

    `drop_keys` go to the user's function for the network, so they may change all of it.
    """
    axes = (*_FIXED, *sorted(map(axis_of, keys), key=lambda axis: axis.dim), _REALIZATIONS)
    return tuple(one._replace(level=Level.DROP) if one.key in drop_keys else one for one in axes)


def in_working_order(axes: Iterable[Axis]) -> list[Axis]:
    """Slowest first, as a run visits them: what one drop or one network shares stays together."""

    def rank(axis: Axis) -> int:
        if axis.is_shape:
            return int(axis.key == REALIZATION)
        return {Level.NETWORK: 2, Level.GAINS: 3, Level.SETTING: 4, Level.CELL: 5}[axis.level]

    return sorted(axes, key=rank)


def sort_key(label: Any) -> tuple[int, Any]:
    """Numbers, then names, then null."""
    return (2, 0) if label is None else (1, label) if isinstance(label, str) else (0, label)


def _close(key: str, one: float, other: float) -> bool:
    near_zero = _ROUNDING if key.endswith(("_db", "_dbm")) else 0
    return math.isclose(one, other, rel_tol=_ROUNDING, abs_tol=near_zero)


def distinct(key: str, labels: Iterable[Any]) -> list[Any]:
    """Labels that differ only by rounding count once, in the shortest of their spellings."""
    labels = list(dict.fromkeys(labels))
    runs: list[list[float]] = []
    for label in sorted(label for label in labels if isinstance(label, float)):
        if runs and _close(key, runs[-1][0], label):
            runs[-1].append(label)
        else:
            runs.append([label])
    spelling = {label: min(run, key=lambda one: len(repr(one))) for run in runs for label in run}
    return list(dict.fromkeys(spelling.get(label, label) for label in labels))


def snapped(key: str, labels: Iterable[Any], known: Sequence[Any]) -> list[Any]:
    """Each label, or the known one from which it differs only by rounding."""
    numbers = sorted(label for label in known if isinstance(label, int | float))

    def snap(label: Any) -> Any:
        if not isinstance(label, float):
            return label
        place = bisect_left(numbers, label)
        near = (one for one in numbers[max(place - 1, 0) : place + 1] if _close(key, one, label))
        return min(near, key=lambda one: abs(one - label), default=label)

    return list(dict.fromkeys(map(snap, labels)))


def shown(label: Any) -> str:
    """As a config spells it. In a Dataset's coordinates null is NaN."""
    label = label.item() if hasattr(label, "item") else label
    if label is None or label != label:
        return "null"
    if isinstance(label, bool):
        return str(label).lower()
    return f"{label:.10g}" if isinstance(label, float) else str(label)


def described(point: Point) -> str:
    return " ".join(f"{dim}={shown(label)}" for dim, label in point.items())
