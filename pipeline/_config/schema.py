"""The typed configuration, and its limits.

Defaults live in conf/, but a key that a released store may lack has its default here too: such a
store is read as having that value. The model's keys come from the library's description.
"""

import math
from collections.abc import Iterator
from dataclasses import MISSING, fields, is_dataclass
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self, get_args

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    create_model,
    model_validator,
)

from pipeline._axes import BY_SCHEME, FIXED_DIMS, METHOD, SCHEME, axis_of, cell_axes
from pipeline._config import values
from pipeline._config.values import axis, checked, choice, number, optional, whole
from sere import Search
from sere._internal import (
    CHECKS,
    CHOICES,
    LEAST_RTOL,
    METHODS,
    Model,
    OwnFunction,
    Tolerance,
    checks,
)

MONTE_CARLO = "monte_carlo"
"""The method whose samples a store keeps, and against which tables give the errors."""
AUTO = "auto"
"""The method whose cells have an `error`."""
OPTIMIZED = "rzf_optimized"
MAX_REALIZATIONS = 10_000_000
MAX_SHAPES = 10_000_000
MAX_CELLS = 1_000_000_000
MAX_SAMPLE_CELLS = 100_000_000_000
MAX_CELLS_PER_DROP = 2_000_000
PATH_KEYS = ("users", "stations", "gains", "correlation", "channels")
NOISE_KEYS = ("noise_dbm", "bandwidth_hz")
"""Each sets the noise in place of `sweep.snr_db`, whose label is then null."""
USUAL_SNR_DB = 120.0
"""The label of the usual noise, where every subnetwork sends the usual 1 W."""
FILE_KEYS = (
    *PATH_KEYS,
    "antennas",
    "gains_unit",
    "gains_variable",
    "gains_axes",
    "gains_rows",
    "gains_columns",
    "gains_missing",
    "setups_axis",
    "position_columns",
    "users_variable",
    "stations_variable",
    "near",
    "where",
    "crs",
    "merge_sites",
    "correlation_variable",
    "correlation_axes",
    "heights",
    "channels_variable",
    "channels_axes",
)
"""The keys of `network=sites` that decide what is read."""
SEARCH_KEYS = ("search.max_users", "search.objective", "search.snr_db")
OPTIONAL_SECTIONS = ("optimize.", "search.")
"""A store is bound to their keys only once a run has used them."""
ROOM_KEYS = ("network.max_users", "network.max_stations")
"""They size a dataset of own networks, and change no number in it."""
_FILE_ENDINGS = (".mat", ".npy", ".npz", ".h5", ".hdf5", ".gz", ".zip", ".csv", ".txt")
TOLERANCE_KEYS = ("rtol", "user_rtol", "max_samples")
HOW_TO_RUN = (
    "experiment",
    "output",
    "shard",
    "methods",
    "metrics",
    "cluster",
    "cell_timeout_s",
    *TOLERANCE_KEYS,
)
_NOT_PHYSICS = {*HOW_TO_RUN, "sweep", "swept", "schemes", "references"}

Schemes = dict[str, dict[str, Any]]
"""For each name, the value of each key that it sets."""

Read = BeforeValidator
Text = Annotated[str, Read(values.text)]
MaybeText = Annotated[str | None, Read(optional(values.text))]
Name = Annotated[str | None, Read(optional(values.matching(r"[\w.,:@+/-]+", "one word")))]
Shadowing = Annotated[float | None, Read(optional(number(0, 30)))]
Dashboard = Annotated[str | None, Read(optional(values.matching(r"([\w.-]*:)?\d{1,5}", "8787")))]


def precoder(value: Any) -> str:
    return BY_SCHEME if value == BY_SCHEME else str(CHECKS["precoder"]("precoder", value))


def _count(most: int) -> values.Reader:
    """The label 0 leaves it to the user's own network."""
    return lambda value: 0 if type(value) is int and not value else whole(1, most)(value)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class Sweep(Section):
    M: Annotated[list[int], Read(axis(_count(checks.MAX_SUBNETWORKS)))]
    beta: Annotated[list[float], Read(axis(number(0, checks.MAX_ANTENNAS)))]
    K: Annotated[list[int], Read(axis(_count(checks.MAX_USERS)))]
    precoder: Annotated[list[str], Read(axis(precoder))]
    snr_db: Annotated[list[Any], Read(axis(optional(number(-100, 500)), "snr_db"))]
    realizations: Annotated[int, Read(whole(1, MAX_REALIZATIONS))]
    fading_samples: Annotated[int, Read(whole(1, checks.MAX_SAMPLES))]


