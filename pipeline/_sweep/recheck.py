"""Before a run adds to a store: do this release and the user's functions give its rates?"""

import logging
import warnings
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from pipeline._axes import METHOD, REALIZATION, Level, Point, shown
from pipeline._config.schema import with_bound_keys
from pipeline._config.settings import model_of
from pipeline._config.values import metric_name
from pipeline._errors import InputError
from pipeline._store.identity import Identity
from pipeline._store.layout import Region, Status, metric_at, metric_paths
from pipeline._store.migration import blocks
from pipeline._store.results import Results
from pipeline._store.upgrade import FIRST_RELEASE, release_of
from pipeline._store.usage import values_of
from pipeline._study.study import FUNCTION_KEYS, Study
from pipeline._sweep.raters import GuardedRater, Rater
from pipeline._sweep.rating import RANDOM_BY_ITSELF, Cell, Job, Stopped, are_alike
from pipeline._sweep.stored_cells import Stored
from pipeline._types import Array
from sere._internal import CELL_FAULTS, SEARCH, Case, OwnFunction

_MOST_CELLS, _MOST_SECONDS = 4, 0.5
"""For each function. One cell is always rated, and more while they took no longer than this."""
_MOST_SETTINGS, _UNKNOWN_SECONDS = 200, 1e9
_KEYS = (*FUNCTION_KEYS, "pathloss._target_")
_log = logging.getLogger("pipeline")


class _Cell(NamedTuple):
    seconds: float
    point: Point
    stored: Stored
    metrics: dict[str, float]
    """Those that it has."""

    @property
    def values(self) -> dict[str, float]:
        return {"rate": self.stored.rate} | self.metrics


class _CannotRateError(Exception):
    pass


def require_same_functions(study: Study, results: Results, stored: Identity) -> None:
    """`results` and `stored` have the study's axes. Raises `InputError`, and writes nothing."""
    kind = GuardedRater if study.config.cell_timeout_s else Rater
    # A copy, since a study remembers that its functions are not stale, and then goes to workers.
    with closing(kind(replace(study))) as rater:
        checked: list[Point] = []
        for name, cells in _finished_cells(study, results, stored).items():
            if not cells:
                _warn_unchecked(name, "each of its cells uses a function that this run lacks")
            for cell in (cell for cell in cells if cell.point not in checked):
                checked.append(cell.point)
                try:
                    if not _check(study, results, stored, cell, rater):
                        break
                except _CannotRateError as error:
                    _warn_unchecked(name, f"here it fails on a finished cell: {error}")
                    break


def require_same_release(study: Study, results: Results, stored: Identity) -> None:
    """Likewise for a store of another release, by a cheap cell of each method and setting."""
    if not results.has_records and results.moves(""):
        return  # xarray has shuffled its values, so the run computes them again
    kind = GuardedRater if study.config.cell_timeout_s else Rater
    release, cells = release_of(results.attrs), _cells_of_each_setting(study, results, stored)
    is_first = release == FIRST_RELEASE
    with closing(kind(replace(study))) as rater:
        for cell in chain(cells, _with_unserved_users(study, results, stored) if is_first else ()):
            one = _alone(study, stored, cell)
            cause = _changed_since_the_first_release(one, cell) if is_first else None
            with suppress(_CannotRateError):  # `require_same_functions` reports a function's fault
                now = {} if cause else _rate_again(one, cell, rater)
                if now and (what := _first_difference(cell, now)):
                    cause = _before_and_now(what, cell, now)
            if cause:
                raise InputError(
                    f"{results.folder} holds results of SERE {release} that this release does "
                    f"not give, and is left as it is:\n  {cause}\nIt can still be read. "
                    "CHANGELOG.md says which numbers have changed; choose another output="
                    + (", or undo any edit of your functions" if one.has_own_functions else "")
                )


def _changed_since_the_first_release(study: Study, cell: _Cell) -> str | None:
    """What a single cell need not show. `study` has this cell alone."""
    values = study.values(cell.point | study.settings[0])
    if study.has_own_channels and cell.stored.error > 0:
        return "the errors of your own channels were too small"
    if model_of(values, study.functions).takes_turns:
        return "the uplink's power control kept the combiners of other watts"
    if values["allocation"] == "sum_rate":
        return "sum_rate left users muted whom it pays to serve"
    if values["clustering"] == SEARCH and study.deployment and study.deployment.gains is not None:
        return "a gain matrix was searched in another way"
    return None


