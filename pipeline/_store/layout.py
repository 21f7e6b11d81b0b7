"""Format 5: every variable's name, dimensions, type and meaning, and how arrays are chunked."""

import json
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from enum import IntEnum
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from pipeline._axes import (
    ESTIMATOR,
    METHOD,
    REALIZATION,
    Axis,
    Level,
    Point,
    cell_axes,
    in_working_order,
)
from pipeline._config.schema import MONTE_CARLO
from pipeline._store.places import Key, Places, overlaps
from pipeline._types import Array
from sere._internal import CODES, SOURCES, WarningCode

FORMAT_VERSION = 5
INPUTS = "inputs"
SAMPLES, GAINS_ALONE, FINGERPRINT = "sample_rate", "stations/gains_alone", "network_fingerprint"
POWERS = ("users/power_w", "stations/power_w", "users/pilot", "links/served")
"""What `store.powers` adds to a dataset."""
OWN_METRIC = "own metric"
"""A metric's long name starts so."""
_METRIC = "metric-"

_CELLS_PER_CHUNK = 2**15
_SAMPLES_PER_CHUNK = 2**17
_MOST_CHUNK_BYTES, _MOST_RUN_BYTES = 2**25, 1.2e8
_FEWEST_ROWS, _USUAL_ROWS, _MOST_ROWS = 64, 1024, 4096

TOLERANCE = 1e-4
"""Two kinds of processor agree on a rate this well, in single precision."""


class Status(IntEnum):
    PENDING = 0
    DONE = 1
    INFEASIBLE = 2
    FAILED = 3


class Variable(NamedTuple):
    level: Level
    """It has the axes up to this level, and then those of `inner`."""
    inner: tuple[str, ...]
    dtype: str
    units: str
    long_name: str
    fill: Any = math.nan
    monte_carlo_only: bool = False
    auto_only: bool = False
    """Whether a store has it only with the method `auto`. It is blank for the other methods."""

    def blank(self, shape: tuple[int, ...]) -> Array:
        return np.full(shape, self.fill, self.dtype)

    def is_blank(self, values: Array) -> Array:
        return np.asarray(np.isnan(values) if values.dtype.kind == "f" else values == self.fill)


def metric_paths(name: str) -> tuple[str, str]:
    """Of one of the user's metrics: its value in each cell, and a dataset's value for each user."""
    return _METRIC + name, f"users/{_METRIC}{name}"


def metric_at(path: str) -> str:
    """The name of the metric that has this path; empty for any other variable."""
    return path.partition(_METRIC)[2]


class _Variables(dict[str, Variable]):
    """It lists SERE's own, and also describes the path of any metric."""

    def __missing__(self, path: str) -> Variable:
        if not (name := metric_at(path)):
            raise KeyError(path)
        inner = ("user",) if group_of(path) else ()
        return Variable(Level.CELL, inner, "float64", "1", f"{OWN_METRIC} {name}")


_simulated = partial(Variable, Level.SETTING, monte_carlo_only=True)
_measured = partial(Variable, Level.CELL, auto_only=True)

INNER_DIMS = {
    "fading_sample": "fading sample",
    "user": "user",
    "station": "station",
    "subnetwork": "subnetwork",
    "other_user": "user whose stream is heard",
    "limit": "power limit of a user, a station or a subnetwork",
}

