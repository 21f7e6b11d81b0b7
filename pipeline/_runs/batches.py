"""A dataset's moments, in batches for training."""

import math
import os
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from pipeline._axes import ESTIMATOR, METHOD, REALIZATION, Level, Point
from pipeline._errors import InputError, as_input_error
from pipeline._runs.load import point_of, stored_study
from pipeline._store.folder import Folder
from pipeline._store.layout import VARIABLES, group_of
from pipeline._store.moments import moments_from
from pipeline._store.results import Results
from pipeline._types import Array
from sere import Moments
from sere._internal import checks

_MOST_HELD_BYTES = 2**28


def moment_batches(
    path: str | os.PathLike[str],
    batch_size: int = 64,
    *,
    realizations: Iterable[int] | None = None,
    shuffle: int | None = None,
    **coordinates: Any,
) -> Iterator[Moments]:
    """The moments that `store.moments=true` has kept, with realizations along a leading axis.

    It goes once through the realizations that are done, holding about 256 MB of them at a time.

    Args:
        realizations: which to use, such as `range(900)`; by default all.
        shuffle: a seed for their order, such as the number of the epoch.
        coordinates: a label on each axis that has several, such as `method="sere_corrected"`.
    """
    results = Results.open(Folder(path))
    if "moments" not in results.layout.groups():
        raise InputError(f"{results.folder} has no moments; make it with store.moments=true")
    if ESTIMATOR in coordinates:
        coordinates[METHOD] = coordinates.pop(ESTIMATOR)
    if REALIZATION in coordinates:
        raise InputError("choose realizations as realizations=[...]")
    point = point_of(results, coordinates | {REALIZATION: 0}, Level.CELL)
    count = results.layout.size(REALIZATION)
    with as_input_error():
        batch_size = checks.whole("batch_size", batch_size, 1, 2**24)
        given = range(count) if realizations is None else realizations
        wanted = np.unique(
            [checks.whole("each of realizations", one, 0, count - 1) for one in given]
        )
    return _batches(_Line(results, point), wanted.astype(np.int64), batch_size, shuffle)


class _Line:
    """The cells of one point of the grid, along the realizations."""

    def __init__(self, results: Results, point: Point) -> None:
        study = stored_study(results.attrs, results.deployment).variant_at(point)
        layout = results.layout
        values, self._results = study.values(point), results
        self.by_link = (values["link"], values["processing"]) == ("downlink", "local")
        self._places = layout.places_at({dim: point[dim] for dim in layout.axes})
        if study.has_own_network:
            K, L = self._count("users/label"), self._count("stations/label")
        else:
            K, L = values["K"], int(study.antennas_and_stations(values)[1])
        self._sizes = {"user": K, "other_user": K, "station": L}

    def _count(self, labels: str) -> int:
        """Of the nodes of the user's own networks."""
        counts = (self._results.read(labels, self._places) >= 0).sum(axis=-1)
        if len(sizes := np.unique(counts[counts > 0])) > 1:
            raise InputError(
                f"these networks have from {sizes[0]} to {sizes[-1]} {group_of(labels)}, and a "
                "batch needs one size; read them with open_results"
            )
        return int(counts.max()) or 1

    def rows_held(self) -> int:
        paths = (path for path in self._results.layout.wide if "moments/" in path)
        sizes = (math.prod(self._results.layout.shape(VARIABLES[path].inner)) for path in paths)
        return max(_MOST_HELD_BYTES // (8 * sum(sizes)), 1)

    def read(self, path: str, realizations: Array) -> Array:
        rows = self._results.read(path, self._places | {REALIZATION: realizations})
        inner = (slice(self._sizes.get(dim)) for dim in VARIABLES[path].inner)
        return rows[(0,) * len(self._places)][(slice(None), *inner)]


def _batches(line: _Line, wanted: Array, size: int, shuffle: int | None) -> Iterator[Moments]:
    random, step = np.random.default_rng(shuffle), max(line.rows_held() // size, 1) * size
    windows = np.split(wanted, np.flatnonzero(np.diff(wanted // step)) + 1) if len(wanted) else []
    found = False
    for place in range(len(windows)) if shuffle is None else random.permutation(len(windows)):
        window = windows[place] if shuffle is None else random.permutation(windows[place])
        if len(window := window[~np.isnan(line.read("moments/prelog", window)[:, 0])]):
            held, found = moments_from(partial(line.read, realizations=window), line.by_link), True
            yield from (held[first : first + size] for first in range(0, len(window), size))
    if not found:
        raise InputError("none of those realizations is done at these coordinates")
