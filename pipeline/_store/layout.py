"""Format 1: every variable's name, dimensions, type and meaning, and how arrays are chunked."""

import math
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

FORMAT_VERSION = 1

NETWORK = ("M", "beta", "K", "realization")
SETTING = ("precoder", "snr_db", *NETWORK)
CELL = ("method", *SETTING)
DROP = ("beta", "K", "realization")
INPUTS = "inputs"

_CELLS_PER_CHUNK = 2**15
_SAMPLES_PER_CHUNK = 2**17
_USERS_PER_CHUNK = 2**14


class Status(IntEnum):
    PENDING = 0
    DONE = 1
    INFEASIBLE = 2
    FAILED = 3


class Variable(NamedTuple):
    dims: tuple[str, ...]
    dtype: str
    units: str
    long_name: str
    fill: Any = math.nan
    monte_carlo_only: bool = False


COORDINATES = {
    "method": Variable(("method",), "str", "1", "estimator, or Monte Carlo", ""),
    "precoder": Variable(("precoder",), "str", "1", "precoder", ""),
    "snr_db": Variable(("snr_db",), "float64", "dB", "transmit power over noise power"),
    "M": Variable(("M",), "int64", "1", "subnetworks", -1),
    "beta": Variable(("beta",), "float64", "1", "antennas per user"),
    "K": Variable(("K",), "int64", "1", "users in the whole network", -1),
    "realization": Variable(("realization",), "int64", "1", "network realization", -1),
    "fading_sample": Variable(("fading_sample",), "int64", "1", "fading sample", -1),
    "user": Variable(("user",), "int64", "1", "user", -1),
    "station": Variable(("station",), "int64", "1", "station", -1),
    "subnetwork": Variable(("subnetwork",), "int64", "1", "subnetwork", -1),
}

_RATE, _USER = "bit/s/Hz", (*CELL, "user")
# In the order of writing: `status` must come after the data that it vouches for.
VARIABLES = {
    "users/x_m": Variable((*DROP, "user"), "float64", "m", "user's x"),
    "users/y_m": Variable((*DROP, "user"), "float64", "m", "user's y"),
    "users/label": Variable((*NETWORK, "user"), "int32", "1", "user's subnetwork", -1),
    "users/rate": Variable(_USER, "float64", _RATE, "ergodic rate"),
    "users/signal_w": Variable(_USER, "float64", "W", "received signal"),
    "users/intra_w": Variable(_USER, "float64", "W", "intra-subnetwork interference"),
    "users/inter_w": Variable(_USER, "float64", "W", "inter-subnetwork interference"),
    "users/stderr": Variable(
        (*SETTING, "user"), "float64", _RATE, "Monte Carlo standard error", monte_carlo_only=True
    ),
    "stations/x_m": Variable((*DROP, "station"), "float64", "m", "station's x"),
    "stations/y_m": Variable((*DROP, "station"), "float64", "m", "station's y"),
    "stations/label": Variable((*NETWORK, "station"), "int32", "1", "station's subnetwork", -1),
    "stations/antennas": Variable((*DROP, "station"), "int32", "1", "station's antennas", 0),
    "subnetworks/alpha": Variable((*SETTING, "subnetwork"), "float64", "1", "regularisation"),
    "subnetworks/power_w": Variable((*SETTING, "subnetwork"), "float64", "W", "transmit power"),
    "gains/gain": Variable((*DROP, "user", "station"), "float32", "1", "large-scale power gain"),
    "seconds": Variable(CELL, "float64", "s", "compute time of the method alone, on one thread"),
    "sample_rate": Variable(
        (*SETTING, "fading_sample"),
        "float64",
        _RATE,
        "mean rate in one fading sample",
        monte_carlo_only=True,
    ),
    "samples": Variable(SETTING, "int32", "1", "fading samples in the Monte Carlo rate", 0, True),
    "rate": Variable(CELL, "float64", _RATE, "mean rate of the chosen users"),
    "reason": Variable(CELL, "int16", "1", "why infeasible or failed: index into `reasons`", -1),
    "status": Variable(CELL, "int8", "1", "state of the cell", 0),
}
FLAGS = {
    "flag_values": [status.value for status in Status],
    "flag_meanings": " ".join(status.name.lower() for status in Status),
}


def group_of(path: str) -> str:
    return path.rpartition("/")[0]


@dataclass(frozen=True)
class Layout:
    """What the store holds. Labelled axes only ever grow at their end, so nothing moves."""

    axes: dict[str, list[Any]]
    counts: dict[str, int]
    variables: list[str]

    def size(self, dim: str) -> int:
        return len(self.axes[dim]) if dim in self.axes else self.counts[dim]

    def shape(self, dims: tuple[str, ...]) -> tuple[int, ...]:
        return tuple(map(self.size, dims))

    def labels(self, dim: str) -> Any:
        return self.axes[dim] if dim in self.axes else range(self.counts[dim])

    def groups(self) -> dict[str, list[str]]:
        """Each group's dimensions. The root is ''."""
        found: dict[str, dict[str, None]] = {"": {}}
        for path in self.variables:
            found.setdefault(group_of(path), {}).update(dict.fromkeys(VARIABLES[path].dims))
        return {group: list(dims) for group, dims in found.items()}

    def merged(self, other: "Layout") -> "Layout":
        axes = {dim: list(dict.fromkeys(old + other.axes[dim])) for dim, old in self.axes.items()}
        counts = {dim: max(old, other.counts[dim]) for dim, old in self.counts.items()}
        return Layout(axes, counts, self.variables)

    def chunks(self, path: str) -> tuple[int, ...]:
        """Chosen once, at creation: few files, each quick to rewrite, and room to grow."""
        dims = VARIABLES[path].dims
        chunk = dict.fromkeys(dims, 1)
        inner = [dim for dim in dims if dim not in CELL]
        for dim in inner:
            chunk[dim] = min(max(self.size(dim), 64), 1024 if dim == "fading_sample" else 2048)
        width = math.prod(chunk.values())
        if group_of(path):
            chunk["realization"] = min(max(_USERS_PER_CHUNK // width, 1), 64)
            return tuple(chunk.values())
        room = (_SAMPLES_PER_CHUNK if inner else _CELLS_PER_CHUNK) // width
        # A task fills all SNRs and precoders at once, and tasks go along the realizations.
        for dim in ("snr_db", "precoder", "realization", "K", "beta", "M"):
            wanted = max(self.size(dim), {"realization": 64, "K": 8}.get(dim, 1))
            chunk[dim] = max(1, min(wanted, room))
            room //= chunk[dim]
        return tuple(chunk.values())