DROP, GAINS, NETWORK, SETTING, CELL = Level
_RATE, _USER, _STATION, _SUBNETWORK = "bit/s/Hz", ("user",), ("station",), ("subnetwork",)
_PAIR = ("user", "other_user")
_BUILT_IN = {
    "users/x_m": Variable(DROP, _USER, "float64", "m", "user's x"),
    "users/y_m": Variable(DROP, _USER, "float64", "m", "user's y"),
    "users/label": Variable(NETWORK, _USER, "int32", "1", "user's subnetwork", -1),
    "users/rate": Variable(CELL, _USER, "float64", _RATE, "rate"),
    "users/signal_w": Variable(CELL, _USER, "float64", "W", "received signal"),
    "users/intra_w": Variable(CELL, _USER, "float64", "W", "intra-subnetwork interference"),
    "users/inter_w": Variable(CELL, _USER, "float64", "W", "inter-subnetwork interference"),
    "users/stderr": _simulated(_USER, "float64", _RATE, "Monte Carlo standard error"),
    "users/bias": _simulated(_USER, "float64", _RATE, "Monte Carlo bias"),
    "users/error": _measured(_USER, "float64", _RATE, "half the 95% interval of the rate"),
    "users/rough_tail": Variable(
        CELL, _USER, "int8", "1", "whether low percentiles may be over 3% off", -1
    ),
    "users/pilot": Variable(SETTING, _USER, "int32", "1", "user's pilot", -1),
    "users/power_w": Variable(CELL, _USER, "float64", "W", "stream's mean power"),
    "stations/power_w": Variable(CELL, _STATION, "float64", "W", "mean power sent"),
    "links/served": Variable(
        SETTING, _USER + _STATION, "int8", "1", "whether the station serves the user", -1
    ),
    "stations/x_m": Variable(DROP, _STATION, "float64", "m", "station's x"),
    "stations/y_m": Variable(DROP, _STATION, "float64", "m", "station's y"),
    "stations/label": Variable(NETWORK, _STATION, "int32", "1", "station's subnetwork", -1),
    "stations/antennas": Variable(DROP, _STATION, "int32", "1", "station's antennas", 0),
    GAINS_ALONE: Variable(
        GAINS, _STATION, "int8", "1", "whether an own network has uncorrelated Rayleigh fading", -1
    ),
    "subnetworks/alpha": Variable(SETTING, _SUBNETWORK, "float64", "1", "regularisation"),
    "subnetworks/power_w": Variable(SETTING, _SUBNETWORK, "float64", "W", "transmit power"),
    "gains/gain": Variable(GAINS, _USER + _STATION, "float32", "1", "large-scale power gain"),
    "moments/signal": Variable(CELL, _USER, "float64", "1/W", "signal over the noise"),
    "moments/interference": Variable(CELL, _PAIR, "float64", "1/W", "interference over the noise"),
    "moments/power_w": Variable(CELL, _USER, "float64", "W", "the allocation's watts"),
    "moments/prelog": Variable(CELL, _USER, "float64", "1", "share of a block that carries data"),
    "moments/limit_share": Variable(CELL, ("user", "limit"), "float64", "1/W", "share of a limit"),
    "link_moments/mean_real": Variable(
        CELL, _PAIR + _STATION, "float64", "W^-0.5", "mean amplitude over the noise's, real part"
    ),
    "link_moments/mean_imag": Variable(
        CELL,
        _PAIR + _STATION,
        "float64",
        "W^-0.5",
        "mean amplitude over the noise's, imaginary part",
    ),
    "link_moments/interference": Variable(
        CELL, _PAIR + _STATION, "float64", "1/W", "that amplitude's variance"
    ),
    "link_moments/power_w": Variable(
        CELL, _USER + _STATION, "float64", "W", "the allocation's watts"
    ),
    "link_moments/limit_share": Variable(
        CELL, _USER + _STATION, "float64", "1/W", "share of the station's limit"
    ),
    FINGERPRINT: Variable(NETWORK, (), "float64", "1", "fingerprint of an own network"),
    "seconds": Variable(
        CELL, (), "float64", "s", "compute time of the method alone, on one thread"
    ),
    SAMPLES: _simulated(("fading_sample",), "float64", _RATE, "mean rate in one fading sample"),
    "samples": _simulated((), "int32", "1", "fading samples in the Monte Carlo rate", fill=0),
    "stderr": _simulated((), "float64", _RATE, "standard error of the Monte Carlo rate"),
    "bias": _simulated((), "float64", _RATE, "bias of the Monte Carlo rate"),
    "error": _measured((), "float64", _RATE, "half the 95% interval of the mean rate"),
    "largest_user_error": _measured((), "float64", _RATE, "largest error of any user's rate"),
    "auto_lean": _measured((), "float64", _RATE, "part of the error that cells may share"),
    "auto_samples": _measured((), "int32", "1", "fading samples of the whole network", fill=0),
    "auto_source": _measured((), "int8", "1", "what the rate comes from", fill=-1),
    "doubt": Variable(CELL, (), "int8", "1", "why the rate may be wrong", -1),
    "rate": Variable(CELL, (), "float64", _RATE, "mean rate of the chosen users"),
    "reason": Variable(
        CELL, (), "int16", "1", "why infeasible or failed: index into `reasons`", -1
    ),
    "status": Variable(CELL, (), "int8", "1", "state of the cell", 0),
}
VARIABLES = _Variables(_BUILT_IN)
ALL_SCALARS = [path for path, spec in VARIABLES.items() if not spec.inner and path != FINGERPRINT]
_MEANINGS = {
    "status": [one.name.lower() for one in Status],
    "doubt": [WarningCode(code).name.lower() for code in range(CODES)],
    "auto_source": [one.replace(" ", "_") for one in SOURCES],
}
_FLAGS: dict[str, dict[str, Any]] = {
    path: {"flag_values": list(range(len(words))), "flag_meanings": " ".join(words)}
    for path, words in _MEANINGS.items()
}


