"""Every config key: its type and limits, its default, its meaning, and its flag.

The model's keys come from the library's description of `Model`, and a path loss's from its class.
"""

import math
from collections.abc import Iterator
from dataclasses import MISSING, dataclass, fields, is_dataclass
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple, Self, get_args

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
    Files,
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
FILE_KEYS = tuple(one.name for one in fields(Files))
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


@dataclass(frozen=True)
class Key:
    """What a field's annotation says of it."""

    read: values.Reader
    meaning: str
    flag: str = ""
    """For `sere estimate`: its spellings, and the word for its value, as in `--output -o DIR`."""

    def __get_pydantic_core_schema__(self, kind: Any, handler: Any) -> Any:
        return BeforeValidator(self.read).__get_pydantic_core_schema__(kind, handler)


_text, _switch = optional(values.text), values.as_given
_word = optional(values.matching(r"[\w.,:@+/-]+", "one word"))
_stations = optional(whole(1, checks.MAX_ANTENNAS))
_users = optional(whole(1, checks.MAX_USERS))
_degrees = optional(number(0, 360))
_objective = choice("objective", CHOICES["objective"])
_OBJECTIVES = "proportional_fair or mean_rate"
_Line = Annotated[str, BeforeValidator(values.text)]
Dashboard = Annotated[
    str | None,
    Key(optional(values.matching(r"([\w.-]*:)?\d{1,5}", "8787")), "a port for Dask's dashboard"),
]


def read_precoder(value: Any) -> str:
    return BY_SCHEME if value == BY_SCHEME else str(CHECKS["precoder"]("precoder", value))


def _count(most: int) -> values.Reader:
    """The label 0 leaves it to the user's own network."""
    return lambda value: 0 if type(value) is int and not value else whole(1, most)(value)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


def _keys_of(description: Any, flag_of_the_first: str = "") -> dict[str, Any]:
    """The config keys among the fields of one of the library's dataclasses."""

    def declare(field: Any, flag: str) -> tuple[Any, Any]:
        check, default = field.metadata["config"], field.metadata["default_in_config"]
        if field.metadata["flag"] is not None:
            flag = f"--{field.name.replace('_', '-')} {field.metadata['flag']}"
        if is_dataclass(check):  # its keys make a section, and null for the first stands for None
            section = create_model(check.__name__, __base__=Section, **_keys_of(check, flag))  # type: ignore[union-attr]
            return section, section()
        default = None if default is MISSING else default

        def read(value: Any) -> Any:
            return None if value is None and default is None else check("it", values.numeric(value))

        return Annotated[Any, Key(read, field.metadata["meaning"], flag)], default

    found = [one for one in fields(description) if one.metadata["config"]]
    return {one.name: declare(one, flag_of_the_first * (one is found[0])) for one in found}


class Sweep(Section):
    M: Annotated[
        list[int], Key(axis(_count(checks.MAX_SUBNETWORKS)), "subnetworks to make", "--M -M M")
    ]
    beta: Annotated[list[float], Key(axis(number(0, checks.MAX_ANTENNAS)), "antennas a user")] = [4]
    K: Annotated[
        list[int],
        Key(axis(_count(checks.MAX_USERS)), "users to drop, or to draw from a file", "--K -K K"),
    ] = [200]
    precoder: Annotated[
        list[str],
        Key(
            axis(read_precoder),
            "rzf, zf, mr, p_mmse, mmse, rzf_optimized, or yours",
            "--precoder NAME",
        ),
    ] = ["rzf"]
    snr_db: Annotated[
        list[Any], Key(axis(optional(number(-100, 500)), "snr_db"), "P/N0, which sets the noise")
    ] = [None]
    realizations: Annotated[int, Key(whole(1, MAX_REALIZATIONS), "random networks a point")] = 50
    fading_samples: Annotated[
        int,
        Key(
            whole(1, checks.MAX_SAMPLES),
            "for monte_carlo; as a flag, also the most for auto",
            "--samples N",
        ),
    ] = 100


class _Channel(Section):
    shadowing_db: Annotated[
        float | None,
        Key(
            optional(number(0, 30)),
            "the shadowing's deviation, in place of the law's own",
            "--shadowing-db DB",
        ),
    ] = None
    shadowing_distance_m: Annotated[
        float | None, Key(optional(number(1e-6, 1e9)), "over which its correlation halves")
    ] = None
    shadowing_station_share: Annotated[
        float | None, Key(optional(number(0, 1)), "the share of its variance at the stations")
    ] = None
    spread_deg: Annotated[
        float | None, Key(_degrees, "the angle of local scattering", "--spread-deg DEG")
    ] = None
    elevation_spread_deg: Annotated[float | None, Key(_degrees, "null is the same")] = None
    azimuth_only: Annotated[bool, Key(_switch, "scattering without elevation")] = False
    antenna_spacing: Annotated[float, Key(number(0, 128), "in wavelengths")] = 0.5
    rician_k_db: Annotated[
        float | None,
        Key(optional(number(-300, 100)), "the K-factor of Rician fading", "--rician-k-db DB"),
    ] = None
    rician_k_db_per_m: Annotated[float, Key(number(-10, 10), "its change with distance")] = 0.0
    rician_phase: Annotated[
        str, Key(choice("phase", CHOICES["phase"]), "of the line of sight: random or fixed")
    ] = "random"


