"""A configuration with its inputs loaded: all that it takes to make any cell's network."""

from __future__ import annotations

import hashlib
import itertools
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pipeline._axes import (
    CHANNELS,
    NETWORK_FUNCTION,
    REALIZATION,
    SCHEME,
    Axis,
    Level,
    Point,
    cell_axes,
)
from pipeline._config import own
from pipeline._config.own import Functions
from pipeline._config.settings import (
    Features,
    Values,
    model_of,
    rician_of,
    scattering_of,
    search_of,
)
from pipeline._sources import Source
from pipeline._types import Array, PathLoss
from sere import Network, Rician
from sere._internal import (
    CELL_FAULTS,
    SEARCH,
    CombinationError,
    Deployment,
    Model,
    OwnFunction,
    Propagation,
    as_realization,
    assemble,
    fading_features,
    place,
    preflight,
)

if TYPE_CHECKING:
    from pipeline._config.schema import Config

STREAM_VERSION = 1
"""Of the networks. Raise this whenever a seed gives another: its drop, K-means or shadowing.

Fading may change without it. A store then still gives its networks, and `recheck` stops its growth.
"""


FUNCTION_KEYS = (
    *OwnFunction.ARGUMENTS,
    "pathloss._target_",
    "clustering",
    CHANNELS,
    NETWORK_FUNCTION,
)
"""Those whose value may be a function of the user's, besides the metrics."""


def cell_seed(seed: int, *, beta: float, K: int, realization: int) -> int:
    """The seed that a sweep with this root seed gives to `Network.random` and to `simulate`.

    It leaves out all other axes, whose values therefore share one drop and one fading draw.
    """
    text = f"{int(seed)} {float(beta).hex()} {int(K)} {int(realization)}"
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest(), "little")


class Setups(NamedTuple):
    """Some of those in the user's file."""

    gains: Array
    channels: Array | None