class _Channel(Section):
    spread_deg: Annotated[float | None, Read(optional(number(0, 360)))] = None
    elevation_spread_deg: Annotated[float | None, Read(optional(number(0, 360)))] = None
    azimuth_only: bool = False
    antenna_spacing: Annotated[float, Read(number(0, 128))] = 0.5
    shadowing_distance_m: Annotated[float | None, Read(optional(number(1e-6, 1e9)))] = None
    shadowing_station_share: Annotated[float | None, Read(optional(number(0, 1)))] = None
    rician_k_db: Annotated[float | None, Read(optional(number(-300, 100)))] = None
    rician_k_db_per_m: Annotated[float, Read(number(-10, 10))] = 0.0
    rician_phase: Annotated[str, Read(choice("phase", CHOICES["phase"]))] = "random"


class RandomNetwork(_Channel):
    kind: Literal["random"]
    side_m: Annotated[float, Read(number(1, 1e7))]
    antennas: Annotated[int, Read(whole(1, checks.MAX_ANTENNAS))]
    shadowing_db: Shadowing
    wrap_around: bool
    station_count: Annotated[int | None, Read(optional(whole(1, checks.MAX_ANTENNAS)))] = None
    layout: Annotated[str, Read(choice("layout", CHOICES["layout"]))] = "random"


class Sites(_Channel):
    kind: Literal["sites"]
    stations: MaybeText
    users: MaybeText
    antennas: Annotated[int | None, Read(optional(whole(1, checks.MAX_ANTENNAS)))]
    gains: MaybeText
    gains_unit: Annotated[str | None, Read(optional(choice("unit", CHOICES["gains_unit"])))]
    gains_variable: MaybeText
    shadowing_db: Shadowing
    gains_axes: Annotated[str | None, Read(optional(checked("gains_axes")))] = None
    gains_rows: Annotated[str | None, Read(optional(choice("value", CHOICES["gains_rows"])))] = None
    gains_columns: Annotated[Any, Read(optional(checked("gains_columns")))] = None
    gains_missing: Annotated[str | None, Read(optional(checked("gains_missing")))] = None
    setups_axis: Annotated[int | None, Read(optional(checked("setups_axis")))] = None
    position_columns: Annotated[Any, Read(optional(checked("position_columns")))] = None
    users_variable: MaybeText = None
    stations_variable: MaybeText = None
    near: Annotated[list[float] | None, Read(optional(checked("near")))] = None
    where: Annotated[Any, Read(optional(checked("where")))] = None
    crs: MaybeText = None
    merge_sites: bool = False
    correlation: MaybeText = None
    correlation_variable: MaybeText = None
    correlation_axes: Annotated[str | None, Read(optional(checked("correlation_axes")))] = None
    heights: Annotated[bool | str, Read(checked("heights"))] = False
    channels: MaybeText = None
    channels_variable: MaybeText = None
    channels_axes: Annotated[str | None, Read(optional(checked("channels_axes")))] = None

    @property
    def channel_function(self) -> str | None:
        """Its `module.function`, if `channels` names no file."""
        is_file = str(self.channels).lower().endswith(_FILE_ENDINGS)
        return self.channels if OwnFunction.is_name(self.channels) and not is_file else None

    def paths(self) -> dict[str, str]:
        """Of its files, by key."""
        given = {key: getattr(self, key) for key in PATH_KEYS}
        return {key: path for key, path in given.items() if path and path != self.channel_function}


class OwnNetwork(Section):
    kind: Literal["own"]
    function: MaybeText
    max_users: Annotated[int | None, Read(optional(whole(1, checks.MAX_USERS)))]
    max_stations: Annotated[int | None, Read(optional(whole(1, checks.MAX_ANTENNAS)))]

    @model_validator(mode="after")
    def _names_a_function(self) -> Self:
        if not OwnFunction.is_name(self.function):
            given = f", not {self.function!r}" if self.function else ""
            raise ValueError(f"network=own needs network.function=MODULE.FUNCTION{given}")
        return self


class Solver(Section):
    iterations: Annotated[int | None, Read(optional(checked("iterations")))]


class Optimize(Section):
    over: Annotated[
        list[str], Read(lambda given: sorted(axis(choice("variable", CHOICES["over"]))(given)))
    ]
    objective: Annotated[str, Read(choice("objective", CHOICES["objective"]))]


class SearchKeys(Section):
    max_users: Annotated[int | None, Read(optional(whole(1, checks.MAX_USERS)))] = None
    objective: Annotated[str, Read(choice("objective", CHOICES["objective"]))] = Search.objective
    snr_db: Annotated[float, Read(number(-100, 500))] = Search.snr_db


class Contents(Section):
    per_user: bool
    gains: bool
    moments: bool = False
    powers: bool | None = None

    @model_validator(mode="after")
    def _gains_come_with_users(self) -> Self:
        for key in ("gains", "moments", "powers") if not self.per_user else ():
            if getattr(self, key):
                raise ValueError(
                    f"store.{key}=true needs store.per_user=true, as in experiment=dataset"
                )
        return self


