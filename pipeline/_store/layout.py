"""Format 4: every variable's name, dimensions, type and meaning, and how arrays are chunked."""

import itertools
import json
import math
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, field, replace
from enum import IntEnum
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from pipeline._axes import METHOD, REALIZATION, Axis, Level, Point, cell_axes, in_working_order
from sere._internal import CODES, SOURCES, Doubt

FORMAT_VERSION = 4
INPUTS = "inputs"
SAMPLES, GAINS_ALONE = "sample_rate", "stations/gains_alone"
OWN_METRIC = "own metric"
"""A metric's long name starts so."""
_METRIC = "metric-"

_CELLS_PER_CHUNK = 2**15
_SAMPLES_PER_CHUNK = 2**17
_MOST_CHUNK_BYTES, _MOST_RUN_BYTES = 2**25, 1.2e8
_FEWEST_ROWS, _USUAL_ROWS, _MOST_ROWS = 64, 1024, 4096

TOLERANCE = 1e-4
"""Two kinds of processor agree on a rate this well, in single precision."""

Region = dict[str, slice]
"""Places along some dimensions; along the others it takes all."""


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
    general_only: bool = False
    """Whether a store has it only once a run goes beyond the paper's model."""
    auto_only: bool = False
    """Whether a store has it only with the method `auto`. It is blank for the other methods."""
    since_format: int = 1
    """An older store gains it with the next cell that a run computes."""

    @property
    def is_shared(self) -> bool:
        """Whether several cells have one row of it."""
        return self.level < Level.CELL and not self.monte_carlo_only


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
        return Variable(Level.CELL, inner, "float64", "1", f"{OWN_METRIC} {name}", since_format=4)