@dataclass(frozen=True)
class Study:
    config: Config
    pathloss: Callable[[Values], PathLoss] | None
    """Makes the model from the values of the keys `pathloss.*`."""
    deployment: Deployment | None
    functions: Functions = field(default_factory=dict)
    """The user's own, but for the path loss."""
    pathloss_defaults: Values = field(default_factory=dict)
    has_own_pathloss: bool = False
    keeps_powers: bool = False
    """Whether its dataset has the variables of `store.powers`."""
    ignored_keys: tuple[str, ...] = ()
    """Warnings of keys that were set in vain."""
    sources: dict[str, Source] = field(default_factory=dict)
    """Of all the user's functions, as they were when they were loaded."""
    scheme: Values = field(default_factory=dict)
    """In one of `variants`, the keys that its scheme has set."""
    first_setup: int = 0
    """The realization of the deployment's first setup; a task has only its own."""
    metric_units: dict[str, str] = field(default_factory=dict)
    """By the name of each metric's variable."""
    drop_keys: tuple[str, ...] = ()
    """Those that go to the user's function for the network."""

    @cached_property
    def variants(self) -> list[Study]:
        """One study for each scheme, on the same grid; or itself. Only these make cells."""
        schemes, config = self.config.schemes, self.config
        return [
            replace(self, config=config.under(one), scheme=schemes[one]) for one in schemes
        ] or [self]

    def variant(self, box: dict[str, range]) -> Study:
        """For places that lie within one scheme."""
        return self.variants[box[SCHEME].start] if self.config.schemes else self

    def variant_at(self, point: Point) -> Study:
        return (
            self.variants[self.labels[SCHEME].index(point[SCHEME])] if self.config.schemes else self
        )

    def over_shapes(self, compute: Callable[[Study], Any]) -> Any:
        """What `compute` gives over the grid of `shape_dims`, each scheme's from its variant."""
        if not self.config.schemes:
            return compute(self)
        grid = np.ix_(*(self.everywhere[dim] for dim in self.shape_dims))
        places = grid[self.shape_dims.index(SCHEME)]
        return sum(np.where(places == i, compute(one), 0) for i, one in enumerate(self.variants))

    @cached_property
    def plain(self) -> Values:
        return self.config.physics()

    @cached_property
    def labels(self) -> dict[str, list[Any]]:
        return self.config.axes()

    @cached_property
    def cell_axes(self) -> tuple[Axis, ...]:
        return cell_axes(self.config.swept, self.drop_keys)

    @cached_property
    def axes(self) -> tuple[Axis, ...]:
        """Those with labels, which leaves out the realizations."""
        return tuple(axis for axis in self.cell_axes if axis.dim in self.labels)

    @cached_property
    def _keys(self) -> dict[str, str]:
        return {axis.dim: axis.key for axis in self.axes}

    @property
    def has_own_network(self) -> bool:
        return NETWORK_FUNCTION in self.plain

    def own_functions_at(self, values: Values) -> list[str]:
        """The names of those that a cell uses."""
        named = (values.get(key) for key in FUNCTION_KEYS)
        return [name for name in named if name in self.sources] + self.config.metrics

    @cached_property
    def makes_own_networks(self) -> bool:
        """Whether a function of the user's has a part in them, so that they get a fingerprint."""
        has_drawn_channels = self.plain.get(CHANNELS) in self.functions
        has_own_parts = self.has_own_pathloss or bool(self.own_clusterings) or has_drawn_channels
        return self.has_own_network or has_own_parts

    @property
    def searches(self) -> bool:
        return any(SEARCH in one.values_of("clustering") for one in self.variants)

    @property
    def own_clusterings(self) -> list[str]:
        names = (name for one in self.variants for name in one.values_of("clustering"))
        return [name for name in dict.fromkeys(names) if name in self.functions]

    def points(self, axes: list[Axis]) -> list[Point]:
        dims = [axis.dim for axis in axes]
        combinations = itertools.product(*(self.labels[dim] for dim in dims))
        return [dict(zip(dims, labels, strict=True)) for labels in combinations]

    @cached_property
    def settings(self) -> list[Point]:
        """Each way to transmit on one network."""
        return self.points([axis for axis in self.axes if axis.level == Level.SETTING])

    @cached_property
    def setting_values(self) -> list[Values]:
        return list(map(self.values, self.settings))

    @cached_property
    def models(self) -> list[Model | None]:
        """Each setting's, or None where its keywords do not go together."""

        def valid(values: Values) -> Model | None:
            with suppress(CombinationError):
                return model_of(values, self.functions)
            return None

        return list(map(valid, self.setting_values))

    @cached_property
    def metrics(self) -> list[dict[str, OwnFunction]]:
        """Each setting's, by name, with their keywords."""
        plain = {
            name: OwnFunction(own.METRICS, function, self.functions[function])
            for name, function in self.config.named_metrics.items()
        }
        return [
            {name: own.with_keywords(function, values) for name, function in plain.items()}
            for values in self.setting_values
        ]

    @property
    def adds_samples(self) -> bool:
        """Whether Monte Carlo may be put together from parts. A metric needs the whole result."""
        return not self.config.metrics

    def runs_whole(self, setting: int) -> bool:
        """Whether its Monte Carlo needs all samples at once."""
        model = self.models[setting]
        return model is not None and (self.has_own_channels or not model.averages_samples)

    @cached_property
    def is_general(self) -> bool:
        """Whether any setting goes beyond the paper's model."""
        if self.config.schemes:
            return any(one.is_general for one in self.variants)
        return any(self.channels) or any(one and not one.is_the_papers for one in self.models)

    @property
    def has_own_channels(self) -> bool:
        return bool(self.plain.get(CHANNELS))

    @cached_property
    def channels(self) -> list[Features]:
        """Each kind that its networks have; the costliest comes last."""
        is_given = self.deployment is not None and self.deployment.correlation is not None
        spreads, k_factors = (
            sorted({value is not None for value in self.values_of(key)})
            for key in ("network.spread_deg", "network.rician_k_db")
        )
        phases = sorted(self.values_of("network.rician_phase"), reverse=True)
        return [
            fading_features(Rician(phase=phase) if in_sight else None, self.has_own_channels)
            | ({"correlation": True} if is_given or scatters else {})
            for scatters, in_sight, phase in itertools.product(spreads, k_factors, phases)
        ]

    @property
    def has_matrices(self) -> bool:
        """Whether a method may keep a matrix for each link."""
        if self.has_own_channels:
            return any(model.pilots for model in self.models if model)
        return any(self.channels)

    @cached_property
    def has_the_papers_gains(self) -> bool:
        """The three slopes without shadowing, which are the quickest to make."""
        is_three_slope = str(self.plain.get("pathloss._target_")).endswith(".ThreeSlope")
        return is_three_slope and not any(self.values_of("network.shadowing_db"))

    @property
    def has_a_shadowed_law(self) -> bool:
        """A standard one with its own shadowing, which `network.shadowing_db` would replace."""
        switches = (one for study in self.variants for one in study.values_of("pathloss.shadowing"))
        return not self.has_own_pathloss and any(switches)

    @property
    def has_two_shadowing_terms(self) -> bool:
        return self.values_of("network.shadowing_station_share") != [None]

    @cached_property
    def shape_dims(self) -> list[str]:
        """The axes that make a drop and size its subnetworks."""
        return [axis.dim for axis in self.axes if axis.is_shape]

    @cached_property
    def networks_per_drop(self) -> int:
        varied = (axis for axis in self.axes if not axis.is_shape and axis.level < Level.SETTING)
        return math.prod(len(self.labels[axis.dim]) for axis in varied)

    @property
    def shapes(self) -> Values:
        """The values over the grid of `shape_dims`, as arrays that broadcast."""
        return self.shapes_in(self.everywhere)

    @property
    def everywhere(self) -> dict[str, range]:
        """All places along the labelled axes."""
        return {dim: range(len(labels)) for dim, labels in self.labels.items()}

    def shapes_in(self, box: dict[str, range]) -> Values:
        """Likewise for some places along each."""
        labels = (self.labels[dim][box[dim].start : box[dim].stop] for dim in self.shape_dims)
        sizes = ([0 if isinstance(label, str) else label for label in one] for one in labels)
        grid = np.ix_(*(np.array(one, float) for one in sizes))
        return self.values(dict(zip(self.shape_dims, grid, strict=True)))

    def largest_in(self, box: dict[str, range]) -> dict[str, int]:
        """The most users, stations and subnetworks that a network at those places has."""
        shapes = self.shapes_in(box)
        counts = shapes["K"], self.antennas_and_stations(shapes)[1], shapes["M"]
        K, L, M = map(int, map(np.max, counts))
        sizes = {"user": K, "station": L, "subnetwork": M}
        if not self.config.store.moments:
            return sizes
        limits = [
            K if one.is_uplink else L if one.is_local or one.station_power_w is not None else M
            for one in filter(None, self.models)
        ]
        return sizes | {"other_user": K, "limit": max(limits, default=1)}

    @property
    def has_moments_by_link(self) -> bool:
        """Whether its store keeps those of a local downlink."""
        models = (model for one in self.variants for model in one.models if model)
        return self.config.store.moments and any(model.is_local_downlink for model in models)

    def values(self, point: Point) -> Values:
        return self.plain | {self._keys.get(dim, dim): label for dim, label in point.items()}

    def sizes_at(self, point: Point) -> Values:
        """The values that say how large that network is, as `shapes` has them for all."""
        return self.values(point)

    def on_network(self, point: Point) -> Study:
        """The study whose settings have all keywords that hold on that network."""
        return self

    def values_of(self, key: str) -> list[Any]:
        return self.config.swept.get(key) or [self.plain.get(key)]

    @cached_property
    def _has_read_antennas(self) -> bool:
        is_set = "network.antennas" in self.config.swept | self.scheme
        return self.deployment is not None and not is_set

    def _antennas(self, values: Values) -> Any:
        """Per station; None where the deployment has them already."""
        return None if self._has_read_antennas else values["network.antennas"]

    def notes(self) -> list[str]:
        """What was read from files, and what is doubtful about the first network."""
        if self.config.schemes:
            return list(dict.fromkeys(line for one in self.variants for line in one.notes()))
        lines, first = list(self.deployment.notes if self.deployment else ()), {REALIZATION: 0}
        values = self.values(first | {dim: labels[0] for dim, labels in self.labels.items()})
        if not (
            self.deployment or (self.pathloss and hasattr(self.pathloss(values), "range_doubts"))
        ):
            return lines
        values |= {
            "M": None if self.deployment and self.deployment.M else 1,
            "clustering": "kmeans",
        }
        # These are slow to make, and no doubt depends on them.
        values |= {"network.shadowing_distance_m": None, "network.spread_deg": None}
        values["network.rician_k_db"] = None
        nodes, doubts = replace(self.nodes(values, 0), correlation=None), list[str]()
        # If the user's path loss fails here, its cells will say so.
        with suppress(*CELL_FAULTS if self.has_own_pathloss else ()):
            net = self.assemble(nodes, values, 0)
            doubts += preflight.range_doubts(net)
            if self.deployment:
                noise_w = min((one.noise for one in self.models if one), default=1.0)
                lines.append(preflight.note_of_gains(net))
                doubts += preflight.file_doubts(
                    replace(nodes, setups=self.deployment.setups), net, noise_w
                )
                doubts += preflight.noise_doubts(net, noise_w)
        return lines + [f"Warning: {doubt}" for doubt in doubts]

    def most_antennas(self) -> list[int]:
        """Of a station, for each value of `network.antennas`."""
        if self.deployment is not None and self._has_read_antennas:
            return [int(self.deployment.antennas.max())]
        return self.values_of("network.antennas")

    def antennas_and_stations(self, values: Values) -> tuple[Any, Any]:
        """The counts in a cell's network; the values may be arrays."""
        each = self._antennas(values)
        if self.deployment is not None:
            stations = len(self.deployment.antennas)
            return self.deployment.antennas.sum() if each is None else each * stations, stations
        if (stations := values["network.station_count"]) is not None:
            return each * stations, stations
        antennas = np.rint(np.multiply(values["beta"], values["K"]))
        return antennas, np.ceil(antennas / each)

    def seed(self, values: Values) -> int:
        beta, K = values["beta"], values["K"]
        if values.get("network.station_count") is not None:  # beside schemes that go by β
            beta = 0.0
        if self.deployment is not None and self.deployment.K:  # along antennas, β's label is 0
            beta = round(int(self.antennas_and_stations(values)[0]) / K, 6)
        return cell_seed(values["seed"], beta=beta, K=K, realization=values[REALIZATION])

    @property
    def has_positions(self) -> bool:
        return self.deployment is None or self.deployment.stations_m is not None

    def sites(self, values: Values) -> Deployment | None:
        """With the gains of that realization, where the user's setups are those."""
        return self.deployment and self.deployment.setup(values[REALIZATION] - self.first_setup)

    def setups_in(self, span: range) -> Setups | None:
        """Those of these realizations, read now; None unless the user's file has several."""
        if self.deployment is None or self.deployment.setups is None:
            return None
        part, channels = slice(span.start, span.stop), self.deployment.channel_setups
        return Setups(self.deployment.setups[part], None if channels is None else channels[part])

    @property
    def setup_bytes(self) -> int:
        """Of one."""
        if self.deployment is None or self.deployment.setups is None:
            return 0
        channels = self.deployment.channel_setups
        entries = 0 if channels is None else math.prod(channels.shape[1:])
        return int(self.deployment.setups[0].nbytes + 16 * entries)

    def with_setups(self, setups: Setups | None, first: int = 0) -> Study:
        if self.deployment is None or (setups is None and self.deployment.setups is None):
            return self
        gains, channels = setups or (None, None)
        deployment = replace(self.deployment, setups=gains, channel_setups=channels)
        return replace(self, deployment=deployment, first_setup=first)

    def nodes(self, values: Values, seed: int) -> Deployment:
        K, each, beta = values["K"], self._antennas(values), values["beta"]
        if (stations := values.get("network.station_count")) is not None:
            beta = stations * each / K
        square = values.get("network.side_m", 0), values.get("network.layout", "random")
        return place(self.sites(values), K, seed, each, beta, *square)

    def assemble(self, nodes: Deployment, values: Values, seed: int) -> Network:
        """Subnetworks are made only if the nodes have none."""
        name = "kmeans" if nodes.M else values["clustering"]
        clustering: Any = search_of(values) if name == SEARCH else self.functions.get(name, name)
        model = Propagation(correlation=scattering_of(values), rician=rician_of(values))
        if nodes.gains is None:
            model = model._replace(
                pathloss=self.pathloss(values) if self.pathloss else None,
                shadowing_db=values["network.shadowing_db"],
                wrap_m=nodes.side_m if values.get("network.wrap_around") else None,
                shadowing_distance_m=values["network.shadowing_distance_m"],
                shadowing_station_share=values["network.shadowing_station_share"],
            )
        return assemble(nodes, values["M"], seed, model, clustering)

    def network_from(self, values: Values, seed: int) -> Network:
        return self.assemble(self.nodes(values, seed), values, seed)

    @cached_property
    def _latest(self) -> dict[str, tuple[Any, Deployment]]:
        return {}

    def network(self, point: Point) -> Network:
        """Consecutive calls share their drop, and its K-means, where only the gains differ."""
        values = self.values(point)
        seed = self.seed(values)
        drop = [seed, *(point[dim] for dim in self.shape_dims)]
        step = "clustered" if values["clustering"] == "kmeans" else "dropped"
        for known in (step, "dropped"):
            if (latest := self._latest.get(known)) and latest[0] == drop:
                nodes = latest[1]
                break
        else:
            nodes = self.nodes(values, seed)
            self._latest["dropped"] = drop, nodes
        net = self.assemble(nodes, values, seed)
        if step == "clustered" and self.config.swept:
            labels = {
                "user_subnetwork": net.user_subnetwork,
                "station_subnetwork": net.station_subnetwork,
            }
            self._latest[step] = drop, replace(nodes, **labels)  # type: ignore[arg-type]
        return as_realization(net, values[REALIZATION], seed)
