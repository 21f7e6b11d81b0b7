"""The labels of a store's axes, as the arrays that xarray reads."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from pipeline._axes import ESTIMATOR, METHOD
from pipeline._store.layout import INNER_DIMS, Layout
from pipeline._types import Array


def coordinate_values(labels: Sequence[Any]) -> Array:
    """One type for all: null is NaN among numbers, and beside a name every label is text."""
    if isinstance(labels, range):
        return np.arange(len(labels))
    kinds = set(map(type, labels))
    if str in kinds or (bool in kinds and len(kinds) > 1):
        return np.array(
            [one if isinstance(one, str) else json.dumps(one) for one in labels], object
        )
    if kinds == {int}:
        return np.array(labels, np.int64 if max(labels) < 2**63 else np.uint64)
    return np.array(labels, bool if kinds == {bool} else float)


def coordinates(layout: Layout, group: str) -> dict[str, tuple[str, Array, dict[str, Any]]]:
    """Each coordinate of a group, with its dimension, values and attributes."""
    meanings = {dim: ("1", name) for dim, name in INNER_DIMS.items()}
    meanings |= {axis.dim: (axis.units, axis.long_name) for axis in layout.cell_axes}
    found = {}
    for dim in layout.groups()[group]:
        attrs = dict(zip(("units", "long_name"), meanings[dim], strict=True))
        found[dim] = (dim, coordinate_values(layout.labels(dim)), attrs)
    return found | ({ESTIMATOR: found[METHOD]} if METHOD in found else {})
