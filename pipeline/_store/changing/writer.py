"""Buffered writes by the store's only writer. Whatever the files hold has been checked before."""

from collections.abc import Callable
from operator import floordiv, itemgetter, mod
from time import monotonic
from typing import Any

import numpy as np

from pipeline._axes import METHOD
from pipeline._config.schema import MONTE_CARLO
from pipeline._store.format.layout import VARIABLES, Cell, Region, Status
from pipeline._store.format.records import Key
from pipeline._store.reading.checked import over_cells
from pipeline._store.reading.reader import Results
from pipeline._types import Array

_FLUSH_SECONDS = 1.0
_MOST_FLUSH_SHARE = 0.1
_MOST_BUFFER_BYTES = 2**27
_MOST_REASONS = 500


class _Tiles:
    """Chunks or blocks in memory. Writing one costs a millisecond, and a value a microsecond."""

    def __init__(
        self, results: Results, steps: dict[str, int], load: Callable[[Key], Array]
    ) -> None:
        self._own = itemgetter(*map(results.layout.cell_dims.index, steps))
        self._dims, self._steps, self._load = tuple(steps), tuple(steps.values()), load
        self._held: dict[Cell, Array] = {}
        self._changed: set[Cell] = set()
        self.bytes = 0

    def at(self, cell: Cell, change: bool) -> Any:
        """A view of the cell's row or record."""
        places = self._own(cell)
        key = tuple(map(floordiv, places, self._steps))
        if (tile := self._held.get(key)) is None:
            tile = self._held[key] = self._load(dict(zip(self._dims, key, strict=True)))
            self.bytes += tile.nbytes
        if change:
            self._changed.add(key)
        return tile[tuple(map(mod, places, self._steps))]

    def changes(self) -> list[tuple[Key, Array]]:
        return [
            (dict(zip(self._dims, key, strict=True)), self._held[key])
            for key in sorted(self._changed)
        ]

    def forget(self) -> None:
        """But for those being filled, which the next results need again."""
        self._held = {key: self._held[key] for key in self._changed}
        self.bytes = sum(tile.nbytes for tile in self._held.values())

    def saved(self) -> None:
        self.forget()
        self._changed.clear()


def save_records(results: Results, key: Key, block: Array, before: Array) -> None:
    """The arrays of single values that differ from `before`, and last the records."""
    region = results.records.region(key)
    simulated = results.layout.axes[METHOD][region[METHOD].start] == MONTE_CARLO
    for path in (
        path for path in results.layout.scalars if simulated or not VARIABLES[path].monte_carlo_only
    ):
        if block[path].tobytes() != before[path].tobytes():
            results.array(path).write(region, over_cells(results, path, block[path]))
    results.records.save(key, block)


class Reasons:
    """Why cells are infeasible or failed; each cell holds an index into these."""

    def __init__(self, results: Results) -> None:
        self._results, self._texts = results, results.reasons()
        self._saved = len(self._texts)

    def code(self, reason: str) -> int:
        if reason not in self._texts and len(self._texts) >= _MOST_REASONS:
            reason = "another reason; see the run's log"
        if reason not in self._texts:
            self._texts.append(reason)
        return self._texts.index(reason)

    def save(self) -> None:
        if self._saved != len(self._texts):
            self._results.array("reason").zarr.update_attributes({"reasons": list(self._texts)})
            self._saved = len(self._texts)


class Writer:
    def __init__(self, results: Results, check_lock: Callable[[], None]) -> None:
        self.results, self._check_lock = results, check_lock
        self._records = _Tiles(results, results.records.steps, results.records.load)
        self._rows = {path: self._rows_of(path) for path in results.layout.wide}
        self.reasons = Reasons(results)
        self._due = monotonic() + _FLUSH_SECONDS

    def _region(self, path: str, key: Key) -> Region:
        return self.results.layout.tile(self.results.array(path).steps, key)

    def _rows_of(self, path: str) -> _Tiles:
        array = self.results.array(path)
        return _Tiles(
            self.results,
            array.outer_steps,
            lambda key: np.array(array.read(self._region(path, key))),
        )

    def record(self, cell: Cell, change: bool = False) -> Any:
        return self._records.at(cell, change)

    def row(self, path: str, cell: Cell, change: bool = False) -> Array:
        return self._rows[path].at(cell, change)  # type: ignore[no-any-return]

    def _is_full(self) -> bool:
        tiles = (self._records, *self._rows.values())
        return sum(one.bytes for one in tiles) > _MOST_BUFFER_BYTES

    def is_due(self) -> bool:
        return monotonic() >= self._due or self._is_full()

    def shed(self) -> None:
        """Drop what was only read, once there is much of it."""
        for tiles in (self._records, *self._rows.values()) if self._is_full() else ():
            tiles.forget()

    def flush(self) -> None:
        start, results = monotonic(), self.results
        self._check_lock()
        blocks = [
            (key, block, self._reopened(key, block)) for key, block in self._records.changes()
        ]
        self.reasons.save()
        for path, tiles in self._rows.items():
            for key, tile in tiles.changes():
                results.array(path).write(self._region(path, key), tile)
            tiles.saved()
        for key, block, before in blocks:
            save_records(results, key, block, before)
        self._records.saved()
        self.shed()
        end = monotonic()
        self._due = end + max(_FLUSH_SECONDS, (end - start) / _MOST_FLUSH_SHARE)

    def _reopened(self, key: Key, block: Array) -> Array:
        """The block on disk. A done cell that changes is pending while its files disagree."""
        before = self.results.records.load(key)
        changing = (before["status"] == Status.DONE) & (before["samples"] != block["samples"])
        if changing.any():
            before["status"][changing] = Status.PENDING
            self.results.records.save(key, before)
            self.results.array("status").write(self.results.records.region(key), before["status"])
        return before