def _with_unserved_users(study: Study, results: Results, stored: Identity) -> Iterator[_Cell]:
    """The first release let them send in the uplink, and MMSE suppress them."""
    for region, block in blocks(results):
        link, precoder, serving = (
            values_of(stored.layout, stored.physics, key, region)
            for key in ("link", "precoder", "serving")
        )
        may_lack = np.vectorize(lambda one: one in (None, "subnetwork") or OwnFunction.is_name(one))
        chosen = _can_be_rated(study, stored, region, block) & may_lack(serving)
        chosen &= (link == "uplink") | (precoder == "mmse")
        chosen &= chosen.cumsum(list(region).index(METHOD)) == 1  # one method will do
        for index in np.argwhere(chosen):
            one = _alone(study, stored, cell := _cell_at(results, region, block, tuple(index)))
            model = model_of(one.values(cell.point | one.settings[0]), one.functions)
            with suppress(*CELL_FAULTS), warnings.catch_warnings(action="ignore"):
                if Case.of(one.network(cell.point), model).request.system.serving.any(1).all():
                    continue
            yield cell


def _first_difference(cell: _Cell, now: dict[str, float]) -> str | None:
    """The rate or the metric that is not as the store has it."""
    rate, samples, error = cell.stored
    # A store does not say how many subnetworks of a large network were checked.
    if not samples and abs(now["rate"] - rate) < 2 * error and not are_alike(now["rate"], rate):
        return None
    return next((name for name in now if not are_alike(now[name], cell.values[name])), None)


def _before_and_now(what: str, cell: _Cell, now: dict[str, float]) -> str:
    place = " ".join(f"{dim}={shown(label)}" for dim, label in cell.point.items())
    today = "infeasible" if np.isnan(now[what]) else f"{now[what]:.6g}"
    return f"the {what} at {place} is {cell.values[what]:.6g} in the store, and {today} now"


def _warn_unchecked(name: str, why: str) -> None:
    _log.warning("Warning: an edit of %s would go unnoticed, since %s", name, why)


def _alone(study: Study, stored: Identity, cell: _Cell) -> Study:
    """With only that cell and its metrics, and the optimiser's and the search's stored keys."""
    axes = {dim: [label] for dim, label in cell.point.items() if dim != REALIZATION}
    config = study.config.on_axes(stored.layout.keys, axes, stored.schemes)
    metrics = [one for name, one in config.named_metrics.items() if name in cell.metrics]
    changes: dict[str, Any] = {"metrics": metrics}
    for section, keys in with_bound_keys({}, stored.physics).items():
        changes[section] = getattr(config, section).model_copy(update=keys)
    return replace(study, config=config.model_copy(update=changes)).variants[0]


def _check(study: Study, results: Results, stored: Identity, cell: _Cell, rater: Rater) -> bool:
    """False if the cell's functions are random, so that further cells would show nothing."""
    one = _alone(study, stored, cell)
    config, metrics = one.config, one.config.named_metrics
    now = _rate_again(one, cell, rater)
    if (what := _first_difference(cell, now)) is None:
        return True
    values = one.values(cell.point | one.settings[0])
    algorithms = [name for name in one.own_functions_at(values) if name not in config.metrics]
    names = metrics.get(what) or " or ".join(algorithms or config.metrics)
    if not are_alike(now[what], _rate_again(replace(one), cell, rater)[what]):
        _log.warning("Warning: %s", RANDOM_BY_ITSELF.format(names))
        return False
    raise InputError(
        f"{results.folder} holds results of another version of {names}, and is left as it is:\n"
        f"  {_before_and_now(what, cell, now)}\n"
        "Choose another output=, or undo the edit. To set an edited function beside the old one, "
        "give it another name."
    )


def _rate_again(study: Study, cell: _Cell, rater: Rater) -> dict[str, float]:
    """Its rate, NaN if it is now infeasible, and its metrics. `study` has this cell alone."""
    dims = {axis.dim for axis in study.axes if axis.level < Level.SETTING} | {REALIZATION}
    network = {dim: cell.point[dim] for dim in dims}
    job = Job(network, [Cell(cell.point[METHOD], 0, range(cell.stored.samples), cell.stored)], {})
    rater.use(study)
    (got,) = rater.rate(job).cells
    if isinstance(got, Stopped) and got.status == Status.FAILED:
        raise _CannotRateError(got.reason)
    if isinstance(got, Stopped):
        return {"rate": np.nan}
    return {"rate": got.mean_rate} | {metric_at(path): one for path, one in got.metrics.items()}


