"""A worker's side: jobs in, numbers out. It touches no store and no input file."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

import sere
from pipeline._config.schema import MONTE_CARLO, OPTIMIZED
from pipeline._store.layout import Status
from pipeline._study import Study
from pipeline._sweep.jobs import CellResult, Job, JobResult, Setting
from pipeline._sweep.warm_up import warm_up
from sere._internal import (
    ESTIMATORS,
    Array,
    Downlink,
    Model,
    Tally,
    clock,
    resolve,
    sample,
    single_threaded_blas,
)

USER_ARRAYS = ("users/rate", "users/signal_w", "users/intra_w", "users/inter_w")


def compute(study: Study, jobs: Sequence[Job]) -> list[JobResult]:
    warm_up()
    with single_threaded_blas():
        return [_run(study, job) for job in jobs]


def _outcome(error: Exception) -> tuple[Status, str]:
    if isinstance(error, sere.InfeasibleError):
        return Status.INFEASIBLE, "zero-forcing cannot separate the users of a subnetwork"
    return Status.FAILED, f"{type(error).__name__}: {error}"[:300]


def _run(study: Study, job: Job) -> JobResult:
    start, config = clock(), study.config
    try:
        net = study.network(*job.network)
        subnetwork = net.central if config.users == "central" else None
        arrays = _network_arrays(net, config.store.gains) if config.store.per_user else {}
    except Exception as error:
        return JobResult.stopped(job, *_outcome(error))
    if subnetwork is not None and not (net.user_subnetwork == subnetwork).any():
        return JobResult.stopped(job, Status.INFEASIBLE, "the central subnetwork has no users")

    cells, keywords = [], {}
    for setting in dict.fromkeys(setting for _, setting in job.cells()):
        try:
            keywords[setting] = _keywords(study, net, setting, subnetwork)
        except Exception as error:
            cells += [
                CellResult(*cell, *_outcome(error)) for cell in job.cells() if cell[1] == setting
            ]
    for method, setting in job.estimates:
        if setting in keywords:
            cells.append(_estimate(study, net, method, setting, keywords[setting]))
    links = {
        setting: _link(net, **keywords[setting])
        for setting in job.simulations
        if setting in keywords
    }
    if links:
        cells += _simulate(study, job, links)
    return JobResult(cells, arrays, clock() - start)


def _link(net: sere.Network, subnetwork: int | None, **model: Any) -> Downlink:
    return resolve(net, Model(**model), subnetwork)


def _keywords(
    study: Study, net: sere.Network, setting: Setting, subnetwork: int | None
) -> dict[str, Any]:
    config, (precoder, snr_db) = study.config, setting
    keywords: dict[str, Any] = {"noise_w": study.noise_w(snr_db), "power_w": config.power_w}
    if precoder == OPTIMIZED:  # for all users: for the central ones alone it would mute the rest
        best = sere.optimize(net, config.optimize.over, config.optimize.objective, **keywords)
        keywords |= {"alpha": best.alpha, "power_w": best.power_w}
    else:
        keywords["precoder"] = precoder
    keywords |= {"subnetwork": subnetwork, "precision": config.precision}
    _link(net, **keywords)  # an infeasible setting is so for every method
    return keywords


def _estimate(
    study: Study, net: sere.Network, method: str, setting: Setting, keywords: dict[str, Any]
) -> CellResult:
    # Not `sere.estimate`: its warnings are for one network, and cannot be muted thread by thread.
    estimator, start = ESTIMATORS[method], clock()
    try:
        link = _link(net, **keywords)
        got = estimator.compute(link, study.config.solver.iterations, 1)
    except Exception as error:
        return CellResult(method, setting, *_outcome(error))
    seconds = clock() - start
    with np.errstate(all="ignore"):
        rate = got.rate.mean(keepdims=True)
    if not (np.isfinite(rate) or estimator.may_break_down):
        return CellResult(method, setting, Status.FAILED, "the rate is not finite")
    arrays = _cell_arrays(link, got[:4]) if study.config.store.per_user else None
    return CellResult(method, setting, Status.DONE, None, rate, seconds, arrays)


def _simulate(study: Study, job: Job, links: dict[Setting, Downlink]) -> list[CellResult]:
    earlier = dict(zip(job.simulations, copy.deepcopy(job.tallies), strict=False))
    tallies = [
        earlier.get(setting) or Tally.empty(len(link.users)) for setting, link in links.items()
    ]
    try:
        sample(list(links.values()), tallies, job.samples, study.seed(*job.network[1:]))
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
            arrays = _cell_arrays(link, list(tally.mean)) | {"users/stderr": tally.stderr}
        cells.append(
            CellResult(MONTE_CARLO, setting, Status.DONE, None, rates, tally.seconds, arrays)
        )
    return cells


def _cell_arrays(link: Downlink, per_user: Sequence[Array]) -> dict[str, Array]:
    arrays = {"subnetworks/alpha": link.alpha, "subnetworks/power_w": link.power_w}
    return arrays | dict(zip(USER_ARRAYS, per_user, strict=True))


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