class Serial(Section):
    kind: Literal["serial"]


class Local(Section):
    kind: Literal["local"]
    workers: Annotated[int | None, Read(optional(whole(1, 1024)))]
    memory: Annotated[str | None, Read(optional(values.byte_size))]
    dashboard: Dashboard


class Remote(Section):
    kind: Literal["remote"]
    address: MaybeText
    scheduler_file: MaybeText = None

    @model_validator(mode="after")
    def _names_one_scheduler(self) -> Self:
        if self.address is None and self.scheduler_file is None:
            raise ValueError("cluster.address is required, or else cluster.scheduler_file")
        if self.address and self.scheduler_file:
            raise ValueError("give cluster.address or cluster.scheduler_file, not both")
        return self


class Queue(Section):
    kind: Literal["slurm", "pbs"]
    workers: Annotated[int, Read(whole(1, 100_000))]
    cores: Annotated[int, Read(whole(1, 1024))]
    memory: Annotated[str, Read(values.byte_size)]
    walltime: Annotated[str, Read(values.matching(r"(\d+-)?\d+:\d\d:\d\d", "01:00:00"))]
    queue: Name
    account: Name
    interface: Name
    host: Name
    tls: bool = True
    python: MaybeText = None
    directives: list[Text]
    prologue: list[Text]
    dashboard: Dashboard


Cluster = Serial | Local | Remote | Queue
KINDS = {
    kind: model
    for model in (*get_args(Cluster), RandomNetwork, Sites, OwnNetwork)
    for kind in get_args(model.model_fields["kind"].annotation)
}


def _keys_of(description: Any) -> dict[str, Any]:
    """The config keys among a dataclass's fields, as pydantic takes them."""

    def key(default: Any, check: Any) -> tuple[Any, Any]:
        if is_dataclass(check):  # its keys make a section, and null for the first stands for None
            section = create_model(check.__name__, __base__=Section, **_keys_of(check))  # type: ignore[union-attr]
            return section, section()
        default = None if default is MISSING else default

        def read(value: Any) -> Any:
            return None if value is None and default is None else check("it", values.numeric(value))

        return Annotated[Any, Read(read)], default

    found = (one for one in fields(description) if one.metadata["config"])
    return {
        one.name: key(one.metadata["default_in_config"], one.metadata["config"]) for one in found
    }


MODEL_KEYS = _keys_of(Model)
MODEL_SECTIONS: dict[str, Any] = {
    k.name: k.metadata["config"] for k in fields(Model) if is_dataclass(k.metadata["config"])
}
if TYPE_CHECKING:
    _ModelKeys = Section
else:
    _ModelKeys = create_model("_ModelKeys", __base__=Section, **MODEL_KEYS)


