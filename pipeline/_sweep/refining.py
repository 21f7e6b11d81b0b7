"""Which finished cells of the method `auto` a request's tolerance sends back to the workers."""

import numpy as np

from pipeline._store.layout import Status
from pipeline._store.records import Columns
from pipeline._study.study import Study
from pipeline._types import Array
from sere._internal import TOLERANCE_UNMET, Doubt

FIELDS = ("rate", "error", "largest_user_error", "auto_samples", "doubt")


def _is_met(study: Study, records: Columns | Array) -> Array:
    values = (records[name] for name in FIELDS[:3])
    return np.asarray(study.config.tolerance.is_met(*values))


def need_refining(study: Study, records: Columns | Array) -> Array:
    """Those that more samples could bring within it, and those whose warning it outdates."""
    if not study.config.meets_a_tolerance:
        return np.zeros(records["status"].shape, bool)
    is_met, is_warned = _is_met(study, records), np.isin(records["doubt"], TOLERANCE_UNMET)
    if most := study.config.max_samples:
        has_room = records["auto_samples"] < most
    else:
        has_room = records["doubt"] == Doubt.MAX_SAMPLES_DRAWN
    is_auto = (records["status"] == Status.DONE) & ~np.isnan(records["error"])
    return np.asarray(is_auto & np.where(is_met, is_warned, has_room | ~is_warned))


def keep_the_finer(study: Study, got: Columns, records: Columns) -> Array:
    """The cells whose stored result has more samples than the new one. They get its warning."""
    is_finer = (got["status"] == Status.DONE) & (records["status"] == Status.DONE)
    is_finer &= records["auto_samples"] > got["auto_samples"]
    is_met, is_warned = _is_met(study, records), np.isin(got["doubt"], TOLERANCE_UNMET)
    otherwise = np.where(is_met, Doubt.NONE, Doubt.MAX_SAMPLES_DRAWN)
    doubt = np.where(is_met == is_warned, otherwise, got["doubt"])
    np.copyto(records["doubt"], doubt, where=is_finer, casting="unsafe")
    return np.asarray(is_finer)