def _names_of_functions(study: Study) -> set[str]:
    return {*study.functions, *([study.plain["pathloss._target_"]] * study.has_own_pathloss)}


def _can_be_rated(study: Study, stored: Identity, region: Region, block: Array) -> Array:
    """The finished cells whose functions this run has. The path loss is the same in all cells."""
    names = _names_of_functions(study)
    is_missing = np.vectorize(lambda one: OwnFunction.is_name(one) and one not in names, [bool])
    found = (block["status"] == Status.DONE) & np.isfinite(block["rate"])
    for key in FUNCTION_KEYS:
        found &= ~is_missing(values_of(stored.layout, stored.physics, key, region))
    return np.asarray(found)


def _cells_of_each_setting(study: Study, results: Results, stored: Identity) -> list[_Cell]:
    """The cheapest over the networks' sizes and realizations; in a huge grid, of some settings."""
    sizes, found = {"M", "beta", "K", REALIZATION}, dict[tuple[Any, ...], _Cell]()
    for region, block in blocks(results):
        can_be_rated = _can_be_rated(study, stored, region, block)
        inner = tuple(place for place, dim in enumerate(region) if dim in sizes)
        settings = np.argwhere(can_be_rated.any(axis=inner, keepdims=True))
        for setting in settings[:: max(len(settings) // _MOST_SETTINGS, 1)]:
            index = tuple(
                slice(None) if dim in sizes else i for dim, i in zip(region, setting, strict=True)
            )
            chosen = np.zeros(can_be_rated.shape, bool)
            chosen[index] = can_be_rated[index]
            cell = next(_cheapest(results, region, block, chosen))
            labels = tuple(label for dim, label in cell.point.items() if dim not in sizes)
            found[labels] = min(cell, found.get(labels, cell), key=lambda one: one.seconds)
    return list(found.values())[:: max(len(found) // _MOST_SETTINGS, 1)]


def _finished_cells(study: Study, results: Results, stored: Identity) -> dict[str, list[_Cell]]:
    """For each of the study's functions that has any: a few cheap ones, of different networks."""
    found: dict[str, list[_Cell]] = {}
    for region, block in blocks(results):
        done = (block["status"] == Status.DONE) & np.isfinite(block["rate"])
        values = [values_of(stored.layout, stored.physics, key, region) for key in _KEYS]
        can_be_rated = _can_be_rated(study, stored, region, block)
        for name in _names_of_functions(study):
            uses = np.any(np.broadcast_arrays(done, *(labels == name for labels in values))[1:], 0)
            if name in study.config.metrics:
                uses = np.isfinite(block[metric_paths(metric_name(name))[0]])
            if (uses & done).any():
                cells = _cheapest(results, region, block, uses & can_be_rated)
                found[name] = _few([*found.get(name, ()), *cells])
    return found


def _cheapest(results: Results, region: Region, block: Array, chosen: Array) -> Iterator[_Cell]:
    """That of each of some realizations, which are the last axis."""
    seconds = np.where(chosen, np.nan_to_num(block["seconds"], nan=_UNKNOWN_SECONDS), np.inf)
    by_realization = seconds.reshape(-1, seconds.shape[-1])
    for last in np.argsort(by_realization.min(axis=0))[:_MOST_CELLS]:
        index = (*np.unravel_index(by_realization[:, last].argmin(), seconds.shape[:-1]), last)
        if np.isfinite(seconds[index]):
            yield _cell_at(results, region, block, index)


def _cell_at(results: Results, region: Region, block: Array, index: tuple[Any, ...]) -> _Cell:
    places = {
        dim: span.start + int(i) for (dim, span), i in zip(region.items(), index, strict=True)
    }
    point = {
        dim: place if dim == REALIZATION else results.layout.axes[dim][place]
        for dim, place in places.items()
    }
    held = {name: block[metric_paths(name)[0]][index] for name in results.layout.metrics}
    metrics = {name: float(value) for name, value in held.items() if np.isfinite(value)}
    seconds = float(np.nan_to_num(block["seconds"][index], nan=_UNKNOWN_SECONDS))
    return _Cell(seconds, point, Stored.of(block, index), metrics)


def _few(cells: list[_Cell]) -> list[_Cell]:
    cells = sorted(cells, key=lambda cell: cell.seconds)[:_MOST_CELLS]
    affordable = np.cumsum([cell.seconds for cell in cells]) <= _MOST_SECONDS
    return cells[: max(1, int(affordable.sum()))]
