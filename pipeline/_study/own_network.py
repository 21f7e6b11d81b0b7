"""A study whose networks a function of the user's makes. Only calling it shows their sizes."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from pipeline._axes import NETWORK_FUNCTION, REALIZATION, SCHEME, Point
from pipeline._config import own
from pipeline._config.schema import DEFAULTS
from pipeline._config.settings import Features, Values
from pipeline._study.study import Study
from sere import Network
from sere._internal import OwnFunction, as_realization

Call = tuple[Any, ...]
"""What tells the function's calls apart, but for the realization."""

_COUNTED = {"K": "users", "M": "subnetworks"}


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

    def notes(self, noise_w: float | None = None) -> list[str]:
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
