"""Whether a store holds anything that one of the user's functions has decided."""

from typing import Any

import numpy as np

from pipeline._axes import axis_of
from pipeline._store.format.layout import Layout, Region, Status
from pipeline._store.format.records import DRAWN
from pipeline._store.reading.migration import blocks
from pipeline._store.reading.reader import Results
from pipeline._types import Array
from sere._internal import Own

_DECIDE_FEASIBILITY = ("pilots.assignment", "serving")


def rests_on(results: Results, physics: dict[str, Any], name: str) -> bool:
    for region, block in blocks(results):
        begun = (block["status"] == Status.DONE) | (block[DRAWN] != 0)
        for key in Own.ARGUMENTS:
            held = begun | (block["status"] == Status.INFEASIBLE) * (key in _DECIDE_FEASIBILITY)
            if (held & (_values(results.layout, physics, key, region) == name)).any():
                return True
    return False


def _values(layout: Layout, physics: dict[str, Any], key: str, region: Region) -> Array:
    """Of a key, shaped to broadcast over the region's cells."""
    dim = axis_of(key).dim
    if dim not in layout.axes:
        return np.array(physics.get(key), object)
    labels = np.array(layout.axes[dim][region[dim]], object)
    return labels.reshape([-1 if one == dim else 1 for one in region])
