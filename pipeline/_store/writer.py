"""Commits to a store, which only the holder of its lock makes: rows first, and records last."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from time import monotonic, process_time

import numpy as np

from pipeline._axes import METHOD, REALIZATION
from pipeline._config.schema import MONTE_CARLO
from pipeline._store.buffers import RecordBuffer, RowBuffer
from pipeline._store.checked import over_cells
from pipeline._store.layout import VARIABLES, Status, group_of
from pipeline._store.packing import Packer
from pipeline._store.places import Key
from pipeline._store.records import Columns
from pipeline._store.results import Results
from pipeline._store.staging import Staging
from pipeline._types import Array

# Results are saved once a second, and less often if saving is costly or the disk is slow.
_SHORTEST_WAIT_SECONDS, _LONGEST_WAIT_SECONDS = 1.0, 5.0
_PROCESSOR_SHARE, _MOST_TIME_SHARE = 0.004, 0.1
_MOST_BUFFER_BYTES = 2**27
_MOST_REASONS = 500
_MANY_BLOCKS, _THREADS = 8, 4  # then one file is compressed while another waits for the disk


def save_records(
    results: Results, key: Key, block: Array | Columns, before: Array | Columns
) -> None:
    """Write each array of single values that differs from `before`, and then the records."""
    region = results.records.region(key)
    simulated = results.layout.axes[METHOD][region[METHOD].start] == MONTE_CARLO
    for path in (
        path for path in results.layout.scalars if simulated or not VARIABLES[path].monte_carlo_only
    ):
        bits = f"u{block[path].itemsize}"  # so that NaN equals itself
        if (block[path].view(bits) != before[path].view(bits)).any():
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
        self.records = RecordBuffer(results)
        self.rows = {path: RowBuffer(results, path) for path in results.layout.wide}
        self._buffers: list[RecordBuffer | RowBuffer] = [self.records, *self.rows.values()]
        self.reasons = Reasons(results)
        self._due = monotonic() + _SHORTEST_WAIT_SECONDS
        self._is_whole = True

    def packer(self) -> Packer:
        """For workers: the datasets' variables whose chunks they can fill."""
        results, encodings = self.results, {}
        for path in filter(group_of, results.layout.wide):
            array = results.array(path)
            others = (step for dim, step in array.outer_steps.items() if dim != REALIZATION)
            if array.encoding and max(others) == 1:
                encodings[path] = array.encoding
        return Packer(encodings, results.layout.size(REALIZATION), Staging(results.folder.url))

    def _is_full(self) -> bool:
        return sum(one.bytes for one in self._buffers) > _MOST_BUFFER_BYTES

    def is_due(self) -> bool:
        return monotonic() >= self._due or self._is_full()

    def flush(self) -> None:
        """Commit the buffers. After a failed commit it does nothing, and the next run repairs."""
        if not self._is_whole or not (blocks := list(self.records.changes())):
            return
        start, work, self._is_whole = monotonic(), process_time(), False
        self._check_lock()
        for key, block, before in blocks:
            self._reopen(key, block, before)
        self.reasons.save()
        with ThreadPoolExecutor(1 if len(blocks) < _MANY_BLOCKS else _THREADS) as pool:
            list(pool.map(RowBuffer.save, self.rows.values()))
            list(pool.map(partial(save_records, self.results), *zip(*blocks, strict=True)))
        self.records.saved()
        for buffer in self._buffers if self._is_full() else ():
            buffer.forget()
        end, self._is_whole = monotonic(), True
        thrifty = min((process_time() - work) / _PROCESSOR_SHARE, _LONGEST_WAIT_SECONDS)
        self._due = end + max(_SHORTEST_WAIT_SECONDS, thrifty, (end - start) / _MOST_TIME_SHARE)

    def _reopen(self, key: Key, block: Columns, before: Columns) -> None:
        """Mark done cells that are about to change as pending on disk, in case of a crash."""
        changing = before["samples"] != block["samples"]
        if "error" in before:
            changing |= ~np.isnan(before["error"]) & (before["error"] != block["error"])
        if (changing := changing & (before["status"] == Status.DONE)).any():
            before["status"][changing] = Status.PENDING
            self.results.records.save(key, self.results.records.columns(key) | before)
            self.results.array("status").write(self.results.records.region(key), before["status"])
