"""A study whose networks a function of the user's makes. Only calling it shows their sizes."""

import itertools
import math
import warnings
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from pipeline._axes import NETWORK_FUNCTION, REALIZATION, SCHEME, Point
from pipeline._config import own
from pipeline._config.schema import DEFAULTS, ROOM_KEYS
from pipeline._config.settings import Features, Values
from pipeline._errors import InputError, RunError
from pipeline._guard import EndedError, Guard
from pipeline._study.study import Study
from sere import Network
from sere._internal import CELL_FAULTS, OwnFunction, as_realization, features_of_channel

Call = tuple[Any, ...]
"""What tells the function's calls apart, but for the realization."""

_COUNTED = {"K": "users", "M": "subnetworks"}
MAX_CALLS = 10_000
_FIRST_REALIZATIONS, _MOST_NOTES = 3, 10


class Size(NamedTuple):
    K: int
    stations: int
    antennas: int
    M: int
    most_antennas: int
    """Of one station."""

    @classmethod
    def of(cls, net: Network) -> "Size":
        return cls(net.K, len(net.antennas), net.N, net.M, int(net.antennas.max()))

    @classmethod
    def covering(cls, sizes: "list[Size]") -> "Size":
        return cls(*map(max, zip(*sizes, strict=True)))


class Tried(NamedTuple):
    """What the networks were like that were made before the run."""

    sizes: dict[Call, Size]
    channels: dict[Call, list[Features]]
    have_positions: bool = True
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class OwnNetworkStudy(Study):
    tried: Tried = field(default_factory=lambda: Tried({}, {}))

    @cached_property
    def plain(self) -> Values:
        return DEFAULTS | self.config.physics()

    @cached_property
    def function(self) -> OwnFunction:
        name = self.plain[NETWORK_FUNCTION]
        return OwnFunction(NETWORK_FUNCTION, name, self.functions[name])

    def call_at(self, point: Point) -> Call:
        values = self.values(point)
        return tuple(repr(values.get(key)) for key in ("K", "beta", "seed", *self.drop_keys))

    def _drops_in(self, box: dict[str, range]) -> list[Point]:
        labels = (self.labels[dim][box[dim].start : box[dim].stop] for dim in self.shape_dims)
        return [dict(zip(self.shape_dims, one, strict=True)) for one in itertools.product(*labels)]

    def drops(self) -> Iterator[tuple["OwnNetworkStudy", Point]]:
        """All points along `shape_dims`, each with the variant of its scheme."""
        for point in self._drops_in(self.everywhere):
            yield cast(OwnNetworkStudy, self.variant_at(point)), point

    def largest_drops(self) -> list[Point]:
        """For each scheme, that with the most links, and that with the largest subnetworks."""
        found: dict[Any, list[tuple[Point, Size]]] = {}
        for variant, point in self.drops():
            found.setdefault(point.get(SCHEME), []).append((point, variant.size_at(point)))
        largest = (
            max(drops, key=lambda one: one[1].K * one[1].antennas / one[1].M ** power)[0]
            for drops in found.values()
            for power in (0, 2)
        )
        return list({repr(point): point for point in largest}.values())

    @cached_property
    def _calls(self) -> list[Call]:
        """Those of its own that have succeeded; failing any, those of the other schemes."""
        calls = dict.fromkeys(variant.call_at(point) for variant, point in self.drops())
        return [call for call in calls if call in self.tried.sizes] or list(self.tried.sizes)

    @cached_property
    def _largest(self) -> Size:
        return Size.covering([self.tried.sizes[call] for call in self._calls])

    def size_at(self, point: Point) -> Size:
        """The largest of all stands in where no call succeeded."""
        return self.tried.sizes.get(self.call_at(point)) or self._largest

    def sizes_at(self, point: Point) -> Values:
        return self.values(point) | self.size_at(point)._asdict()

    def shapes_in(self, box: dict[str, range]) -> Values:
        sizes = np.array(list(map(self.size_at, self._drops_in(box))), float)
        grids = sizes.T.reshape(-1, *(len(box[dim]) for dim in self.shape_dims))
        return self.plain | dict(zip(Size._fields, grids, strict=True))

    def antennas_and_stations(self, values: Values) -> tuple[Any, Any]:
        """`values` are those of `sizes_at` or `shapes_in`."""
        return values["antennas"], values["stations"]

    def most_antennas(self) -> list[int]:
        return [self._largest.most_antennas]

    @cached_property
    def channels(self) -> list[Features]:
        kinds = {repr(one): one for call in self._calls for one in self.tried.channels[call]}
        return sorted(kinds.values(), key=len) or [{}]

    @cached_property
    def has_the_papers_gains(self) -> bool:
        return False

    @property
    def has_positions(self) -> bool:
        return self.tried.have_positions

    def notes(self) -> list[str]:
        return list(self.tried.notes)

    @cached_property
    def _on_networks(self) -> dict[str, Study]:
        return {}

    def on_network(self, point: Point) -> Study:
        """A keyword of the network's function may be one of the other functions' too."""
        values, swept = self.values(point), self.config.swept
        keys = (key for key in self.drop_keys if key in swept and key.startswith(own.PREFIX))
        if not (keywords := {key.removeprefix(own.PREFIX): values[key] for key in keys}):
            return self
        if (known := repr(keywords)) not in self._on_networks:
            config = self.config.model_copy(update={"own": self.config.own | keywords})
            self._on_networks[known] = replace(self, config=config)
        return self._on_networks[known]

    def network_from(self, values: Values, seed: int) -> Network:
        function = own.with_keywords(self.function, values)
        net = function(values["K"], values["M"], values["beta"], seed, values[REALIZATION])
        if not isinstance(net, Network):
            what = "None" if net is None else f"a {type(net).__name__}"
            raise function.refusal(f"{what}, and not a sere.Network")
        for key, counted in _COUNTED.items():
            if values[key] not in (0, count := getattr(net, key)):
                raise function.refusal(
                    f"{count:,} {counted} at sweep.{key}={values[key]}; if their number is its own "
                    f"to choose, it must not take {key}"
                )
        return as_realization(net, values[REALIZATION], seed)

    def network(self, point: Point) -> Network:
        values = self.values(point)
        net = self.network_from(values, self.seed(values))
        if self.config.store.per_user and self.tried.sizes:
            self._require_room(Size.of(net), self.size_at(point))
        return net

    def _require_room(self, size: Size, room: Size) -> None:
        if size.K > room.K or size.stations > room.stations or size.M > room.M:
            raise self.function.refusal(
                f"a larger network than the dataset has room for, which is {room.K:,} users, "
                f"{room.stations:,} stations and {room.M:,} subnetworks; set network.max_users "
                "and network.max_stations"
            )