_simulated = partial(Variable, Level.SETTING, monte_carlo_only=True)
_measured = partial(Variable, Level.CELL, auto_only=True, since_format=4)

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
# In the order of writing: `status` must come after the data that it marks as done.
_BUILT_IN = {
    "users/x_m": Variable(DROP, _USER, "float64", "m", "user's x"),
    "users/y_m": Variable(DROP, _USER, "float64", "m", "user's y"),
    "users/label": Variable(NETWORK, _USER, "int32", "1", "user's subnetwork", -1),
    "users/rate": Variable(CELL, _USER, "float64", _RATE, "rate"),
    "users/signal_w": Variable(CELL, _USER, "float64", "W", "received signal"),
    "users/intra_w": Variable(CELL, _USER, "float64", "W", "intra-subnetwork interference"),
    "users/inter_w": Variable(CELL, _USER, "float64", "W", "inter-subnetwork interference"),
    "users/stderr": _simulated(_USER, "float64", _RATE, "Monte Carlo standard error"),
    "users/bias": _simulated(
        _USER, "float64", _RATE, "Monte Carlo bias", general_only=True, since_format=3
    ),
    "users/error": _measured(_USER, "float64", _RATE, "half the 95% interval of the rate"),
    "users/rough_tail": Variable(
        CELL, _USER, "int8", "1", "whether low percentiles may be over 3% off", -1, since_format=3
    ),
    "users/pilot": Variable(SETTING, _USER, "int32", "1", "user's pilot", -1, general_only=True),
    "users/power_w": Variable(
        CELL, _USER, "float64", "W", "stream's mean power", general_only=True
    ),
    "stations/power_w": Variable(
        CELL, _STATION, "float64", "W", "mean power sent", general_only=True
    ),
    "links/served": Variable(
        SETTING,
        _USER + _STATION,
        "int8",
        "1",
        "whether the station serves the user",
        -1,
        general_only=True,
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
    "seconds": Variable(
        CELL, (), "float64", "s", "compute time of the method alone, on one thread"
    ),
    SAMPLES: _simulated(("fading_sample",), "float64", _RATE, "mean rate in one fading sample"),
    "samples": _simulated((), "int32", "1", "fading samples in the Monte Carlo rate", fill=0),
    "stderr": _simulated(
        (), "float64", _RATE, "standard error of the Monte Carlo rate", general_only=True
    ),
    "bias": _simulated(
        (), "float64", _RATE, "bias of the Monte Carlo rate", general_only=True, since_format=3
    ),
    "error": _measured((), "float64", _RATE, "half the 95% interval of the mean rate"),
    "largest_user_error": _measured((), "float64", _RATE, "largest error of any user's rate"),
    "auto_lean": _measured((), "float64", _RATE, "part of the error that cells may share"),
    "auto_samples": _measured((), "int32", "1", "fading samples of the whole network", fill=0),
    "auto_source": _measured((), "int8", "1", "what the rate comes from", fill=-1),
    "doubt": Variable(CELL, (), "int8", "1", "why the rate may be wrong", -1, since_format=3),
    "rate": Variable(CELL, (), "float64", _RATE, "mean rate of the chosen users"),
    "reason": Variable(
        CELL, (), "int16", "1", "why infeasible or failed: index into `reasons`", -1
    ),
    "status": Variable(CELL, (), "int8", "1", "state of the cell", 0),
}
VARIABLES = _Variables(_BUILT_IN)
ALL_SCALARS = [path for path, spec in VARIABLES.items() if not spec.inner]
_MEANINGS = {
    "status": [one.name.lower() for one in Status],
    "doubt": [Doubt(code).name.lower() for code in range(CODES)],
    "auto_source": [one.replace(" ", "_") for one in SOURCES],
}
FLAGS: dict[str, dict[str, Any]] = {
    path: {"flag_values": list(range(len(words))), "flag_meanings": " ".join(words)}
    for path, words in _MEANINGS.items()
}


def group_of(path: str) -> str:
    return path.rpartition("/")[0]


def all_paths(metrics: Iterable[str]) -> list[str]:
    """Of the variables that a store with these metrics can have, in the order of writing."""
    return [*(path for name in reversed(list(metrics)) for path in metric_paths(name)), *VARIABLES]


@dataclass(frozen=True)
class Layout:
    """What the store holds. Labelled axes only ever grow at their end, so nothing moves."""

    axes: dict[str, list[Any]]
    counts: dict[str, int]
    variables: list[str]
    keys: list[str] = field(default_factory=list)
    """The config keys that are axes, besides those that always are."""
    block: dict[str, int] = field(default_factory=dict)
    """How many cells one file of records spans; 1 along an axis that was added later."""
    metrics: dict[str, str] = field(default_factory=dict)
    """The units of each of the user's metrics, by its name."""
    drop_keys: list[str] = field(default_factory=list)
    """The keys that go to the user's function for the network."""

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @cached_property
    def cell_axes(self) -> tuple[Axis, ...]:
        return cell_axes(self.keys, self.drop_keys)

    @cached_property
    def cell_dims(self) -> tuple[str, ...]:
        return tuple(axis.dim for axis in self.cell_axes)

    @cached_property
    def wide(self) -> list[str]:
        """The variables with a row of values per cell."""
        return [path for path in self._held if VARIABLES[path].inner]

    @cached_property
    def scalars(self) -> list[str]:
        return [path for path in self._held if not VARIABLES[path].inner]

    @property
    def _held(self) -> list[str]:
        return [path for path in all_paths(self.metrics) if path in self.variables]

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

    def units(self, path: str) -> str:
        return self.metrics.get(metric_at(path), VARIABLES[path].units)

    def size(self, dim: str) -> int:
        return len(self.axes[dim]) if dim in self.axes else self.counts[dim]

    def shape(self, dims: Iterable[str]) -> tuple[int, ...]:
        return tuple(map(self.size, dims))

    def labels(self, dim: str) -> Any:
        return self.axes[dim] if dim in self.axes else range(self.counts[dim])

    @cached_property
    def places(self) -> dict[str, dict[Any, int]]:
        return {dim: {one: i for i, one in enumerate(labels)} for dim, labels in self.axes.items()}

    def region_at(self, point: Point) -> Region:
        """The one place of each of these labels."""
        places = {dim: self.labels(dim).index(label) for dim, label in point.items()}
        return {dim: slice(place, place + 1) for dim, place in places.items()}

    def bounded(self, dims: Iterable[str], region: Region) -> Region:
        """The region along each of `dims`, with explicit ends inside the store."""
        return {
            dim: slice(*region.get(dim, slice(None)).indices(self.size(dim))[:2]) for dim in dims
        }

    def tile(self, steps: dict[str, int], key: dict[str, int]) -> Region:
        """The region of one chunk or block."""
        return self.bounded(
            key, {d: slice(i * steps[d], (i + 1) * steps[d]) for d, i in key.items()}
        )

    def tiles(self, steps: dict[str, int], region: Region) -> Iterator[dict[str, int]]:
        """The keys of the chunks or blocks that a region touches."""
        spans = self.bounded(steps, region)
        ranges = [range(s.start // steps[d], -(-s.stop // steps[d])) for d, s in spans.items()]
        if all(span.stop > span.start for span in spans.values()):
            yield from (dict(zip(steps, key, strict=True)) for key in itertools.product(*ranges))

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

    def chunks(self, path: str) -> dict[str, int]:
        """Chosen once, at creation: few files, each quick to rewrite, and room to grow."""
        inner = VARIABLES[path].inner
        chunk = dict.fromkeys(self.dims(path), 1)
        if not inner and self.block:
            return {dim: self.block.get(dim, 1) for dim in chunk}
        for dim in inner:
            least, most = (8, 128) if len(inner) > 2 else (64, 1024 if path == SAMPLES else 2048)
            chunk[dim] = min(max(self.size(dim), least), most)
        width = math.prod(chunk.values())
        if group_of(path):
            fitting = _MOST_CHUNK_BYTES // (width * np.dtype(VARIABLES[path].dtype).itemsize)
            return chunk | {REALIZATION: power_of_two(min(fitting, self._dataset_run()))}
        room = (_SAMPLES_PER_CHUNK if inner else _CELLS_PER_CHUNK) // width
        for axis in reversed(in_working_order(self.cell_axes)):
            if axis.dim != METHOD:
                chunk[axis.dim] = max(1, min(max(self.size(axis.dim), axis.room), room))
                room //= chunk[axis.dim]
        return chunk


def power_of_two(most: float) -> int:
    """The largest up to `most`, and at least 1. Chunks of such lengths end together."""
    return 1 << max(int(most).bit_length() - 1, 0)


def extent(region: Region) -> tuple[int, ...]:
    return tuple(span.stop - span.start for span in region.values())


def within(part: Region, whole: Region) -> tuple[slice, ...]:
    """Where the overlap of two bounded regions lies in an array that holds `whole`."""
    return tuple(
        slice(max(part[dim].start - span.start, 0), min(part[dim].stop, span.stop) - span.start)
        for dim, span in whole.items()
    )
