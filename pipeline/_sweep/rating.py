"""The cells of one network, each of which may fail alone."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import sere
from pipeline._axes import Point
from pipeline._config.schema import MONTE_CARLO
from pipeline._config.settings import model_of, model_on
from pipeline._store.format.layout import Status
from pipeline._store.format.moments import rows_of
from pipeline._study.study import Study
from pipeline._sweep.blocks import SENT_ARRAYS, USER_ARRAYS
from pipeline._types import Array
from sere._internal import (
    CELL_FAULTS,
    ESTIMATORS,
    Case,
    CombinationError,
    OwnFunction,
    SolutionCache,
)

Setting = int
"""A place in `Study.settings`."""

_NOT_FINITE = "the rate is not finite"
_BETWEEN_PROCESSORS = 1e-4
RANDOM_BY_ITSELF = (
    "{} gives other results each time, so its cells cannot be reproduced, nor an edit of it "
    "noticed; draw random numbers from its `rng` alone, and keep no state between calls"
)


def are_alike(rate: float, other: float) -> bool:
    """Whether they differ by no more than two processors' would."""
    return bool(np.isclose(rate, other, _BETWEEN_PROCESSORS, 1e-12, equal_nan=True))


class Job(NamedTuple):
    """Work on one network, which is named by its coordinates."""

    network: Point
    estimates: list[tuple[str, Setting]]
    simulations: dict[range, list[Setting]]
    """Settings that lack the same samples, and so can share one fading draw."""
    earlier: dict[Setting, dict[str, Array]]
    """A dataset's running means over the samples before those."""

    def cells(self) -> Iterator[tuple[str, Setting]]:
        yield from self.estimates
        yield from (
            (MONTE_CARLO, one) for settings in self.simulations.values() for one in settings
        )

    def by_setting(self) -> dict[Setting, "Job"]:
        parts = {one: self._replace(estimates=[], simulations={}) for _, one in self.cells()}
        for method, setting in self.estimates:
            parts[setting].estimates.append((method, setting))
        for samples, settings in self.simulations.items():
            for setting in settings:
                parts[setting].simulations[samples] = [setting]
        return parts


class Stopped(NamedTuple):
    method: str
    setting: Setting
    status: Status
    reason: str


class Rated(NamedTuple):
    method: str
    setting: Setting
    seconds: float
    values: dict[str, float]
    """Single values, by variable; none where the driver takes the mean of the samples."""
    rows: dict[str, Array]
    """Per-user and per-subnetwork values, by their path in the store."""
    samples: tuple[range, Array] | None = None

    @property
    def mean_rate(self) -> float:
        return float(self.samples[1].mean() if self.samples else self.values["rate"])


class Ratings(NamedTuple):
    rows: dict[str, Array]
    """The network's own values, by their path in the store."""
    cells: list[Rated | Stopped]


def _why(error: BaseException) -> tuple[Status, str]:
    what = "sys.exit was called" if isinstance(error, SystemExit) else type(error).__name__
    text = f"{what}: {error}"[:300].removesuffix(": ")
    if blame := OwnFunction.blame(error):
        return Status.FAILED, f"{text}. {blame[:300]}"
    if isinstance(error, sere.InfeasibleError):
        return Status.INFEASIBLE, "zero-forcing cannot separate the users of a subnetwork"
    if isinstance(error, CombinationError):
        return Status.INFEASIBLE, str(error)
    return Status.FAILED, text


def rate(study: Study, job: Job) -> Ratings:
    store = study.config.store
    try:
        net = study.network(job.network)
        rows = _network_rows(net, store.gains) if store.per_user else {}
    except CELL_FAULTS as error:
        return Ratings({}, [Stopped(*cell, *_why(error)) for cell in job.cells()])

    cells: list[Rated | Stopped] = []
    cases, solutions = {}, SolutionCache()
    for setting, part in job.by_setting().items():
        values = study.setting_values[setting]
        try:
            model = model_on(
                net, values, study.models[setting] or model_of(values, study.functions)
            )
            cases[setting] = Case(net, model, values["users"] == "central", solutions)
        except CELL_FAULTS as error:  # then it is so for every method
            cells += [Stopped(*cell, *_why(error)) for cell in part.cells()]
            continue
        # Only the paper's settings share their draws. The others are large, so none is kept.
        if not cases[setting].is_the_papers or study.keeps_powers or store.moments:
            cells += _rate_cases(study, part, net, {setting: cases.pop(setting)})
    if cases:
        cells += _rate_cases(study, job, net, cases)
    return Ratings(rows, cells)