class _Made(NamedTuple):
    size: Size
    channel: Features
    has_positions: bool
    notes: list[str]


def _make(study: OwnNetworkStudy, point: Point) -> _Made | str:
    """Or why it cannot be made."""
    try:
        with warnings.catch_warnings(record=True, action="default") as caught:
            net = study.network(point)
    except CELL_FAULTS as error:
        return f"{type(error).__name__}: {error}. {OwnFunction.blame(error)}".rstrip(". ")
    notes = [f"Warning: {one.message}" for one in caught or ()]
    return _Made(Size.of(net), features_of_channel(net), net.users_m is not None, notes)


class _Trials:
    """In a child process, since the function may crash or hang; but a serial run needs none."""

    def __init__(self, study: OwnNetworkStudy) -> None:
        self._guard, self._seconds = Guard(), study.config.cell_timeout_s
        self._is_guarded = study.config.cluster.kind != "serial" or self._seconds is not None
        self.made: list[_Made] = []
        self.faults: list[str] = []

    def sizes(self, study: OwnNetworkStudy, point: Point, realizations: range) -> list[Size]:
        found = [self._try(study, point | {REALIZATION: one}) for one in realizations]
        self.faults += [one for one in found if isinstance(one, str)]
        self.made += (made := [one for one in found if isinstance(one, _Made)])
        return [one.size for one in made]

    def _try(self, study: OwnNetworkStudy, point: Point) -> _Made | str:
        try:
            if self._is_guarded:
                made: _Made | str = self._guard.call(_make, study, point, seconds=self._seconds)
                return made
        except EndedError as error:
            return f"it {error}"
        except RunError:  # it cannot leave this process, which the run will explain
            self._is_guarded = False
        return _make(study, point)

    def close(self) -> None:
        self._guard.close()


def with_tried_networks(study: OwnNetworkStudy) -> OwnNetworkStudy:
    """Raises `InputError` if the function makes none."""
    calls, name = _calls(study), study.plain[NETWORK_FUNCTION]
    sizes, channels = {}, {}
    with closing(_Trials(study)) as trials:
        for call, where in calls.items():
            before = len(trials.made)
            if size := _size(trials, *where, len(calls)):
                sizes[call], channels[call] = size, [one.channel for one in trials.made[before:]]
    if not trials.made:
        raise InputError(f"{NETWORK_FUNCTION} ({name}) makes no network: {trials.faults[0]}")
    notes = dict.fromkeys(note for one in trials.made for note in one.notes)
    tried = Tried(
        sizes,
        channels,
        all(one.has_positions for one in trials.made),
        tuple(notes)[:_MOST_NOTES],
    )
    return replace(study, tried=tried)


def _calls(study: OwnNetworkStudy) -> dict[Call, tuple[OwnNetworkStudy, Point]]:
    if (count := math.prod(len(study.labels[dim]) for dim in study.shape_dims)) > MAX_CALLS:
        raise InputError(
            f"{count:,} combinations of the axes that go to {NETWORK_FUNCTION} is over the limit "
            f"of {MAX_CALLS:,}, since each is tried before the run"
        )
    return {variant.call_at(point): (variant, point) for variant, point in study.drops()}


def _size(trials: _Trials, study: OwnNetworkStudy, point: Point, calls: int) -> Size | None:
    """That of one network; but a dataset needs room for the largest of all realizations."""
    every, is_dataset = range(study.config.sweep.realizations), study.config.store.per_user
    sizes: list[Size] = []
    for realization in every[:_FIRST_REALIZATIONS]:
        if is_dataset or not sizes:
            sizes += trials.sizes(study, point, range(realization, realization + 1))
    if not (sizes and is_dataset):
        return sizes[0] if sizes else None
    users, stations = (study.plain[key] for key in ROOM_KEYS)
    if len({(one.K, one.stations, one.M) for one in sizes}) > 1 and not (users or stations):
        if len(every) * calls > MAX_CALLS:
            raise InputError(
                f"the networks of {NETWORK_FUNCTION} differ in size, and there are over "
                f"{MAX_CALLS:,}; give the dataset its room with {' and '.join(ROOM_KEYS)}"
            )
        sizes += trials.sizes(study, point, every[_FIRST_REALIZATIONS:])
    size = Size.covering(sizes)
    size = size._replace(K=max(size.K, users or 0), stations=max(size.stations, stations or 0))
    subnetworks_differ = len({one.M for one in sizes}) > 1 and (users or stations)
    return size._replace(M=max(size.M, size.stations)) if subnetworks_differ else size
