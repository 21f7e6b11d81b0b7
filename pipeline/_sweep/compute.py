"""A worker's side: jobs in, numbers out. It touches no store and no input file."""

from collections.abc import Sequence
from typing import Any

import numpy as np

import sere
from pipeline._config.schema import MONTE_CARLO
from pipeline._config.settings import model_on
from pipeline._store.format.layout import Status
from pipeline._study.study import Study
from pipeline._sweep.allocator import keep_freed_memory
from pipeline._sweep.jobs import CellResult, Job, JobResult, Setting
from pipeline._sweep.warm_up import needs_of, warm_up
from pipeline._types import Array
from sere._internal import ESTIMATORS, CombinationError, Trial

USER_ARRAYS = ("users/rate", "users/signal_w", "users/intra_w", "users/inter_w")
SENT_ARRAYS = ("users/power_w", "stations/power_w")


def compute(study: Study, jobs: Sequence[Job]) -> list[JobResult]:
    keep_freed_memory()
    warm_up(needs_of(study))
    with Trial.on_one_thread():
        return [_run(study, job) for job in jobs]


def _outcome(error: Exception) -> tuple[Status, str]:
    if isinstance(error, sere.InfeasibleError):
        return Status.INFEASIBLE, "zero-forcing cannot separate the users of a subnetwork"
    if isinstance(error, CombinationError):
        return Status.INFEASIBLE, str(error)
    return Status.FAILED, f"{type(error).__name__}: {error}"[:300]


def _run(study: Study, job: Job) -> JobResult:
    start, store = Trial.clock(), study.config.store
    try:
        net = study.network(job.network)
        arrays = _network_arrays(net, store.gains) if store.per_user else {}
    except Exception as error:
        return JobResult.stopped(job, *_outcome(error))

    cells, trials = [], {}
    for setting in dict.fromkeys(setting for _, setting in job.cells()):
        values = study.values(study.settings[setting])
        try:
            model = model_on(net, values, study.models[setting])
            trials[setting] = Trial(net, model, values["users"] == "central")
        except Exception as error:  # then it is so for every method
            cells += [
                CellResult(*cell, *_outcome(error)) for cell in job.cells() if cell[1] == setting
            ]
    for method, setting in job.estimates:
        if setting in trials:
            cells.append(_estimate(study, method, setting, trials[setting]))
    for setting, earlier in zip(job.simulations, job.tallies, strict=False):
        if setting in trials:
            trials[setting].resume(*earlier)
    simulated = [setting for setting in job.simulations if setting in trials]
    seed = study.seed(study.values(job.network))
    found = Trial.simulate([trials[one] for one in simulated], job.samples, seed)
    for setting, got in zip(simulated, found, strict=True):
        cells.append(_simulation(study, setting, trials[setting], got))
    return JobResult(cells, arrays, Trial.clock() - start)


def _estimate(study: Study, method: str, setting: Setting, trial: Trial) -> CellResult:
    iterations = study.values(study.settings[setting])["solver.iterations"]
    try:
        got, seconds = trial.estimate(method, iterations)
    except Exception as error:
        return CellResult(method, setting, *_outcome(error))
    with np.errstate(all="ignore"):
        rate = got.rate.mean(keepdims=True)
    if not (np.isfinite(rate) or ESTIMATORS[method].may_break_down):
        return CellResult(method, setting, Status.FAILED, "the rate is not finite")
    arrays = _cell_arrays(study, trial, got)
    return CellResult(method, setting, Status.DONE, None, rate, seconds, arrays)


def _simulation(study: Study, setting: Setting, trial: Trial, found: Any) -> CellResult:
    if isinstance(found, Exception):
        return CellResult(MONTE_CARLO, setting, *_outcome(found))
    (got, seconds), whole = found, study.runs_whole(setting)
    rates = got.rate.mean(keepdims=True) if whole else got.sample_rate
    if not np.isfinite(rates).all():
        return CellResult(MONTE_CARLO, setting, Status.FAILED, "the rate is not finite")
    arrays, stderr = _cell_arrays(study, trial, got), got.mean_stderr if whole else None
    return CellResult(MONTE_CARLO, setting, Status.DONE, None, rates, seconds, arrays, stderr)


def _cell_arrays(
    study: Study, trial: Trial, got: sere.Estimate | sere.Simulation
) -> dict[str, Array]:
    if not study.config.store.per_user:
        return {}
    arrays = {"subnetworks/alpha": got.alpha, "subnetworks/power_w": trial.power_w}
    arrays |= {path: getattr(got, path.removeprefix("users/")) for path in USER_ARRAYS}
    if isinstance(got, sere.Simulation):
        arrays["users/stderr"] = got.stderr
    if study.keeps_powers:
        arrays |= dict(zip(SENT_ARRAYS, (got.user_power_w, got.station_power_w), strict=True))
        arrays |= {"users/pilot": got.pilot, "links/served": got.serving.astype(np.int8)}
    return arrays


def _network_arrays(net: sere.Network, with_gains: bool) -> dict[str, Array]:
    arrays: dict[str, Array] = {
        "users/label": net.user_subnetwork,
        "stations/label": net.station_subnetwork,
        "stations/antennas": net.antennas,
    }
    for group, points in (("users", net.users_m), ("stations", net.stations_m)):
        if points is not None:
            arrays[f"{group}/x_m"], arrays[f"{group}/y_m"] = points.T
    if with_gains:
        arrays["gains/gain"] = net.gains().astype(np.float32)
    return arrays