class RandomNetwork(_Channel):
    kind: Literal["random"]
    side_m: Annotated[float, Key(number(1, 1e7), "of the square")] = 2000
    antennas: Annotated[int, Key(whole(1, checks.MAX_ANTENNAS), "of each station")] = 1
    wrap_around: Annotated[bool, Key(_switch, "whether opposite edges meet")] = False
    station_count: Annotated[int | None, Key(_stations, "in place of sweep.beta")] = None
    layout: Annotated[
        str, Key(choice("layout", CHOICES["layout"]), "of the stations: random or grid")
    ] = "random"


if TYPE_CHECKING:

    class _FileKeys(_Channel):
        def __getattr__(self, name: str) -> Any: ...

else:
    _FileKeys = create_model("_FileKeys", __base__=_Channel, **_keys_of(Files))


class Sites(_FileKeys):
    kind: Literal["sites"]

    def files(self, **changes: Any) -> Files:
        return Files(**self.model_dump(include=set(FILE_KEYS)) | changes)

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
    function: Annotated[str | None, Key(_text, "the module.function that makes each network")] = (
        None
    )
    max_users: Annotated[int | None, Key(_users, "the most that a dataset has room for")] = None
    max_stations: Annotated[int | None, Key(_stations, "likewise")] = None

    @model_validator(mode="after")
    def _names_a_function(self) -> Self:
        if not OwnFunction.is_name(self.function):
            given = f", not {self.function!r}" if self.function else ""
            raise ValueError(f"network=own needs network.function=MODULE.FUNCTION{given}")
        return self


class Solver(Section):
    iterations: Annotated[
        int | None, Key(optional(checked("iterations")), "a fixed count, as in the paper")
    ] = None


def _variables(given: Any) -> list[str]:
    return sorted(axis(choice("variable", CHOICES["over"]))(given))


class Optimize(Section):
    over: Annotated[list[str], Key(_variables, "what rzf_optimized tunes")] = ["alpha", "power"]
    objective: Annotated[str, Key(_objective, _OBJECTIVES)] = "proportional_fair"


class SearchKeys(Section):
    max_users: Annotated[int | None, Key(_users, "of a subnetwork; null is 1.25 K/M")] = None
    objective: Annotated[str, Key(_objective, _OBJECTIVES)] = Search.objective
    snr_db: Annotated[float, Key(number(-100, 500), "at which it rates partitions")] = Search.snr_db


class Contents(Section):
    per_user: Annotated[bool, Key(_switch, "keep each user's rate: a dataset")] = False
    gains: Annotated[bool, Key(_switch, "and the gain matrix")] = False
    moments: Annotated[bool, Key(_switch, "and the moments that power rules get")] = False
    powers: Annotated[
        bool | None, Key(_switch, "and powers and pilots; null goes by the model")
    ] = None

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
    workers: Annotated[int | None, Key(optional(whole(1, 1024)), "null is as many as fit")] = None
    memory: Annotated[str | None, Key(optional(values.byte_size), "of each worker")] = None
    dashboard: Dashboard = None


class Remote(Section):
    kind: Literal["remote"]
    address: Annotated[str | None, Key(_text, "of a running scheduler")] = None
    scheduler_file: Annotated[str | None, Key(_text, "in place of its address")] = None

    @model_validator(mode="after")
    def _names_one_scheduler(self) -> Self:
        if self.address is None and self.scheduler_file is None:
            raise ValueError("cluster.address is required, or else cluster.scheduler_file")
        if self.address and self.scheduler_file:
            raise ValueError("give cluster.address or cluster.scheduler_file, not both")
        return self