def _rate_cases(
    study: Study, job: Job, net: sere.Network, cases: dict[Setting, Case]
) -> list[Rated | Stopped]:
    cells = [
        _estimate(study, method, one, cases[one]) for method, one in job.estimates if one in cases
    ]
    for samples, settings in job.simulations.items():
        feasible = {setting: cases[setting] for setting in settings if setting in cases}
        for setting in feasible.keys() & job.earlier.keys():
            _resume(cases[setting], net, samples.start, job.earlier[setting])
        seed = study.seed(study.values(job.network))
        found = Case.simulate(list(feasible.values()), samples, seed)
        for (setting, case), got in zip(feasible.items(), found, strict=True):
            cells.append(_simulation(study, setting, case, samples, got))
    if study.config.store.moments:
        seed = study.seed(study.values(job.network))
        cells = [_with_moments(study, one, cases, seed) for one in cells]
    return cells


def _with_moments(
    study: Study, got: Rated | Stopped, cases: dict[Setting, Case], seed: int
) -> Rated | Stopped:
    if isinstance(got, Stopped):
        return got
    try:
        moments = cases[got.setting].moments(got.method, study.config.sweep.fading_samples, seed)
    except CELL_FAULTS as error:
        return Stopped(got.method, got.setting, *_why(error))
    return got._replace(rows=got.rows | rows_of(moments))


def _resume(case: Case, net: sere.Network, samples: int, rows: dict[str, Array]) -> None:
    means, sent = np.stack([rows[path][: net.K] for path in USER_ARRAYS]), None
    if SENT_ARRAYS[0] in rows:
        users, stations = (rows[path] for path in SENT_ARRAYS)
        sent = np.concatenate([users[: net.K], stations[: len(net.antennas)]])
    case.resume(samples, means, rows["users/stderr"][: net.K].copy(), sent)


def _estimate(study: Study, method: str, setting: Setting, case: Case) -> Rated | Stopped:
    try:
        got, seconds, doubt = case.estimate(
            method, study.setting_values[setting]["solver.iterations"]
        )
        rows = _cell_rows(study, case, got)
    except CELL_FAULTS as error:
        return Stopped(method, setting, *_why(error))
    with np.errstate(all="ignore"):
        mean = got.rate.mean()
    if not (np.isfinite(mean) or ESTIMATORS[method].may_break_down):
        return Stopped(method, setting, Status.FAILED, _NOT_FINITE)
    return Rated(method, setting, seconds, {"rate": mean, "doubt": doubt}, rows)


def _simulation(
    study: Study, setting: Setting, case: Case, samples: range, found: Any
) -> Rated | Stopped:
    if isinstance(found, BaseException):
        return Stopped(MONTE_CARLO, setting, *_why(found))
    (got, seconds, doubt), at_once = found, study.runs_whole(setting)
    if not np.isfinite(got.rate if at_once else got.sample_rate).all():
        return Stopped(MONTE_CARLO, setting, Status.FAILED, _NOT_FINITE)
    rows = _cell_rows(study, case, got)
    if at_once:
        values = {"rate": got.rate.mean(), "stderr": got.mean_stderr}
        values |= {"bias": got.bias.mean(), "doubt": doubt}
        return Rated(MONTE_CARLO, setting, seconds, values, rows)
    return Rated(MONTE_CARLO, setting, seconds, {}, rows, (samples, got.sample_rate))


def _cell_rows(study: Study, case: Case, got: sere.Estimate | sere.Simulation) -> dict[str, Array]:
    if not study.config.store.per_user:
        return {}
    rows = {"subnetworks/alpha": got.alpha, "subnetworks/power_w": case.power_w}
    rows |= {path: getattr(got, path.removeprefix("users/")) for path in USER_ARRAYS}
    rows["users/rough_tail"] = np.full(len(got.rate), getattr(got, "rough_tail", False))
    if isinstance(got, sere.Simulation):
        rows["users/stderr"] = got.stderr
        rows |= {"users/bias": got.bias} if study.keeps_powers else {}
    if study.keeps_powers:
        rows |= dict(zip(SENT_ARRAYS, (got.user_power_w, got.station_power_w), strict=True))
        rows |= {"users/pilot": got.pilot, "links/served": got.serving}
    return rows


def _network_rows(net: sere.Network, with_gains: bool) -> dict[str, Array]:
    rows: dict[str, Array] = {
        "users/label": net.user_subnetwork,
        "stations/label": net.station_subnetwork,
        "stations/antennas": net.antennas,
    }
    for group, points in (("users", net.users_m), ("stations", net.stations_m)):
        if points is not None:
            rows[f"{group}/x_m"], rows[f"{group}/y_m"] = points.T
    if with_gains:
        rows["gains/gain"] = net.gains()
    return rows
