"""Rating a finished cell as it was rated before: to add a metric, or to check a function."""

from typing import Any, NamedTuple

import numpy as np

from pipeline._store.layout import Status, metric_paths
from pipeline._store.records import Columns
from pipeline._study.study import Study
from pipeline._sweep.refining import need_refining
from pipeline._types import Array
from sere._internal import Tolerance

FIELDS = ("rate", "error", "samples", "auto_samples")


class Stored(NamedTuple):
    """What decides how far a finished cell was simulated."""

    rate: float
    samples: int
    error: float
    """NaN, but for the method `auto`."""

    @classmethod
    def of(cls, records: Columns | Array, index: tuple[Any, ...]) -> "Stored":
        rate, error, samples, auto_samples = (records[name][index] for name in FIELDS)
        return cls(float(rate), int(samples + auto_samples), float(error))

    @property
    def tolerance(self) -> Tolerance:
        """With it `auto` stops where it did, and as near the estimate."""
        if self.error > 0 and self.samples:
            return Tolerance(min(self.error / (self.rate or self.error), 1), 0.0, self.samples)
        return Tolerance(1.0)


def metric_fields(study: Study) -> list[str]:
    return [metric_paths(name)[0] for name in study.config.named_metrics]


def lack_metrics(study: Study, records: Columns | Array) -> Array:
    """The finished cells that have a rate, and not yet all of the request's metrics."""
    if not study.config.metrics:
        return np.zeros(records["status"].shape, bool)
    blank = np.any([np.isnan(records[path]) for path in metric_fields(study)], axis=0)
    return np.asarray(blank & (records["status"] == Status.DONE) & np.isfinite(records["rate"]))


def keep_their_rates(study: Study, records: Columns) -> Array:
    """The finished cells that need no more samples."""
    held, goal = records["samples"], study.config.sweep.fading_samples
    is_final = (records["status"] == Status.DONE) & ((held == 0) | (held >= goal))
    return np.asarray(is_final & ~need_refining(study, records))
