"""How much of a study is left, and whether its cells fit a worker; without listing cells."""

from typing import NamedTuple

import numpy as np
from dask.utils import format_bytes

from pipeline._config.schema import MONTE_CARLO, OPTIMIZED
from pipeline._errors import InputError
from pipeline._store.layout import CELL, Status
from pipeline._store.reader import DamagedChunkError, Results
from pipeline._study import Study
from pipeline._sweep.costs import grid_costs
from sere._internal import Array


class Backlog(NamedTuple):
    cells: int
    seconds: float


def backlog(study: Study, results: Results | None) -> Backlog:
    config, sweep, costs = study.config, study.config.sweep, grid_costs(study)
    settings = len(sweep.precoder) * len(sweep.snr_db)
    shape = (len(config.methods), len(sweep.M), len(sweep.beta), len(sweep.K))
    cells = np.full(shape, settings * sweep.realizations, dtype=float)
    samples = cells[0] * sweep.fading_samples
    if results is not None:
        _subtract_finished(study, results, cells, samples)
    networks = np.minimum(cells.max(axis=0), sweep.realizations)
    seconds = networks * (
        costs.network + costs.optimize * len(sweep.snr_db) * (OPTIMIZED in sweep.precoder)
    )
    for method, left in zip(config.methods, cells, strict=True):
        seconds = seconds + left * costs.cell(method, samples / np.maximum(left, 1), settings)
    return Backlog(int(cells.sum()), float(seconds.sum()))


def _subtract_finished(study: Study, results: Results, cells: Array, samples: Array) -> None:
    goal, wanted = study.config.sweep.fading_samples, study.config.axes()
    places = {}  # for each stored label, its place in the request, or -1
    for dim, labels in wanted.items():
        position = {label: index for index, label in enumerate(labels)}
        places[dim] = np.array([position.get(label, -1) for label in results.layout.axes[dim]])
    count = results.layout.size("realization")
    places["realization"] = np.where(np.arange(count) < study.config.sweep.realizations, 0, -1)
    for chunk in results.chunks_present("status"):
        region = results.region("status", chunk)
        here = [places[dim][part] for dim, part in zip(CELL, region, strict=True)]
        if not all((part >= 0).any() for part in here):
            continue
        asked = np.ix_(*(part >= 0 for part in here[1:]))
        target = np.ix_(*(part[part >= 0] for part in here[3:6]))
        try:
            status = results.read_chunk("status", chunk)[0][asked]  # a chunk holds one method
            finished = (status == Status.DONE) | (status == Status.INFEASIBLE)
            if wanted["method"][here[0][0]] == MONTE_CARLO:
                held = np.minimum(results.read("samples", region[1:])[asked], goal)
                held = np.where(status == Status.INFEASIBLE, goal, held * finished)
                samples[target] -= held.sum(axis=(0, 1, 5))
                finished = held == goal
        except DamagedChunkError:
            continue
        cells[here[0][0]][target] -= finished.sum(axis=(0, 1, 5))


def largest_cell(study: Study) -> tuple[float, str]:
    """The highest peak memory of any task in bytes, and the cell that has it."""
    sweep = study.config.sweep
    peak = np.broadcast_to(
        grid_costs(study).peak_bytes(), (len(sweep.M), len(sweep.beta), len(sweep.K))
    )
    m, b, k = np.unravel_index(peak.argmax(), peak.shape)
    return float(
        peak.max()
    ), f"sweep.M={sweep.M[m]} sweep.beta={sweep.beta[b]:g} sweep.K={sweep.K[k]}"


def require_fit(study: Study, worker_bytes: float | None) -> None:
    needed, cell = largest_cell(study)
    if worker_bytes and needed > worker_bytes:
        raise InputError(
            f"the cell {cell} needs about {format_bytes(int(needed))}, and a task may use "
            f"{format_bytes(int(worker_bytes))} of a worker's memory; give each worker more, or "
            "choose a larger M or a smaller K"
        )
