"""Measuring a sweep's memory and time, by rating a few of its cells in a child process."""

import itertools
import math
import threading
from collections.abc import Iterator
from contextlib import closing, suppress
from time import monotonic
from typing import Any, NamedTuple

import numpy as np
import psutil
from dask.utils import format_bytes

from pipeline._axes import REALIZATION, SCHEME, Level, Point, shown
from pipeline._errors import InputError, RunError
from pipeline._guard import EndedError, Guard
from pipeline._study.own_network import OwnNetworkStudy
from pipeline._study.study import Study
from pipeline._sweep.costs import Costs, ample_bytes, least_bytes
from pipeline._sweep.raters import Rater, is_compiled
from pipeline._sweep.rating import Cell, Job, Stopped
from sere._internal import single_threaded_blas

_IDLE_BYTES = 450e6  # a worker that compiles its kernels
_WAITING_WORKER_BYTES = 200e6  # beside the child that rates its cells
_MOST_UNMEASURED_BYTES = 4e9
_MARGIN = 1.3  # other drops may have larger subnetworks, or more users on a pilot
_LOOK_SECONDS = 0.002
_MOST_SECONDS = 60.0
"""For one network. Its peak until then stands for the whole."""
_ENOUGH_SECONDS, _TIMING_SECONDS = 1.5, 10.0
_GROWING_SECONDS = 5.0  # while more samples still take more memory
_FIRST_SAMPLES, _MOST_NETWORKS, _MOST_SETTINGS = 4, 100, 16
_OWN_BATCH = 64  # a function of the user's may get so many samples at once


class Peak(NamedTuple):
    bytes: float
    cell: str
    """Where it is, in the keys of a config."""
    is_a_floor: bool = False
    """Whether the cell was stopped, or not begun, so that it may need more."""

    def __str__(self) -> str:
        return f"{'over' if self.is_a_floor else 'about'} {format_bytes(int(self.bytes))}"

    def require_fit(self, worker_bytes: float | None) -> None:
        if worker_bytes and self.bytes > worker_bytes:
            raise InputError(
                f"the cell {self.cell} needs {self}, and a task may use "
                f"{format_bytes(int(worker_bytes))} of a worker's memory; give each worker more, "
                "or choose a larger M or a smaller K"
            )


def peak_for_a_run(study: Study, usual_bytes: float, most_bytes: float) -> Peak:
    """It measures only where the largest cell may not fit the `usual_bytes` of a worker."""
    ample = max(
        Peak(_IDLE_BYTES + ample_bytes(variant, variant.sizes_at(point)), _keys_of(study, point))
        for variant, point in _largest_networks(study)
    )
    if ample.bytes <= min(usual_bytes, _MOST_UNMEASURED_BYTES):
        return ample
    with closing(Trial(study, most_bytes)) as trial:
        return trial.peak()


class Trial:
    def __init__(self, study: Study, most_bytes: float) -> None:
        """`most_bytes` is what a task may use."""
        self._study, self._most_bytes = study, most_bytes
        # Others may need this machine too, as on a cluster's login node.
        self._room = min(most_bytes, 0.8 * psutil.virtual_memory().available)
        self._guard, self._peak = Guard(self._room), 0
        self._largest = 0.0, 0.0
        """The measured and the modelled seconds of the largest networks."""

    def close(self) -> None:
        self._guard.close()

    def peak(self) -> Peak:
        """Of a worker that finds its kernels compiled. Raises `InputError` past a limit of size."""
        largest = list(_largest_networks(self._study))
        for variant, point in largest:
            least = least_bytes(variant, variant.sizes_at(point))
            if least > self._most_bytes:
                return Peak(least, _keys_of(self._study, point), is_a_floor=True)
        if not is_compiled(self._study):
            with closing(Guard()) as compiler, suppress(EndedError, RunError):
                compiler.call(_prepare, self._study, seconds=None)
        return max(self._peak_at(variant, point) for variant, point in largest)

    def _peak_at(self, study: Study, point: Point) -> Peak:
        cell, goal = _keys_of(self._study, point), study.config.sweep.fading_samples
        first = _OWN_BATCH if study.sources else _FIRST_SAMPLES
        samples, is_a_floor, self._peak = min(first, goal), False, 0
        while True:
            before = self._peak
            job = _job(study, point | {REALIZATION: 0}, _distinct_settings(study), samples)
            try:
                seconds, reasons = self._rate(study, job)
            except EndedError as error:
                seconds, reasons = _MOST_SECONDS * error.timed_out, []
                is_a_floor = error.timed_out or error.is_out_of_memory
                break
            enough = _GROWING_SECONDS if self._peak > 1.03 * before else _ENOUGH_SECONDS
            if samples == goal or seconds > enough or not study.config.draws_samples:
                break
            samples = min(4 * samples, goal)
        for reason in (one for one in reasons if one.startswith("SizeError: ")):
            raise InputError(f"the cell {cell}: {reason.partition(': ')[2]}")
        self._largest = self._largest[0] + seconds, self._largest[1] + _modelled(study, job)
        waiting = _WAITING_WORKER_BYTES if study.config.cell_timeout_s else 0
        return Peak((1 if is_a_floor else _MARGIN) * self._peak + waiting, cell, is_a_floor)

    def _rate(self, study: Study, job: Job) -> tuple[float, list[str]]:
        """Its seconds, and why any cells have stopped. Raises `EndedError`."""
        realization, is_over = job.network[REALIZATION], threading.Event()
        study = study.with_setups(study.setups_in(range(realization, realization + 1)), realization)
        watcher = threading.Thread(target=self._watch, args=(is_over,))
        watcher.start()
        try:
            self._guard.call(_prepare, study, seconds=None)
            found: tuple[float, list[str]] = self._guard.call(
                _rate, study, job, seconds=_MOST_SECONDS
            )
        except RunError:  # its functions cannot leave this process, which a serial run allows
            self._peak = psutil.Process().memory_info().rss
            return _rate(study, job)
        finally:
            is_over.set()
            watcher.join()
        return found

    def _watch(self, is_over: threading.Event) -> None:
        while not is_over.wait(_LOOK_SECONDS):
            self._peak = max(self._peak, self._guard.resident_bytes())

    def pace(self) -> float:
        """Real seconds over those of `Costs`, on random networks. Call `peak` first."""
        measured, modelled = 0.0, 0.0
        pace = self._largest[0] / self._largest[1] if self._largest[1] else 1.0
        end, goal = monotonic() + _TIMING_SECONDS, self._study.config.sweep.fading_samples
        for turn, (study, network, settings) in enumerate(_random_networks(self._study)):
            if measured > _ENOUGH_SECONDS and turn >= len(self._study.variants):
                break
            job = _job(study, network, settings, goal)
            share = _ENOUGH_SECONDS / (pace * _modelled(study, job) or 1)
            job = _job(study, network, settings, min(math.ceil(share * goal), goal))
            if monotonic() + pace * _modelled(study, job) < end:
                with suppress(EndedError):
                    measured += self._rate(study, job)[0]
                    modelled += _modelled(study, job)
        return measured / modelled if modelled else pace