def group_of(path: str) -> str:
    return path.rpartition("/")[0]


def all_paths(metrics: Iterable[str]) -> list[str]:
    """Of the variables that a store with these metrics can have."""
    return [*(path for name in reversed(list(metrics)) for path in metric_paths(name)), *VARIABLES]


@dataclass(frozen=True)
class Layout:
    """What the store holds. Labelled axes only ever grow at their end, so nothing moves."""

    axes: dict[str, list[Any]]
    counts: dict[str, int]
    variables: list[str]
    keys: list[str] = field(default_factory=list)
    """The config keys that are axes, besides those that always are."""
    chunks: dict[str, dict[str, int]] = field(default_factory=dict)
    """By variable, a chunk's length along each dimension; 1 along an axis that came later."""
    metrics: dict[str, str] = field(default_factory=dict)
    """The units of each of the user's metrics, by its name."""
    drop_keys: list[str] = field(default_factory=list)
    """The keys that go to the user's function for the network."""

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text: str) -> "Layout":
        given = json.loads(text)
        return cls(**{one.name: given[one.name] for one in fields(cls) if one.name in given})

    @cached_property
    def cell_axes(self) -> tuple[Axis, ...]:
        return cell_axes(self.keys, self.drop_keys)

    @cached_property
    def cell_dims(self) -> tuple[str, ...]:
        return tuple(axis.dim for axis in self.cell_axes)

    @cached_property
    def scalars(self) -> list[str]:
        """The variables with one value for a cell."""
        return [
            path for path in self.variables if not VARIABLES[path].inner and path != FINGERPRINT
        ]

    @cached_property
    def wide(self) -> list[str]:
        """Those with a row of values, or with one for a whole network."""
        return [path for path in self.variables if path not in self.scalars]

    @cached_property
    def _dims_up_to(self) -> list[tuple[str, ...]]:
        return [tuple(axis.dim for axis in self.cell_axes if axis.level <= top) for top in Level]

    def outer(self, path: str) -> tuple[str, ...]:
        return self._dims_up_to[VARIABLES[path].level]

    def dims(self, path: str) -> tuple[str, ...]:
        return self.outer(path) + VARIABLES[path].inner

    def stored_name(self, path: str) -> str:
        """An axis takes a variable's name: `subnetworks/alpha` becomes `subnetwork_alpha`."""
        group, _, name = path.rpartition("/")
        if metric_at(path):
            return path.replace(_METRIC, "")
        return f"{group}/{group[:-1]}_{name}" if name in self.axes else path

    def attributes(self, path: str, of_the_root: dict[str, Any]) -> dict[str, Any]:
        spec = VARIABLES[path]
        found = {
            "units": self.metrics.get(metric_at(path), spec.units),
            "long_name": spec.long_name,
        }
        if path == "reason":
            return found | {"reasons": json.loads(of_the_root["reasons"])}
        return found | _FLAGS.get(path, {})

    def size(self, dim: str) -> int:
        return len(self.axes[dim]) if dim in self.axes else self.counts[dim]

    def shape(self, dims: Iterable[str]) -> tuple[int, ...]:
        return tuple(map(self.size, dims))

    def labels(self, dim: str) -> Any:
        return self.axes[dim] if dim in self.axes else range(self.counts[dim])

    @cached_property
    def places(self) -> dict[str, dict[Any, int]]:
        return {dim: {one: i for i, one in enumerate(labels)} for dim, labels in self.axes.items()}

    def coordinate(self, dim: str) -> Array:
        return coordinate_values(self.axes[dim]) if dim in self.axes else np.arange(self.size(dim))

    def coordinates(self, group: str) -> dict[str, tuple[str, Array, dict[str, Any]]]:
        """Each coordinate of a group, with its dimension, values and attributes."""
        meanings = {dim: ("1", name) for dim, name in INNER_DIMS.items()}
        meanings |= {axis.dim: (axis.units, axis.long_name) for axis in self.cell_axes}
        found = {}
        for dim in self.groups()[group]:
            attrs = dict(zip(("units", "long_name"), meanings[dim], strict=True))
            found[dim] = (dim, self.coordinate(dim), attrs)
        return found | ({ESTIMATOR: found[METHOD]} if METHOD in found else {})

    def places_at(self, point: Point) -> Places:
        """The one place of each of these labels."""
        places = {dim: self.labels(dim).index(label) for dim, label in point.items()}
        return {dim: range(place, place + 1) for dim, place in places.items()}

    def point_at(self, places: Places, index: Iterable[int]) -> Point:
        """The labels of one cell among these places."""
        pairs = zip(places.items(), index, strict=True)
        return {dim: self.labels(dim)[along[i]] for (dim, along), i in pairs}

    def steps(self, path: str) -> dict[str, int]:
        """A tile's length along each outer dimension."""
        return {dim: self.chunks[path].get(dim, 1) for dim in self.outer(path)}

    def tile(self, path: str, key: Key) -> Places:
        steps = self.steps(path)
        return {d: range(self.size(d))[i * steps[d] : (i + 1) * steps[d]] for d, i in key.items()}

    def tiles(self, path: str, places: Places) -> Iterator[Key]:
        """The keys of a variable's tiles that hold any of these places."""
        return (overlap.key for overlap in overlaps(places, self.steps(path)))

    def parts(self, path: str, cells: Places) -> Iterator[Places]:
        """A box of cells, cut where the variable's tiles end."""
        for key in self.tiles(path, cells):
            ends = {dim: (one[0], one[-1]) for dim, one in self.tile(path, key).items()}
            yield cells | {
                dim: range(max(first, cells[dim][0]), min(last, cells[dim][-1]) + 1)
                for dim, (first, last) in ends.items()
            }

    def cells_of(self, path: str, places: Places) -> Places:
        """All cells that share these rows of a variable."""
        cells: Places = {dim: places.get(dim, range(self.size(dim))) for dim in self.cell_dims}
        if VARIABLES[path].monte_carlo_only:
            place = self.places[METHOD].get(MONTE_CARLO)
            cells[METHOD] = range(0) if place is None else range(place, place + 1)
        return cells

    def over_cells(self, path: str, flags: Array) -> Array:
        """For each row of a variable, whether any of the cells that share it is flagged."""
        outer = self.outer(path)
        shared = tuple(i for i, dim in enumerate(self.cell_dims) if dim not in outer)
        return np.asarray(flags.any(axis=shared))

    def to_cells(self, path: str, rows: Array) -> Array:
        """One value for each row of a variable, shaped to broadcast over cells."""
        outer = self.outer(path)
        return rows[tuple(slice(None) if dim in outer else None for dim in self.cell_dims)]

    def groups(self) -> dict[str, list[str]]:
        """Each group's dimensions. The root is ''."""
        found: dict[str, dict[str, None]] = {"": {}}
        for path in self.variables:
            found.setdefault(group_of(path), {}).update(dict.fromkeys(self.dims(path)))
        return {group: list(dims) for group, dims in found.items()}

    def merged(self, other: "Layout") -> "Layout":
        """Both must have the same axes."""
        axes = {dim: list(dict.fromkeys(old + other.axes[dim])) for dim, old in self.axes.items()}
        counts = {dim: max(old, other.counts[dim]) for dim, old in self.counts.items()}
        metrics, held = self.metrics | other.metrics, {*self.variables, *other.variables}
        variables = [path for path in all_paths(metrics) if path in held]
        return replace(self, axes=axes, counts=counts, variables=variables, metrics=metrics)

    def cells(self) -> int:
        return math.prod(self.shape(self.cell_dims))

    def _dataset_run(self) -> float:
        """How many realizations of all groups one task can hold, and so write as whole chunks."""
        further = {axis.dim for axis in self.cell_axes if not axis.is_shape} | set(INNER_DIMS)
        each = sum(
            math.prod(self.shape(further.intersection(self.dims(path))))
            * np.dtype(VARIABLES[path].dtype).itemsize
            for path in filter(group_of, self.wide)
        )
        # A small store keeps work for several tasks, and a huge one is spared a million files.
        count = self.size(REALIZATION)
        wanted = max(min(count // 8, _USUAL_ROWS), min(count // _USUAL_ROWS, _MOST_ROWS))
        return max(min(wanted, _MOST_RUN_BYTES / each), _FEWEST_ROWS)

    def with_chunks(self) -> "Layout":
        """For the variables that have none yet."""
        new = {path: self._chunk(path) for path in self.variables if path not in self.chunks}
        return replace(self, chunks=self.chunks | new)

    def _chunk(self, path: str) -> dict[str, int]:
        """Few files, each quick to rewrite, and room to grow."""
        inner = VARIABLES[path].inner
        chunk = dict.fromkeys(self.dims(path), 1)
        if not inner and "status" in self.chunks:  # a commit then changes few files
            return {dim: self.chunks["status"].get(dim, 1) for dim in chunk}
        for dim in inner:
            least, most = (8, 128) if len(inner) > 2 else (64, 1024 if path == SAMPLES else 2048)
            chunk[dim] = min(max(self.size(dim), least), most)
        width = math.prod(chunk.values())
        if group_of(path):
            fitting = _MOST_CHUNK_BYTES // (width * np.dtype(VARIABLES[path].dtype).itemsize)
            return chunk | {REALIZATION: power_of_two(min(fitting, self._dataset_run()))}
        room = (_SAMPLES_PER_CHUNK if inner else _CELLS_PER_CHUNK) // width
        for axis in reversed(in_working_order(self.cell_axes)):
            if axis.dim != METHOD and axis.dim in chunk:
                chunk[axis.dim] = max(1, min(max(self.size(axis.dim), axis.room), room))
                room //= chunk[axis.dim]
        return chunk


def power_of_two(most: float) -> int:
    """The largest up to `most`, and at least 1. Chunks of such lengths end together."""
    return 1 << max(int(most).bit_length() - 1, 0)


def coordinate_values(labels: Sequence[Any]) -> Array:
    """One type for all: null is NaN among numbers, and beside a name every label is text."""
    kinds = set(map(type, labels))
    if str in kinds or (bool in kinds and len(kinds) > 1):
        texts = [one if isinstance(one, str) else json.dumps(one) for one in labels]
        return np.array(texts, object)
    if kinds == {int}:
        return np.array(labels, np.int64 if max(labels) < 2**63 else np.uint64)
    return np.array(labels, bool if kinds == {bool} else float)
