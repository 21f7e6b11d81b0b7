"""How much memory a study's largest cell takes, by a real network of its setting."""

import itertools
import math
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from typing import Any, NamedTuple

from dask.utils import format_bytes

from pipeline._axes import REALIZATION, SCHEME, Level, Point, shown
from pipeline._errors import InputError, RunError
from pipeline._guard import EndedError, Guard
from pipeline._study.own_network import OwnNetworkStudy
from pipeline._study.study import Study
from pipeline._sweep.costs import result_bytes, work_of
from sere._internal import CELL_FAULTS, SEARCH, Model, OwnFunction, preflight

# A worker that has to compile the kernels: the paper's, the general model's, or correlation's too.
_BASE_BYTES = 450e6, 600e6, 730e6
_WAITING_WORKER_BYTES = 200e6  # beside the child that rates its cells
_SMALL_BYTES = 30e6  # under this, a bound will do, and no network is made
_MODEST_BYTES = 200e6  # under this, so will the usual size of K-means' subnetworks
_OTHER_DROPS = 1.2  # they may have larger subnetworks, or more users on a pilot
_COPIES_OF_RESULTS, _COPIES_OF_INPUTS = 6, 4
_MOST_TRIED = 3


class Peak(NamedTuple):
    bytes: float
    cell: str
    """Where it is, in the keys of a config."""

    def require_fit(self, worker_bytes: float | None) -> None:
        if worker_bytes and self.bytes > worker_bytes:
            raise InputError(
                f"the cell {self.cell} needs about {format_bytes(int(self.bytes))}, and a task may "
                f"use {format_bytes(int(worker_bytes))} of a worker's memory; give each worker "
                "more, or choose a larger M or a smaller K"
            )


def peak_of(study: Study) -> Peak:
    """Raises `InputError` if a cell would pass one of the library's limits of size."""
    is_correlated = any(
        one.has_matrices and (max(one.most_antennas()) > 1 or "fading" in one.channels[-1])
        for one in study.variants
    )
    base = _BASE_BYTES[study.is_general + is_correlated] + _COPIES_OF_INPUTS * _input_bytes(study)
    if study.config.cell_timeout_s:
        base += _WAITING_WORKER_BYTES
    peaks = []
    with closing(Guard()) as guard:
        for point in _corners(study):
            shape = (
                a for a in study.axes if a.is_shape and (point[a.dim] or a.key not in ("M", "K"))
            )
            cell = " ".join(f"sweep.{axis.key}={shown(point[axis.dim])}" for axis in shape)
            try:
                peaks.append(Peak(base + _cell_bytes(study.variant_at(point), point, guard), cell))
            except preflight.SizeError as error:
                raise InputError(f"the cell {cell}: {error}") from None
    return max(peaks)


def _input_bytes(study: Study) -> int:
    sites = study.deployment
    arrays = (sites.gains, sites.correlation) if sites else ()
    held = 0
    if sites and sites.channels:  # a function gives a few dozen samples at a time
        held = 16 * (sites.channels.samples or 64) * math.prod(sites.channels.shape)
    return sum(array.nbytes for array in arrays if array is not None) + held + study.setup_bytes


def _corners(study: Study) -> Iterator[Point]:
    """The networks among which the largest is."""
    if isinstance(study, OwnNetworkStudy):
        yield from study.largest_drops()
        return

    def candidates(key: str, labels: list[Any]) -> list[Any]:
        given = [label for label in labels if label is not None] or labels
        if key in (SCHEME, "clustering", "network.layout"):
            return labels
        if key in ("M", "beta", "network.antennas"):  # few antennas make a subnetwork crowded
            return sorted({min(given), max(given)})
        return [max(given)] if key in ("K", "network.station_count") else given[:1]

    axes = [axis for axis in study.axes if axis.level < Level.SETTING]
    for labels in itertools.product(*(candidates(a.key, study.labels[a.dim]) for a in axes)):
        yield {axis.dim: label for axis, label in zip(axes, labels, strict=True)}


def _distinct_models(study: Study) -> list[Model]:
    """Powers, noise and the like size no array, though a keyword of the user's may."""
    found: dict[tuple[Any, ...], Model | None] = {}
    for setting, model in zip(study.settings, study.models, strict=True):
        sizing = tuple(
            float if isinstance(label, float) and not dim.startswith("own_") else label
            for dim, label in setting.items()
        )
        found[sizing] = model or found.get(sizing)
    return [model for model in found.values() if model]


def _cell_bytes(study: Study, point: Point, guard: Guard) -> float:
    values, is_uniform = study.sizes_at(point), not (study.deployment or study.has_own_network)
    most_antennas = values["most_antennas" if study.has_own_network else "network.antennas"]
    if study.deployment:
        most_antennas = max(study.most_antennas())
    shares_shadowing = values["network.shadowing_distance_m"] is not None
    work = work_of(study, values)._replace(
        models=_distinct_models(study.on_network(point)),
        correlated_antennas=int(most_antennas) if study.has_matrices else 1,
        is_spectral=values["clustering"] == "spectral" and values["M"] > 1,
        searches=values["clustering"] == SEARCH and values["M"] > 1,
        shares_shadowing=shares_shadowing,
        shares_shadowing_of_stations=shares_shadowing and study.has_two_shadowing_terms,
    )
    size = preflight.peak.at_most(work)
    is_even = is_uniform and (values["clustering"] == "kmeans" or values["M"] == 1)
    enough = _SMALL_BYTES
    if size > enough and is_even and not any(map(work.is_general, work.models)):
        size, enough = preflight.peak.on_uniform_drop(work), _MODEST_BYTES
    if size > enough:
        size = _OTHER_DROPS * _on_a_real_network(study, point, work, guard)
    return float(size + _COPIES_OF_RESULTS * result_bytes(study, values))


def _on_a_real_network(study: Study, point: Point, work: preflight.Work, guard: Guard) -> float:
    """Where the user's functions fail on every network that is tried, so will the cells."""
    rules = (
        rule for one in work.models for rule in (one.serving, one.pilots and one.pilots.assignment)
    )
    has_own_rule = any(isinstance(rule, OwnFunction) for rule in rules)
    is_own = (
        has_own_rule or study.has_own_pathloss or study.own_clusterings or study.has_own_network
    )
    limit = study.config.cell_timeout_s

    def measure(realization: int) -> Any:
        arguments = study, point | {REALIZATION: realization}, work
        if is_own:  # they may crash or hang
            try:
                return guard.call(_measure, *arguments, seconds=limit and limit * len(work.models))
            except EndedError:
                return None
            except RunError:  # they cannot leave this process, which a serial run allows
                pass
        return _measure(*arguments)

    for found in map(measure, range(min(study.config.sweep.realizations, _MOST_TRIED))):
        if isinstance(found, preflight.SizeError):
            raise found
        if found is not None:
            return float(found)
    return preflight.peak.on_uniform_drop(work)


def _measure(
    study: Study, point: Point, work: preflight.Work
) -> float | preflight.SizeError | None:
    try:
        # Shared shadowing takes long to make, and the same share of stations serves without it.
        net = replace(study).network(point | {"network.shadowing_distance_m": None})
        return preflight.peak.on_network(work, net)
    except preflight.SizeError as error:
        return error
    except CELL_FAULTS:
        return None