def _prepare(study: Study) -> None:
    import distributed  # noqa: F401  (a worker holds it too)

    Rater(study).prepare()


def _rate(study: Study, job: Job) -> tuple[float, list[str]]:
    start = monotonic()
    with single_threaded_blas():
        cells = Rater(study).rate(job).cells
    return monotonic() - start, [cell.reason for cell in cells if isinstance(cell, Stopped)]


def _job(study: Study, network: Point, settings: list[int], samples: int) -> Job:
    cells = itertools.product(study.config.methods, settings, [range(samples)])
    return Job(network, list(itertools.starmap(Cell, cells)), {})


def _modelled(study: Study, job: Job) -> float:
    costs = Costs(study, study.sizes_at(job.network))
    return float(costs.network + sum(costs.cell(one.method, len(one.samples)) for one in job.cells))


def _keys_of(study: Study, point: Point) -> str:
    axes = (a for a in study.axes if a.is_shape and (point[a.dim] or a.key not in ("M", "K")))
    return " ".join(f"sweep.{axis.key}={shown(point[axis.dim])}" for axis in axes)


def _largest_networks(study: Study) -> Iterator[tuple[Study, Point]]:
    """Those among which the largest is, each with the variant of its scheme."""

    def candidates(key: str, labels: list[Any]) -> list[Any]:
        given = [label for label in labels if label is not None] or labels
        if key in (SCHEME, "clustering"):
            return labels
        if key in ("beta", "network.antennas"):  # few antennas make a subnetwork crowded
            return sorted({min(given), max(given)})
        if key in ("K", "M", "network.station_count"):
            return [min(given) if key == "M" else max(given)]
        return given[:1]

    axes = [axis for axis in study.axes if axis.level < Level.SETTING]
    choices = [candidates(axis.key, study.labels[axis.dim]) for axis in axes]
    points = [
        dict(zip((a.dim for a in axes), one, strict=True)) for one in itertools.product(*choices)
    ]
    if isinstance(study, OwnNetworkStudy):
        points = study.largest_drops()
    return ((study.variant_at(point), point) for point in points)


def _distinct_settings(study: Study) -> list[int]:
    """Powers, noise and the like size no array, though a keyword of the user's may."""
    found: dict[tuple[Any, ...], int] = {}
    for place, setting in enumerate(study.settings):
        sizing = tuple(
            float if isinstance(label, float) and not dim.startswith("own_") else label
            for dim, label in setting.items()
        )
        if study.models[place] or sizing not in found:
            found[sizing] = place
    return list(found.values())


def _random_networks(study: Study) -> Iterator[tuple[Study, Point, list[int]]]:
    """Schemes differ most, so they take turns. Settings share work, so several are rated."""
    random, config = np.random.default_rng(0), study.config
    dims = [axis.dim for axis in study.axes if axis.level < Level.SETTING]
    networks = config.cells() // len(config.methods) // len(study.settings)
    for turn in range(min(networks, _MOST_NETWORKS)):
        network = {dim: study.labels[dim][random.integers(len(study.labels[dim]))] for dim in dims}
        network[REALIZATION] = int(random.integers(config.sweep.realizations))
        if SCHEME in network:
            network[SCHEME] = study.labels[SCHEME][turn % len(study.variants)]
        settings = random.permutation(len(study.settings))[:_MOST_SETTINGS].tolist()
        yield study.variant_at(network), network, settings