class Queue(Section):
    kind: Literal["slurm", "pbs"]
    workers: Annotated[int, Key(whole(1, 100_000), "how many to keep running")] = 8
    cores: Annotated[int, Key(whole(1, 1024), "of a job, with a worker on each")] = 1
    memory: Annotated[str, Key(values.byte_size, "of a job")] = "4GB"
    walltime: Annotated[
        str, Key(values.matching(r"(\d+-)?\d+:\d\d:\d\d", "01:00:00"), "of a job")
    ] = "01:00:00"
    queue: Annotated[str | None, Key(_word, "the partition or queue")] = None
    account: Annotated[str | None, Key(_word, "to be charged")] = None
    interface: Annotated[str | None, Key(_word, "on which the scheduler listens")] = None
    host: Annotated[str | None, Key(_word, "in place of an interface")] = None
    tls: Annotated[bool, Key(_switch, "false lets anyone who reaches it run code as you")] = True
    python: Annotated[str | None, Key(_text, "that jobs run; null is this one")] = None
    directives: Annotated[list[_Line], Key(values.as_given, "further ones, for the queue")] = []
    prologue: Annotated[list[_Line], Key(values.as_given, "shell lines that a job runs first")] = []
    dashboard: Dashboard = None


Cluster = Serial | Local | Remote | Queue
KINDS = {
    kind: model
    for model in (*get_args(Cluster), RandomNetwork, Sites, OwnNetwork)
    for kind in get_args(model.model_fields["kind"].annotation)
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
    """`protocol` has the defaults that depend on whether a sweep is the paper's study."""

    experiment: Annotated[str, Key(values.text, "the preset")]
    seed: Annotated[int, Key(whole(0, checks.MAX_SEED), "of all random numbers", "--seed N")] = 0
    output: Annotated[str, Key(values.text, "the folder for the results", "--output -o DIR")] = (
        "outputs/${experiment}"
    )
    shard: Annotated[str | None, Key(optional(values.shard), "i/n computes one part of n")] = None
    cell_timeout_s: Annotated[
        float | None, Key(optional(number(0.01, 1e7)), "the most seconds for one cell")
    ] = None
    methods: Annotated[
        list[str], Key(axis(choice("method", METHODS)), ", ".join(METHODS), "--method NAME")
    ]
    metrics: Annotated[list[str], Key(values.metrics, "yours, each as module.function")] = Field([])
    rtol: Annotated[
        float, Key(number(LEAST_RTOL, 1), "for auto: the mean rate's error", "--rtol SHARE")
    ] = Tolerance().rtol
    user_rtol: Annotated[
        float | None,
        Key(
            optional(number(LEAST_RTOL, 1)),
            "each user's error, over the mean rate",
            "--user-rtol SHARE",
        ),
    ] = None
    max_samples: Annotated[
        int | None, Key(optional(whole(2, checks.MAX_SAMPLES)), "the most that auto draws")
    ] = None
    users: Annotated[str, Key(choice("value", ("central", "all")), "to rate: central or all")]
    clustering: Annotated[
        str,
        Key(
            lambda value: CHECKS["clustering"]("clustering", value),
            "kmeans, spectral, strongest, search or module.function",
            "--clustering NAME",
        ),
    ] = "kmeans"
    search: SearchKeys = SearchKeys()
    sweep: Sweep
    network: Annotated[RandomNetwork | Sites | OwnNetwork, Field(discriminator="kind")]
    pathloss: dict[str, Any]
    own: Annotated[dict[str, Any], Key(values.keywords, "keywords for your functions")] = Field({})
    solver: Solver = Solver()
    optimize: Optimize = Optimize()
    store: Contents = Contents()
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


class Declared(NamedTuple):
    key: Key
    default: Any
    """`MISSING` if it has none."""


def declared(*kinds: str) -> dict[str, Declared]:
    """All keys, by their dotted names, with those of these kinds of network and cluster."""

    def of(model: type[BaseModel], prefix: str) -> Iterator[tuple[str, Declared]]:
        for name, field in model.model_fields.items():
            default = MISSING if field.is_required() else field.default
            for key in (one for one in field.metadata if isinstance(one, Key)):
                yield prefix + name, Declared(key, default)
            if name in ("network", "cluster"):
                sections = [KINDS[k] for k in kinds if KINDS.get(k) in get_args(field.annotation)]
            else:
                sections = [one for one in Section.__subclasses__() if one is field.annotation]
            for section in sections:
                yield from of(section, f"{name}.")

    return dict(of(Config, ""))


def defaults_of(*kinds: str) -> dict[str, Any]:
    return {
        name: one.default for name, one in declared(*kinds).items() if one.default is not MISSING
    }


DEFAULTS = {
    key: default
    for key, default in defaults_of("random", "sites").items()
    if key.partition(".")[0] not in (*_NOT_PHYSICS, "own") and key != "network.side_m"
}
"""Of the physics, for a store or a network that lacks a key. Only a random network has a side."""
SECTIONS = (
    *("network", "pathloss", "search", "solver", "optimize", "store", "cluster", "own"),
    *MODEL_SECTIONS,
)
