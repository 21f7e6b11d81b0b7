"""The typed configuration. Defaults live in conf/; limits live here."""

import math
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from pipeline._config import values
from pipeline._config.values import axis, choice, number, optional, whole
from pipeline._errors import InputError
from sere._internal import ESTIMATORS, MAX_ITERATIONS, OBJECTIVES, TUNABLE, UNITS, checks
from sere._internal import PRECODERS as PLAIN_PRECODERS

MONTE_CARLO = "monte_carlo"
METHODS = (*ESTIMATORS, MONTE_CARLO)
OPTIMIZED = "rzf_optimized"
PRECODERS = (*PLAIN_PRECODERS, OPTIMIZED)
MAX_REALIZATIONS = 10_000_000
MAX_SHAPES = 10_000_000
MAX_CELLS = 1_000_000_000
MAX_SAMPLE_CELLS = 100_000_000_000

Read = BeforeValidator
Text = Annotated[str, Read(values.text)]
MaybeText = Annotated[str | None, Read(optional(values.text))]
Name = Annotated[str | None, Read(optional(values.matching(r"[\w.,:@+/-]+", "one word")))]
Shadowing = Annotated[float, Read(number(0, 30))]
Dashboard = Annotated[str | None, Read(optional(values.matching(r"([\w.-]*:)?\d{1,5}", "8787")))]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _name_unknown_keys(cls, given: Any) -> Any:
        for key in given if isinstance(given, dict) else ():
            if key not in cls.model_fields:
                raise _UnknownKeyError(str(key), checks.suggestion(key, cls.model_fields))
        return given


class _UnknownKeyError(ValueError):
    pass


class Sweep(Section):
    M: Annotated[list[int], Read(axis(whole(1, checks.MAX_SUBNETWORKS)))]
    beta: Annotated[list[float], Read(axis(number(0, checks.MAX_ANTENNAS)))]
    K: Annotated[list[int], Read(axis(whole(1, checks.MAX_USERS)))]
    precoder: Annotated[list[str], Read(axis(choice("precoder", PRECODERS)))]
    snr_db: Annotated[list[float], Read(axis(number(-100, 500)))]
    realizations: Annotated[int, Read(whole(1, MAX_REALIZATIONS))]
    fading_samples: Annotated[int, Read(whole(1, checks.MAX_SAMPLES))]


class RandomNetwork(Section):
    kind: Literal["random"]
    side_m: Annotated[float, Read(number(1, 1e7))]
    antennas: Annotated[int, Read(whole(1, checks.MAX_ANTENNAS))]
    shadowing_db: Shadowing
    wrap_around: bool


class Sites(Section):
    kind: Literal["sites"]
    stations: MaybeText
    users: MaybeText
    antennas: Annotated[int | None, Read(optional(whole(1, checks.MAX_ANTENNAS)))]
    gains: MaybeText
    gains_unit: Annotated[str | None, Read(optional(choice("unit", UNITS)))]
    gains_variable: MaybeText
    shadowing_db: Shadowing


class Solver(Section):
    iterations: Annotated[int | None, Read(optional(whole(1, MAX_ITERATIONS)))]


class Optimize(Section):
    over: Annotated[list[str], Read(lambda given: sorted(axis(choice("variable", TUNABLE))(given)))]
    objective: Annotated[str, Read(choice("objective", OBJECTIVES))]


class Contents(Section):
    per_user: bool
    gains: bool

    @model_validator(mode="after")
    def _gains_come_with_users(self) -> Self:
        if self.gains and not self.per_user:
            raise ValueError("store.gains=true needs store.per_user=true, as in experiment=dataset")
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
    address: Text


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
    directives: list[Text]
    prologue: list[Text]
    dashboard: Dashboard


Cluster = Serial | Local | Remote | Queue
_KINDS = {
    kind
    for model in (*get_args(Cluster), RandomNetwork, Sites)
    for kind in get_args(model.model_fields["kind"].annotation)
}


class Config(Section):
    experiment: Text
    seed: Annotated[int, Read(whole(0, checks.MAX_SEED))]
    output: Text
    methods: Annotated[list[str], Read(axis(choice("method", METHODS)))]
    users: Annotated[str, Read(choice("value", ("central", "all")))]
    power_w: Annotated[float, Read(number(1e-12, 1e12))]
    precision: Annotated[str, Read(choice("precision", ("auto", "double")))]
    sweep: Sweep
    network: Annotated[RandomNetwork | Sites, Field(discriminator="kind")]
    pathloss: dict[str, Any]
    solver: Solver
    optimize: Optimize
    store: Contents
    cluster: Annotated[Cluster, Field(discriminator="kind")]

    @model_validator(mode="after")
    def _within_limits(self) -> Self:
        sweep = self.sweep
        shapes = len(sweep.M) * len(sweep.beta) * len(sweep.K)
        cells = shapes * sweep.realizations * len(sweep.precoder) * len(sweep.snr_db)
        counts = {
            "combinations of sweep.M, sweep.beta and sweep.K": (shapes, MAX_SHAPES),
            "results (methods x sweep axes x sweep.realizations)": (
                cells * len(self.methods),
                MAX_CELLS,
            ),
            "samples (sweep axes x sweep.realizations x sweep.fading_samples)": (
                cells * sweep.fading_samples * (MONTE_CARLO in self.methods),
                MAX_SAMPLE_CELLS,
            ),
        }
        for what, (count, limit) in counts.items():
            if count > limit:
                raise ValueError(f"{count:,} {what} is over the limit of {limit:,}")
        if self.store.per_user and self.users != "all":
            raise ValueError("store.per_user=true needs users=all")
        return self

    def axes(self) -> dict[str, list[Any]]:
        """The requested values along the dimensions that have labels of their own."""
        named = self.sweep.model_dump(include={"precoder", "snr_db", "M", "beta", "K"})
        return {"method": self.methods, **named}

    def cells(self) -> int:
        return math.prod(map(len, self.axes().values())) * self.sweep.realizations


def validate(given: dict[str, Any]) -> Config:
    try:
        return Config.model_validate(given)
    except ValidationError as errors:
        error = errors.errors()[0]
    path = [str(part) for part in error["loc"] if part not in _KINDS]
    cause = error.get("ctx", {}).get("error")
    if isinstance(cause, _UnknownKeyError):
        key, advice = cause.args
        if not path and key in Sweep.model_fields:
            advice = f"Did you mean 'sweep.{key}'?"
        elif path in (["cluster"], ["network"]):
            advice += f" Other keys belong to other kinds than {path[0]}={given[path[0]]['kind']}."
        raise InputError(f"unknown key '{'.'.join([*path, key])}'. {advice}")
    message = str(cause) if cause else f"{error['msg'].lower()}; got {error['input']!r}"
    if error["type"] == "missing":
        message = "it is required"
    elif error["type"] in ("model_type", "model_attributes_type", "dict_type"):
        message = f"it must be a section of keys, not {error['input']!r}"
    key = ".".join(path)
    if message.startswith("it "):
        raise InputError(key + message.removeprefix("it"))
    raise InputError(f"{key}: {message}" if key else message)
