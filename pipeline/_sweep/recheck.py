"""Before a run adds to a store: do the user's functions still give the rates that it holds?"""

import logging
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pipeline._axes import METHOD, REALIZATION, Level, Point, shown
from pipeline._config.values import metric_name
from pipeline._errors import InputError
from pipeline._store.format.layout import Region, Status, metric_at, metric_paths
from pipeline._store.reading.identity import Identity
from pipeline._store.reading.migration import blocks
from pipeline._store.reading.reader import Results
from pipeline._store.reading.usage import values_of
from pipeline._study.study import FUNCTION_KEYS, Study
from pipeline._sweep.raters import GuardedRater, Rater
from pipeline._sweep.rating import RANDOM_BY_ITSELF, Cell, Job, Stopped, are_alike
from pipeline._sweep.stored_cells import Stored
from pipeline._types import Array
from sere._internal import OwnFunction

_MOST_CELLS, _MOST_SECONDS = 4, 0.5
"""For each function. One cell is always rated, and more while they took no longer than this."""
_KEYS = (*FUNCTION_KEYS, "pathloss._target_")
_FORMERLY_INDEPENDENT = (
    "\nIf you made no edit: earlier releases took a local precoder's stations as independent, even "
    "where it couples them or draws random numbers. Such a store cannot be added to."
)
_log = logging.getLogger("pipeline")


class _Cell(NamedTuple):
    seconds: float
    point: Point
    stored: Stored
    metrics: dict[str, float]
    """Those that it has."""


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


def _warn_unchecked(name: str, why: str) -> None:
    _log.warning("Warning: an edit of %s would go unnoticed, since %s", name, why)


def _check(study: Study, results: Results, stored: Identity, cell: _Cell, rater: Rater) -> bool:
    """False if the cell's functions are random, so that further cells would show nothing."""
    axes = {dim: [label] for dim, label in cell.point.items() if dim != REALIZATION}
    config = study.config.on_axes(stored.layout.keys, axes, stored.schemes)
    metrics = {name: one for name, one in config.named_metrics.items() if name in cell.metrics}
    config = config.model_copy(update={"metrics": list(metrics.values())})
    one = replace(study, config=config).variants[0]
    before = {"rate": cell.stored.rate} | {name: cell.metrics[name] for name in metrics}
    now, (rate, samples, error) = _rate_again(one, cell, rater), cell.stored
    what = next((name for name in before if not are_alike(now[name], before[name])), None)
    # A store does not say how many subnetworks of a large network were checked.
    if what is None or (what == "rate" and not samples and abs(now[what] - rate) < 2 * error):
        return True
    values = one.values(cell.point | one.settings[0])
    algorithms = [name for name in one.own_functions_at(values) if name not in config.metrics]
    names = metrics.get(what) or " or ".join(algorithms or config.metrics)
    if not are_alike(now[what], _rate_again(replace(one), cell, rater)[what]):
        _log.warning("Warning: %s", RANDOM_BY_ITSELF.format(names))
        return False
    place = " ".join(f"{dim}={shown(label)}" for dim, label in cell.point.items())
    is_local_precoder = values["processing"] == "local" and values["precoder"] in one.functions
    raise InputError(
        f"{results.folder} holds results of another version of {names}, and is left as it is:\n"
        f"  the {what} at {place} is {before[what]:.6g} in the store, and "
        f"{'infeasible' if np.isnan(now[what]) else f'{now[what]:.6g}'} now\n"
        "Choose another output=, or undo the edit. To set an edited function beside the old one, "
        "give it another name." + (_FORMERLY_INDEPENDENT if is_local_precoder else "")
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


def _finished_cells(study: Study, results: Results, stored: Identity) -> dict[str, list[_Cell]]:
    """For each of the study's functions that has any: a few cheap ones, of different networks."""
    names = set(study.functions)
    if study.has_own_pathloss:
        names.add(study.plain["pathloss._target_"])
    is_missing = np.vectorize(lambda one: OwnFunction.is_name(one) and one not in names, [bool])
    found: dict[str, list[_Cell]] = {}
    for region, block in blocks(results):
        done = (block["status"] == Status.DONE) & np.isfinite(block["rate"])
        values = [values_of(stored.layout, stored.physics, key, region) for key in _KEYS]
        can_be_rated = done.copy()
        for labels in values[:-1]:  # the path loss is the same in all cells
            can_be_rated &= ~is_missing(labels)
        for name in names:
            uses = np.any(np.broadcast_arrays(done, *(labels == name for labels in values))[1:], 0)
            if name in study.config.metrics:
                uses = np.isfinite(block[metric_paths(metric_name(name))[0]])
            if (uses & done).any():
                cells = _cheapest(results, region, block, uses & can_be_rated)
                found[name] = _few([*found.get(name, ()), *cells])
    return found


def _cheapest(results: Results, region: Region, block: Array, chosen: Array) -> Iterator[_Cell]:
    """That of each of some realizations, which are the last axis."""
    seconds = np.where(chosen, np.nan_to_num(block["seconds"], nan=1e9), np.inf)
    by_realization = seconds.reshape(-1, seconds.shape[-1])
    for last in np.argsort(by_realization.min(axis=0))[:_MOST_CELLS]:
        index = (*np.unravel_index(by_realization[:, last].argmin(), seconds.shape[:-1]), last)
        if np.isfinite(seconds[index]):
            places = {
                dim: span.start + int(i)
                for (dim, span), i in zip(region.items(), index, strict=True)
            }
            point = {
                dim: place if dim == REALIZATION else results.layout.axes[dim][place]
                for dim, place in places.items()
            }
            held = {name: block[metric_paths(name)[0]][index] for name in results.layout.metrics}
            metrics = {name: float(value) for name, value in held.items() if np.isfinite(value)}
            yield _Cell(seconds[index], point, Stored.of(block, index), metrics)


def _few(cells: list[_Cell]) -> list[_Cell]:
    cells = sorted(cells, key=lambda cell: cell.seconds)[:_MOST_CELLS]
    affordable = np.cumsum([cell.seconds for cell in cells]) <= _MOST_SECONDS
    return cells[: max(1, int(affordable.sum()))]
