"""Buffered writes by the driver, the store's only writer."""

import itertools
from collections.abc import Callable, Iterator
from time import monotonic
from typing import Any

import numpy as np

from pipeline._store.layout import VARIABLES, Status
from pipeline._store.reader import Chunk, Index, Results
from sere._internal import Array

_FLUSH_SECONDS = 1.0
_MOST_FLUSH_SHARE = 0.1
_MOST_BUFFER_BYTES = 2**27
_MOST_REASONS = 500


class _Buffered:
    """One array's chunks in memory. A chunk write costs a millisecond, a value a microsecond."""

    def __init__(self, results: Results, path: str) -> None:
        self._results, self._path = results, path
        self._array = results.array(path)
        self._steps, self._dtype = self._array.chunks, self._array.dtype
        self._chunks: dict[Chunk, Array] = {}
        self._dirty: set[Chunk] = set()
        self.bytes = 0

    def _chunk(self, key: Chunk) -> Array:
        if key not in self._chunks:
            self._chunks[key] = np.array(self._results.read_chunk(self._path, key))
            self.bytes += self._chunks[key].nbytes
        return self._chunks[key]

    def _pieces(self, index: Index) -> Iterator[tuple[Chunk, Index, Index]]:
        """Each chunk that `index` touches, the part of it, and that part's place in the whole."""
        per_dim: list[list[tuple[int, int | slice, slice | None]]] = []
        for part, step in zip(index, self._steps, strict=True):
            if not isinstance(part, slice):
                per_dim.append([(part // step, part % step, None)])
                continue
            pieces: list[tuple[int, int | slice, slice | None]] = []
            for base in range(part.start - part.start % step, part.stop, step):
                low, high = max(base, part.start), min(base + step, part.stop)
                inside, whole = (
                    slice(low - base, high - base),
                    slice(low - part.start, high - part.start),
                )
                pieces.append((base // step, inside, whole))
            per_dim.append(pieces)
        for combination in itertools.product(*per_dim):
            key, local, places = zip(*combination, strict=True)
            yield key, local, tuple(place for place in places if place is not None)

    def __getitem__(self, index: Index) -> Array:
        out = np.empty(
            [part.stop - part.start for part in index if isinstance(part, slice)], self._dtype
        )
        for key, local, place in self._pieces(index):
            out[place] = self._chunk(key)[local]
        return out

    def __setitem__(self, index: Index, values: Any) -> None:
        for key, local, place in self._pieces(index):
            self._chunk(key)[local] = values[place] if isinstance(values, np.ndarray) else values
            self._dirty.add(key)

    def write(self) -> None:
        for key in sorted(self._dirty):
            self._array[self._results.region(self._path, key)] = self._chunks[key]
        self._dirty.clear()

    def forget(self) -> None:
        self._chunks = {key: self._chunks[key] for key in self._dirty}
        self.bytes = sum(chunk.nbytes for chunk in self._chunks.values())


class Writer:
    def __init__(self, results: Results, check_lock: Callable[[], None]) -> None:
        self.results, self._check_lock = results, check_lock
        self._arrays = {
            path: _Buffered(results, path) for path in VARIABLES if path in results.layout.variables
        }
        self._statuses: dict[Chunk, Status] = {}
        self._reopened: list[Chunk] = []
        self._reasons: list[Any] = list(results.array("reason").attrs["reasons"])  # type: ignore[arg-type]
        self._reasons_saved = len(self._reasons)
        self._due = monotonic() + _FLUSH_SECONDS

    def __getitem__(self, path: str) -> _Buffered:
        return self._arrays[path]

    def status(self, cell: Chunk) -> int:
        return int(self._statuses[cell] if cell in self._statuses else self["status"][cell])

    def mark(self, cell: Chunk, status: Status, reason: str | None = None) -> None:
        """Takes effect on disk only after the cell's data."""
        self._statuses[cell] = status
        if reason is not None:
            if reason not in self._reasons and len(self._reasons) >= _MOST_REASONS:
                reason = "another reason; see the run's log"
            if reason not in self._reasons:
                self._reasons.append(reason)
            self["reason"][cell] = self._reasons.index(reason)
        elif self["reason"][cell] >= 0:
            self["reason"][cell] = -1

    def reopen(self, cell: Chunk) -> None:
        """Call before changing a done cell: it is pending while its arrays disagree on disk."""
        self._reopened.append(cell)

    def _is_full(self) -> bool:
        return sum(array.bytes for array in self._arrays.values()) > _MOST_BUFFER_BYTES

    def is_due(self) -> bool:
        return monotonic() >= self._due or self._is_full()

    def shed(self) -> None:
        """Drop chunks that were only read, once there are many."""
        for array in self._arrays.values() if self._is_full() else ():
            array.forget()

    def flush(self) -> None:
        start, status = monotonic(), self["status"]
        self._check_lock()
        for cell in self._reopened:
            status[cell] = Status.PENDING
        status.write()
        if self._reasons_saved != len(self._reasons):
            self.results.array("reason").update_attributes({"reasons": self._reasons})
            self._reasons_saved = len(self._reasons)
        for array in self._arrays.values():
            array.forget()  # but for the chunks being filled, which the next results need again
            array.write()
        for cell, value in self._statuses.items():
            status[cell] = value
        status.write()
        self._statuses.clear()
        self._reopened.clear()
        self.shed()
        end = monotonic()
        self._due = end + max(_FLUSH_SECONDS, (end - start) / _MOST_FLUSH_SHARE)
