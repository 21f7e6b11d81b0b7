"""Finished cells that are rated again: to a finer tolerance, for a new metric, or as a check."""

from typing import Any, NamedTuple

import numpy as np

from pipeline._store.layout import TOLERANCE, Status, metric_paths
from pipeline._store.places import Columns
from pipeline._study.study import Study
from pipeline._types import Array
from sere._internal import TOLERANCE_UNMET, Tolerance, WarningCode

FIELDS = ("rate", "error", "largest_user_error", "samples", "auto_samples", "doubt")


class Stored(NamedTuple):
    """A finished cell's rate, and what makes its method stop where it did."""

    rate: float
    samples: int
    tolerance: Tolerance

    @classmethod
    def of(cls, cells: Columns, index: tuple[Any, ...]) -> "Stored":
        rate, error, user_error, samples, auto_samples, doubt = (
            cells[name][index].item() for name in FIELDS
        )
        tolerance = Tolerance(1.0)  # for an exact rate, and for the other methods
        if error > 0 and auto_samples:
            # No round meets 0 for each user, and this rtol lets the estimate pull as far as it did.
            tolerance = Tolerance(error / rate if error < rate else 0.0, 0.0, auto_samples)
        elif error > 0 and doubt in TOLERANCE_UNMET:  # it checked all subnetworks that it may
            tolerance = Tolerance(0.0)
        elif error > 0:  # no earlier round of subnetworks was as precise
            tolerance = Tolerance(
                *(one / rate * (1 + 10 * TOLERANCE) for one in (error, user_error))
            )
        return cls(rate, samples + auto_samples, tolerance)


def _is_met(study: Study, cells: Columns) -> Array:
    return np.asarray(study.config.tolerance.is_met(*(cells[name] for name in FIELDS[:3])))


def need_refining(study: Study, cells: Columns) -> Array:
    """Those of `auto` that more samples could bring within it, or whose warning it outdates."""
    if not study.config.meets_a_tolerance:
        return np.zeros(cells["status"].shape, bool)
    is_met, is_warned = _is_met(study, cells), np.isin(cells["doubt"], TOLERANCE_UNMET)
    if most := study.config.max_samples:
        has_room = cells["auto_samples"] < most
    else:
        has_room = cells["doubt"] == WarningCode.MAX_SAMPLES_DRAWN
    is_auto = (cells["status"] == Status.DONE) & ~np.isnan(cells["error"])
    return np.asarray(is_auto & np.where(is_met, is_warned, has_room | ~is_warned))


def keep_the_finer(study: Study, got: Columns, cells: Columns) -> Array:
    """The cells whose stored result has more samples than the new one. They get its warning."""
    is_finer = (got["status"] == Status.DONE) & (cells["status"] == Status.DONE)
    is_finer &= cells["auto_samples"] > got["auto_samples"]
    is_met, is_warned = _is_met(study, cells), np.isin(got["doubt"], TOLERANCE_UNMET)
    otherwise = np.where(is_met, WarningCode.NONE, WarningCode.MAX_SAMPLES_DRAWN)
    doubt = np.where(is_met == is_warned, otherwise, got["doubt"])
    np.copyto(cells["doubt"], doubt, where=is_finer, casting="unsafe")
    return np.asarray(is_finer)


def metric_fields(study: Study) -> list[str]:
    return [metric_paths(name)[0] for name in study.config.named_metrics]


def lack_metrics(study: Study, cells: Columns) -> Array:
    """The finished cells that have a rate, and not yet all of the request's metrics."""
    if not study.config.metrics:
        return np.zeros(cells["status"].shape, bool)
    blank = np.any([np.isnan(cells[path]) for path in metric_fields(study)], axis=0)
    return np.asarray(blank & (cells["status"] == Status.DONE) & np.isfinite(cells["rate"]))


def keep_their_rates(study: Study, cells: Columns) -> Array:
    """The finished cells that need no more samples."""
    held, goal = cells["samples"], study.config.sweep.fading_samples
    is_final = (cells["status"] == Status.DONE) & ((held == 0) | (held >= goal))
    return np.asarray(is_final & ~need_refining(study, cells))
