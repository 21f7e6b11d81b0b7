"""A worker's side: jobs in, numbers out. It touches no store and no input file."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

import sere
from pipeline._config.schema import MONTE_CARLO
from pipeline._config.settings import model_on
from pipeline._store.format.layout import Status
from pipeline._study.study import Study, Values
from pipeline._sweep.allocator import keep_freed_memory
from pipeline._sweep.jobs import CellResult, Job, JobResult, Setting
from pipeline._sweep.warm_up import needs_of, warm_up
from sere._internal import (
    ESTIMATORS,
    Array,
    CombinationError,
    Downlink,
    Model,
    Tally,
    clock,
    estimated,
    resolve,
    sample,
    simulated,
    simulation_of,
    single_threaded_blas,
)

USER_ARRAYS = ("users/rate", "users/signal_w", "users/intra_w", "users/inter_w")
SENT_ARRAYS = ("users/power_w", "stations/power_w")


def compute(study: Study, jobs: Sequence[Job]) -> list[JobResult]:
    keep_freed_memory()
    warm_up(needs_of(study))
    with single_threaded_blas():
        return [_run(study, job) for job in jobs]


def _outcome(error: Exception) -> tuple[Status, str]:
    if isinstance(error, sere.InfeasibleError):
        return Status.INFEASIBLE, "zero-forcing cannot separate the users of a subnetwork"
    if isinstance(error, CombinationError):
        return Status.INFEASIBLE, str(error)
    return Status.FAILED, f"{type(error).__name__}: {error}"[:300]


def _run(study: Study, job: Job) -> JobResult:
    start, store = clock(), study.config.store
    try:
        net = study.network(job.network)
        arrays = _network_arrays(net, store.gains) if store.per_user else {}
    except Exception as error:
        return JobResult.stopped(job, *_outcome(error))

    cells, links, shared_seconds = [], {}, {}
    for setting in dict.fromkeys(setting for _, setting in job.cells()):
        try:
            links[setting] = _link(
                net, study.values(study.settings[setting]), study.models[setting]
            )
            begun = clock()
            if not links[setting].model.is_the_papers:
                links[setting].plan  # noqa: B018  (made once, and charged to each method)
            shared_seconds[setting] = clock() - begun
        except Exception as error:  # then it is so for every method
            links.pop(setting, None)
            cells += [
                CellResult(*cell, *_outcome(error)) for cell in job.cells() if cell[1] == setting
            ]
    for method, setting in job.estimates:
        if setting in links:
            cells.append(_estimate(study, method, setting, links[setting]))
    alike: dict[Any, dict[Setting, Downlink]] = {}
    for setting in (setting for setting in job.simulations if setting in links):
        link = links[setting]
        if not link.model.averages_samples:
            cells.append(_simulate_whole(study, job, setting, link))
            continue
        kind = (link.subnetwork, link.dtype) if link.model.is_the_papers else setting
        alike.setdefault(kind, {})[setting] = link
    for sharing_a_draw in alike.values():
        cells += _simulate(study, job, sharing_a_draw)
    cells = [
        cell._replace(seconds=cell.seconds + shared_seconds.get(cell.setting, 0)) for cell in cells
    ]
    return JobResult(cells, arrays, clock() - start)


def _link(net: sere.Network, values: Values, model: Model | None) -> Downlink:
    subnetwork = net.central if values["users"] == "central" else None
    if subnetwork is not None and not (net.user_subnetwork == subnetwork).any():
        raise CombinationError("the central subnetwork has no users")
    return resolve(net, model_on(net, values, model), subnetwork)


def _estimate(study: Study, method: str, setting: Setting, link: Downlink) -> CellResult:
    # Not `sere.estimate`: its warnings are for one network, and cannot be muted thread by thread.
    iterations = study.values(study.settings[setting])["solver.iterations"]
    estimator, start = ESTIMATORS[method], clock()
    try:
        got = estimated(link, method, iterations, 1)[1]
    except Exception as error:
        return CellResult(method, setting, *_outcome(error))
    seconds = clock() - start
    with np.errstate(all="ignore"):
        rate = got.rate.mean(keepdims=True)
    if not (np.isfinite(rate) or estimator.may_break_down):
        return CellResult(method, setting, Status.FAILED, "the rate is not finite")
    arrays = _cell_arrays(study, link, got)
    return CellResult(method, setting, Status.DONE, None, rate, seconds, arrays)


def _simulate(study: Study, job: Job, links: dict[Setting, Downlink]) -> list[CellResult]:
    earlier = dict(zip(job.simulations, copy.deepcopy(job.tallies), strict=False))
    seed = study.seed(study.values(job.network))
    tallies = [
        earlier.get(setting) or Tally.empty(len(link.users)) for setting, link in links.items()
    ]
    try:
        sample(list(links.values()), tallies, job.samples, seed)
    except Exception as error:
        if len(links) == 1:
            return [CellResult(MONTE_CARLO, next(iter(links)), *_outcome(error))]
        return [cell for one in links for cell in _simulate(study, job, {one: links[one]})]
    cells = []
    for (setting, link), tally in zip(links.items(), tallies, strict=True):
        rates, arrays = np.array(tally.sample_rate), None
        if not np.isfinite(rates).all():
            cells.append(CellResult(MONTE_CARLO, setting, Status.FAILED, "the rate is not finite"))
            continue
        if study.config.store.per_user:
            arrays = _cell_arrays(study, link, simulation_of(link, tally, seed, 1))
        cells.append(
            CellResult(MONTE_CARLO, setting, Status.DONE, None, rates, tally.seconds, arrays)
        )
    return cells


def _simulate_whole(study: Study, job: Job, setting: Setting, link: Downlink) -> CellResult:
    start, seed = clock(), study.seed(study.values(job.network))
    try:
        got = simulated(link, job.samples.stop, seed, 1, Tally.empty(0))
    except Exception as error:
        return CellResult(MONTE_CARLO, setting, *_outcome(error))
    seconds, rate = clock() - start, got.rate.mean(keepdims=True)
    if not np.isfinite(rate):
        return CellResult(MONTE_CARLO, setting, Status.FAILED, "the rate is not finite")
    arrays = _cell_arrays(study, link, got)
    return CellResult(
        MONTE_CARLO, setting, Status.DONE, None, rate, seconds, arrays, got.mean_stderr
    )


def _cell_arrays(
    study: Study, link: Downlink, got: sere.Estimate | sere.Simulation
) -> dict[str, Array]:
    if not study.config.store.per_user:
        return {}
    arrays = {"subnetworks/alpha": link.alpha, "subnetworks/power_w": link.power_w}
    arrays |= {path: getattr(got, path.removeprefix("users/")) for path in USER_ARRAYS}
    if isinstance(got, sere.Simulation):
        arrays["users/stderr"] = got.stderr
    if study.keeps_powers:
        arrays |= dict(zip(SENT_ARRAYS, (got.user_power_w, got.station_power_w), strict=True))
        arrays |= {"users/pilot": got.pilot, "links/served": got.serving.astype(np.int8)}  # type: ignore[dict-item]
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
