"""The cells of one network, each of which may fail alone."""

from contextlib import ExitStack
from dataclasses import replace
from typing import NamedTuple

import numpy as np

import sere
from pipeline._axes import Point
from pipeline._config.interpolation import concealed
from pipeline._config.settings import model_of, model_on
from pipeline._sources import reading
from pipeline._store.layout import (
    FINGERPRINT,
    GAINS_ALONE,
    TOLERANCE,
    Status,
    metric_at,
    metric_paths,
)
from pipeline._store.moments import rows_of
from pipeline._study.study import Study
from pipeline._sweep.blocks import SENT_ARRAYS, USER_ARRAYS, Opened
from pipeline._sweep.revisits import Stored
from pipeline._types import Array
from sere._internal import (
    CELL_FAULTS,
    METHODS,
    SOURCES,
    Bar,
    Case,
    CombinationError,
    OwnFunction,
    Rates,
    Rating,
    SolutionCache,
    features_of_channel,
    fingerprint_of,
    metric_of,
)

Setting = int
"""A place in `Study.settings`."""

_NOT_FINITE = "the rate is not finite"
_OTHER_NETWORK = (
    "your functions now make another network than the store has for this realization; draw random "
    "numbers from `seed` alone, and undo any edit"
)
RANDOM_BY_ITSELF = (
    "{} gives other results each time, so its cells cannot be reproduced, nor an edit of it "
    "noticed; draw random numbers from its `rng` alone, and keep no state between calls"
)


def are_alike(rate: float, other: float) -> bool:
    """Whether they differ by no more than two processors' would."""
    return bool(np.isclose(rate, other, TOLERANCE, 1e-12, equal_nan=True))


def is_same_network(fingerprint: float, other: float) -> bool:
    return abs(fingerprint - other) <= TOLERANCE


class Cell(NamedTuple):
    method: str
    setting: Setting
    samples: range
    """Those to draw. Settings that lack the same ones can share a draw."""
    stored: Stored | None = None
    """If it is finished already, and is to be rated as it was then."""


class Job(NamedTuple):
    """Work on one network, which is named by its coordinates."""

    network: Point
    cells: list[Cell]
    earlier: dict[Setting, dict[str, Array]]
    """A dataset's running means over the samples before those of the cells."""
    fingerprint: float = np.nan
    """That which the network must have, if the store has one."""

    def alone(self, cell: Cell) -> "Job":
        return self._replace(cells=[cell])

    def stopped(self, status: Status, reason: str) -> "Ratings":
        return Ratings({}, [Stopped(cell, status, reason) for cell in self.cells])


class Stopped(NamedTuple):
    cell: Cell
    status: Status
    reason: str


class Rated(NamedTuple):
    cell: Cell
    seconds: float
    values: dict[str, float]
    """Single values, by variable; none where the driver takes the mean of the samples."""
    rows: dict[str, Array]
    """Per-user and per-subnetwork values, by their path in the store."""
    sample_rate: Array | None = None

    @property
    def mean_rate(self) -> float:
        return float(self.values["rate"] if self.sample_rate is None else self.sample_rate.mean())

    @property
    def metrics(self) -> dict[str, float]:
        return {path: value for path, value in self.values.items() if metric_at(path)}

    def is_like(self, other: "Rated") -> bool:
        alike = (are_alike(value, other.values[path]) for path, value in self.metrics.items())
        return are_alike(self.mean_rate, other.mean_rate) and all(alike)


class Ratings(NamedTuple):
    rows: dict[str, Array]
    """The network's own values, by their path in the store."""
    cells: list[Rated | Stopped]
    opened: Opened = ()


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


@Bar.none_inside()
def rate(study: Study, job: Job) -> Ratings:
    with ExitStack() as stack:
        opened = stack.enter_context(reading()) if study.sources else {}
        rows, cells, _ = _rate(study, job)
    for place, cell in enumerate(cells):
        if isinstance(cell, Stopped):  # the store keeps its reason
            cells[place] = cell._replace(reason=concealed(study.config, cell.reason))
    return Ratings(rows, cells, tuple((path, one, job.network) for path, one in opened.items()))


def _rate(study: Study, job: Job) -> Ratings:
    store, study = study.config.store, study.on_network(job.network)
    try:
        net = study.network(job.network)
        rows = _network_rows(study, net) if store.per_user else {}
        if study.makes_own_networks:
            rows[FINGERPRINT] = np.array(fingerprint_of(net))
    except CELL_FAULTS as error:
        return job.stopped(*_why(error))
    is_known = np.isfinite(job.fingerprint)
    if is_known and not is_same_network(job.fingerprint, rows[FINGERPRINT].item()):
        return job.stopped(Status.FAILED, _OTHER_NETWORK)
    by_setting: dict[Setting, list[Cell]] = {}
    for cell in job.cells:
        by_setting.setdefault(cell.setting, []).append(cell)
    solutions = SolutionCache() if len(by_setting) > 1 or store.moments else None
    found: list[Rated | Stopped] = []
    waiting: dict[Cell, Case] = {}
    for cells in by_setting.values():
        try:
            case = _case(study, job, net, cells, solutions)
        except CELL_FAULTS as error:  # then it is so for every method
            found += [Stopped(cell, *_why(error)) for cell in cells]
            continue
        if case.shares_draws and not (study.keeps_powers or store.moments):
            waiting |= dict.fromkeys(cells, case)
        else:
            found += _rate_cases(study, job, dict.fromkeys(cells, case))
        del case  # before the next one is made
    return Ratings(rows, found + _rate_cases(study, job, waiting))


