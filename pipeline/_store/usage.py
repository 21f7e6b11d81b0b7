"""Whether a store holds anything that one of the user's functions has decided."""

from typing import Any

import numpy as np

from pipeline._axes import NETWORK_FUNCTION, SCHEME, axis_of
from pipeline._store.digests import METRIC, SCHEMES
from pipeline._store.layout import Layout, Region, Status, metric_paths
from pipeline._store.migration import blocks
from pipeline._store.records import DRAWN
from pipeline._store.results import Results
from pipeline._types import Array
from sere._internal import OwnFunction

_DECIDE_FEASIBILITY = ("pilots.assignment", "serving", NETWORK_FUNCTION)


def rests_on(results: Results, physics: dict[str, Any], name: str) -> bool:
    metrics = [one for one, function in physics.get(METRIC, {}).items() if function == name]
    for region, block in blocks(results):
        if any(np.isfinite(block[metric_paths(one)[0]]).any() for one in metrics):
            return True
        begun = (block["status"] == Status.DONE) | (block[DRAWN] != 0)
        if physics.get(NETWORK_FUNCTION) == name and _has_networks(results.layout, block):
            return True
        for key in (*OwnFunction.ARGUMENTS, NETWORK_FUNCTION):
            held = begun | (block["status"] == Status.INFEASIBLE) * (key in _DECIDE_FEASIBILITY)
            if (held & (values_of(results.layout, physics, key, region) == name)).any():
                return True
    return False


def _has_networks(layout: Layout, block: Array) -> bool:
    """A dataset keeps them even where their cells failed."""
    return "users/label" in layout.variables and bool(block["users/label"].any())


def values_of(layout: Layout, physics: dict[str, Any], key: str, region: Region) -> Array:
    """A key's values, shaped to broadcast over the region's cells."""
    dim, schemes = axis_of(key).dim, physics.get(SCHEMES, {})
    if any(key in keys for keys in schemes.values()):
        dim = SCHEME
        values = [schemes[one].get(key, physics.get(key)) for one in layout.axes[SCHEME]]
    elif (values := layout.axes.get(dim, [])) == []:
        return np.array(physics.get(key), object)
    return np.array(values[region[dim]], object).reshape([-1 if d == dim else 1 for d in region])
