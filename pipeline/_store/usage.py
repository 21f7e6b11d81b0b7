"""Which of a store's cells one of the user's functions has decided."""

from typing import Any

import numpy as np

from pipeline._axes import SCHEME, axis_of
from pipeline._store.layout import Layout, Status, metric_paths
from pipeline._store.places import Columns, Places, shape_of
from pipeline._store.results import Results
from pipeline._study.study import FUNCTION_KEYS
from pipeline._types import Array

SCHEMES, METRIC = "sweep.scheme", "the metric"
"""In a store's physics: each scheme's keys, and each metric's function, by name."""


def metric_means(layout: Layout) -> list[str]:
    """The paths of the metrics' single values."""
    return [metric_paths(name)[0] for name in layout.metrics]


def values_of(layout: Layout, physics: dict[str, Any], key: str, places: Places) -> Array:
    """A key's values, shaped to broadcast over these cells."""
    dim, schemes = axis_of(key).dim, physics.get(SCHEMES, {})
    if any(key in keys for keys in schemes.values()):
        dim = SCHEME
        values = [schemes.get(one, {}).get(key, physics.get(key)) for one in layout.axes[SCHEME]]
    elif dim in layout.axes:
        values = layout.axes[dim]
    else:
        return np.array(physics.get(key), object)
    shape = [-1 if other == dim else 1 for other in places]
    return np.array([values[place] for place in places[dim]], object).reshape(shape)


def uses(
    layout: Layout, physics: dict[str, Any], places: Places, cells: Columns, name: str
) -> Array:
    """Where a function's name is among the keys, or its metric has a value."""
    found = np.zeros(shape_of(places), bool)
    for key in FUNCTION_KEYS:
        found |= values_of(layout, physics, key, places) == name
    for metric, function in physics.get(METRIC, {}).items():
        if function == name:
            found |= np.isfinite(cells[metric_paths(metric)[0]])
    return found


def rests_on(results: Results, physics: dict[str, Any], name: str) -> bool:
    """Whether any result or sample does."""
    for places, cells in results.blocks(["seconds", *metric_means(results.layout)]):
        has_a_result = (cells["status"] == Status.INFEASIBLE) | ~np.isnan(cells["seconds"])
        if (has_a_result & uses(results.layout, physics, places, cells, name)).any():
            return True
    return False