def _case(
    study: Study, job: Job, net: sere.Network, cells: list[Cell], solutions: SolutionCache | None
) -> Case:
    """Of these cells' one setting."""
    values = study.setting_values[setting := cells[0].setting]
    case = Case.of(
        net,
        model_on(net, values, study.models[setting] or model_of(values, study.functions)),
        central=values["users"] == "central",
        iterations=values["solver.iterations"],
        tolerance=study.config.tolerance,
        solutions=solutions,
        wants_moments=study.config.store.moments,
    )
    if rows := job.earlier.get(setting):
        means, sent = np.stack([rows[path][: net.K] for path in USER_ARRAYS]), None
        if SENT_ARRAYS[0] in rows:
            users, stations = (rows[path] for path in SENT_ARRAYS)
            sent = np.concatenate([users[: net.K], stations[: len(net.antennas)]])
        drawn = max(cell.samples.start for cell in cells)
        case.resume(drawn, means, rows["users/stderr"][: net.K].copy(), sent)
    return case


def _rate_cases(study: Study, job: Job, cases: dict[Cell, Case]) -> list[Rated | Stopped]:
    together: dict[tuple[str, range], list[Cell]] = {}
    for cell in cases:
        together.setdefault((cell.method, cell.samples), []).append(cell)
    found: list[Rated | Stopped] = []
    for (name, samples), cells in together.items():
        seed = study.seed(study.values(job.network)) if METHODS[name].takes_a_seed else 0
        ratings = METHODS[name].rate([_as_stored(one, cases[one]) for one in cells], samples, seed)
        for cell, got in zip(cells, ratings, strict=True):
            try:
                if isinstance(got, BaseException):
                    raise got
                found.append(_rated(study, cell, cases[cell], got))
            except CELL_FAULTS as error:
                found.append(Stopped(cell, *_why(error)))
    return found


def _as_stored(cell: Cell, case: Case) -> Case:
    return replace(case, tolerance=cell.stored.tolerance) if cell.stored else case


def _rated(study: Study, cell: Cell, case: Case, rating: Rating) -> Rated | Stopped:
    got, sample_rate = rating.result, None
    with np.errstate(all="ignore"):
        values = {"rate": got.rate.mean(), "doubt": rating.doubt}
    if not ((is_finite := np.isfinite(values["rate"])) or METHODS[cell.method].may_break_down):
        return Stopped(cell, Status.FAILED, _NOT_FINITE)
    if isinstance(got, sere.Simulation) and study.runs_whole(cell.setting):
        values |= {"stderr": got.mean_stderr, "bias": got.bias.mean()}
    elif isinstance(got, sere.Simulation):
        values, sample_rate = {}, got.sample_rate
    elif isinstance(got, sere.MeasuredRates):
        values |= {
            "error": got.error,
            "largest_user_error": got.user_error.max(),
            "auto_lean": rating.lean,
            "auto_samples": got.samples if got.checked_subnetworks is None else 0,
            "auto_source": SOURCES.index(got.source),
        }
    rows = _cell_rows(study, case, got) | (rows_of(rating.moments) if rating.moments else {})
    for name, function in study.metrics[cell.setting].items() if is_finite else ():
        of_cell, of_users = metric_paths(name)
        found = metric_of(function, case, got)
        values[of_cell] = found.mean()
        rows |= {of_users: found} if found.ndim and study.config.store.per_user else {}
    return Rated(cell, rating.seconds, values, rows, sample_rate)


def _cell_rows(study: Study, case: Case, got: Rates) -> dict[str, Array]:
    if not study.config.store.per_user:
        return {}
    rows = {"subnetworks/alpha": got.alpha, "subnetworks/power_w": case.request.power_w}
    rows |= {path: getattr(got, path.removeprefix("users/")) for path in USER_ARRAYS}
    rows["users/rough_tail"] = np.full(len(got.rate), getattr(got, "rough_tail", False))
    if isinstance(got, sere.Simulation):
        rows |= {"users/stderr": got.stderr, "users/bias": got.bias}
    if isinstance(got, sere.MeasuredRates):
        rows["users/error"] = got.user_error
    if study.keeps_powers:
        rows |= dict(zip(SENT_ARRAYS, (got.user_power_w, got.station_power_w), strict=True))
        rows |= {"users/pilot": got.pilot, "links/served": got.serving}
    return rows


def _network_rows(study: Study, net: sere.Network) -> dict[str, Array]:
    rows: dict[str, Array] = {
        "users/label": net.user_subnetwork,
        "stations/label": net.station_subnetwork,
        "stations/antennas": net.antennas,
    }
    for group, points in (("users", net.users_m), ("stations", net.stations_m)):
        if points is not None and study.has_positions:
            rows[f"{group}/x_m"], rows[f"{group}/y_m"] = points.T
    if study.has_own_network:
        rows[GAINS_ALONE] = np.full(len(net.antennas), not features_of_channel(net))
    if study.config.store.gains:
        rows["gains/gain"] = net.gains()
    return rows