class Config(_ModelKeys):
    experiment: Text
    seed: Annotated[int, Read(whole(0, checks.MAX_SEED))]
    output: Text
    shard: Annotated[str | None, Read(optional(values.shard))] = None
    cell_timeout_s: Annotated[float | None, Read(optional(number(0.01, 1e7)))] = None
    methods: Annotated[list[str], Read(axis(choice("method", METHODS)))]
    metrics: Annotated[list[str], Read(values.metrics)] = Field(default=[])
    rtol: Annotated[float, Read(number(LEAST_RTOL, 1))] = Tolerance().rtol
    user_rtol: Annotated[float | None, Read(optional(number(LEAST_RTOL, 1)))] = None
    max_samples: Annotated[int | None, Read(optional(whole(2, checks.MAX_SAMPLES)))] = None
    users: Annotated[str, Read(choice("value", ("central", "all")))]
    clustering: Annotated[str, Read(lambda value: CHECKS["clustering"]("clustering", value))] = (
        "kmeans"
    )
    search: SearchKeys = SearchKeys()
    sweep: Sweep
    network: Annotated[RandomNetwork | Sites | OwnNetwork, Field(discriminator="kind")]
    pathloss: dict[str, Any]
    own: Annotated[dict[str, Any], Read(values.keywords)] = Field(default={})
    """For the user's own functions."""
    solver: Solver
    optimize: Optimize
    store: Contents
    cluster: Annotated[Cluster, Field(discriminator="kind")]
    swept: dict[str, list[Any]] = Field(default={}, exclude=True)
    """The further axes, by key. Users write them under `sweep`."""
    schemes: Schemes = Field(default={}, exclude=True)
    """What each label of the axis `scheme` stands for."""
    references: dict[str, Any] = Field(default={}, exclude=True)
    """By key, how the user wrote a text that comes from the environment."""

    def content(self) -> dict[str, Any]:
        """As users write it; `validate` turns this back into the same configuration."""
        content = self.model_dump(exclude=None if self.own else {"own"})
        for key, labels in self.swept.items():
            section, _, name = key.rpartition(".")
            (content["sweep"].setdefault(section, {}) if section else content["sweep"])[name] = (
                self.schemes if key == SCHEME else labels
            )
        order = sorted(content, key=lambda key: (isinstance(content[key], dict), key in MODEL_KEYS))
        return {key: content[key] for key in order}

    def physics(self) -> dict[str, Any]:
        """The plain value of each key that decides what a cell holds, swept or not."""
        return dict(_flat(self.model_dump(exclude=_NOT_PHYSICS)))

    def axes(self) -> dict[str, list[Any]]:
        """The requested labels, by dimension."""
        given = {METHOD: self.methods} | dict(self.sweep) | self.swept
        return {one.dim: given[one.key] for one in cell_axes(self.swept) if one.key in given}

    def on_axes(
        self, keys: list[str], labels: dict[str, list[Any]], schemes: Schemes | None = None
    ) -> Self:
        """With these further axes, these labels by dimension, and these meanings of schemes."""
        fixed = {dim: labels[dim] for dim in FIXED_DIMS if dim != METHOD}
        swept = {key: labels[axis_of(key).dim] for key in keys}
        named = {name: (schemes or self.schemes)[name] for name in swept.get(SCHEME, ())}
        return self.model_copy(
            update={"sweep": self.sweep.model_copy(update=fixed), "swept": swept, "schemes": named}
        )

    def under(self, scheme: str) -> Self:
        """With that scheme's keys as its plain ones. Every axis keeps its length."""
        changes: dict[str, Any] = {"schemes": {}, "sweep": self.sweep}
        for key, value in self.schemes[scheme].items():
            section, _, name = key.rpartition(".")
            if key == "precoder":
                changes["sweep"] = self.sweep.model_copy(update={key: [value]})
            elif not section:
                changes[key] = value
            elif isinstance(held := changes.get(section, getattr(self, section)), dict):
                changes[section] = held | {name: value}
            else:
                changes[section] = held.model_copy(update={name: value})
        config = self.model_copy(update=changes)
        if config.gives_the_noise:
            unset = {"snr_db": [None] * len(self.sweep.snr_db)}
            return config.model_copy(update={"sweep": config.sweep.model_copy(update=unset)})
        return config

    def variants(self) -> list[Self]:
        """One for each scheme; or itself."""
        return list(map(self.under, self.schemes)) or [self]

    @property
    def gives_the_noise(self) -> bool:
        """Whether `noise_dbm` or `bandwidth_hz` sets the noise, in place of `sweep.snr_db`."""
        return any(value is not None for key in NOISE_KEYS for value in self.values_of(key))

    @property
    def sends_one_watt(self) -> bool:
        return all(one.values_of("power_w") == [1] for one in self.variants())

    def values_of(self, key: str) -> list[Any]:
        return self.swept[key] if key in self.swept else [self.physics().get(key)]

    @property
    def named_metrics(self) -> dict[str, str]:
        """Each metric's function, by the name of its variable."""
        return {values.metric_name(function): function for function in self.metrics}

    @property
    def draws_samples(self) -> bool:
        return any(METHODS[name].draws_samples for name in self.methods)

    @property
    def meets_a_tolerance(self) -> bool:
        return any(METHODS[name].meets_a_tolerance for name in self.methods)

    @property
    def tolerance(self) -> Tolerance:
        return Tolerance(self.rtol, self.user_rtol, self.max_samples)

    def cells(self) -> int:
        return math.prod(map(len, self.axes().values())) * self.sweep.realizations


def with_bound_keys(content: dict[str, Any], physics: dict[str, Any]) -> dict[str, Any]:
    """A stored config with the values of `OPTIONAL_SECTIONS` that the store's cells have.

    The latest run may have had other values, if it did not use them.
    """
    for key in (key for key in physics if key.startswith(OPTIONAL_SECTIONS)):
        section, name = key.split(".")
        content = content | {section: content.get(section, {}) | {name: physics[key]}}
    return content


def _flat(content: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    for key, value in content.items():
        if isinstance(value, dict):
            yield from ((f"{key}.{name}", inner) for name, inner in value.items())
        else:
            yield key, value


def _defaults(model: type[BaseModel], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, field in model.model_fields.items():
        inner = get_args(field.annotation) or [field.annotation]
        sections = [one for one in inner if isinstance(one, type) and issubclass(one, Section)]
        if prefix + name in (*_NOT_PHYSICS, "own"):
            continue
        for section in sections:
            yield from _defaults(section, f"{name}.")
        if not sections and not field.is_required():
            yield prefix + name, field.default


DEFAULTS = dict(_defaults(Config))
SECTIONS = (
    *("network", "pathloss", "search", "solver", "optimize", "store", "cluster", "own"),
    *MODEL_SECTIONS,
)
