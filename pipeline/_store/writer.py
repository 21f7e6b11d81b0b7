"""Changes to a store, which wait in the driver's memory until they are committed together."""

import json
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from time import monotonic, process_time
from typing import Any

import numpy as np

from pipeline._axes import REALIZATION
from pipeline._store import metadata
from pipeline._store.chunks import Numbers
from pipeline._store.journal import Staged
from pipeline._store.layout import VARIABLES, group_of
from pipeline._store.places import Columns, Key, Places, overlaps
from pipeline._store.results import Results
from pipeline._store.staging import Files, Packed, Packer, Staging
from pipeline._types import Array

# Results are saved once a second, and less often if saving is costly or the disk is slow.
_SHORTEST_WAIT_SECONDS, _LONGEST_WAIT_SECONDS = 1.0, 5.0
_PROCESSOR_SHARE, _MOST_TIME_SHARE = 0.004, 0.1
_MOST_BUFFER_BYTES = 2**27
_MOST_REASONS = 500
_THREADS = 4  # so that one file is written while another waits for the disk


class Tiles:
    """The changing tiles of one variable. One that a worker encoded is decoded only to change."""

    def __init__(self, results: Results, path: str) -> None:
        self._results, self._path = results, path
        self._steps, self._encoding = results.layout.steps(path), results.encoding(path)
        self._held: dict[Numbers, Array] = {}
        self._changed: set[Numbers] = set()
        self.encoded: dict[Numbers, Files] = {}
        self.bytes = 0

    def _key(self, numbers: Numbers) -> Key:
        return dict(zip(self._steps, numbers, strict=True))

    def _decoded(self, key: Key, files: Files) -> Array:
        read = self._results.folder.read
        data = {
            numbers: file if isinstance(file, bytes) else read(file.name) or b""
            for numbers, file in files.items()
        }
        return self._encoding.decode(data, self._results.tile_shape(self._path, key))

    def _discard(self, files: Files) -> None:
        for file in files.values():
            if isinstance(file, Staged):
                self._results.folder.delete(file.name)

    def tile(self, key: Key) -> Array:
        numbers = tuple(key.values())
        if numbers in self.encoded:
            self.replace(key, self._decoded(key, self.encoded[numbers]))
        elif numbers not in self._held:
            self._held[numbers] = self._results.tile(self._path, key)
            self.bytes += self._held[numbers].nbytes
        return self._held[numbers]

    def replace(self, key: Key, tile: Array) -> None:
        numbers = tuple(key.values())
        self._discard(self.encoded.pop(numbers, {}))
        self._held[numbers] = tile
        self._changed.add(numbers)
        self.bytes += tile.nbytes

    def write(self, places: Places, rows: Array, chosen: Array) -> None:
        """`rows` may be shorter than the store's, whose ends then stay as they are."""
        inner, bits = tuple(map(slice, rows.shape[chosen.ndim :])), f"u{rows.itemsize}"
        for key, in_tile, in_places in overlaps(places, self._steps):
            if not (here := chosen[in_places]).any():
                continue
            tile, new = self.tile(key), rows[in_places][here]
            part = tile[(*in_tile, *inner)]
            if not np.array_equal(part[here].view(bits), new.view(bits)):  # NaN equals itself
                part[here] = new
                tile[(*in_tile, *inner)] = part  # scattered places gave a copy
                self._changed.add(tuple(key.values()))

    def take(self, places: Places, packed: Packed, chosen: Array) -> None:
        """Those of a worker's rows that are `chosen`."""
        for rows, files in packed.tiles:
            spans = zip(self._steps, rows, strict=True)
            here: Places = {dim: places[dim][span] for dim, span in spans}
            key = {dim: int(here[dim][0]) // step for dim, step in self._steps.items()}
            is_as_chosen = np.array_equal(chosen[rows], packed.filled[rows])
            if is_as_chosen and (chosen[rows].all() or self._is_new(key)):
                self._put(tuple(key.values()), files)
                continue
            if chosen[rows].any():
                self.write(here, self._decoded(key, files), chosen[rows])
            self._discard(files)
        for span, values in packed.loose:
            self.write(places | {REALIZATION: places[REALIZATION][span]}, values, chosen[..., span])

    def _is_new(self, key: Key) -> bool:
        numbers, names = tuple(key.values()), self._results.chunks_of(self._path, key).values()
        is_waiting = numbers in self._changed or numbers in self.encoded
        return not is_waiting and self._results.journal.checksums.keys().isdisjoint(names)

    def _put(self, numbers: Numbers, files: Files) -> None:
        self._held.pop(numbers, None)
        self._changed.discard(numbers)
        self._discard(self.encoded.get(numbers, {}))
        self.encoded[numbers] = files
        self.bytes += sum(len(file) for file in files.values() if isinstance(file, bytes))

    def stage(self, put: Callable[[Staged | bytes], Staged], keeps_changed: bool) -> None:
        """Put all changes into files. The tiles that they changed are likely to change again."""
        for numbers in self._changed:
            self.encoded[numbers] = dict(self._encoding.encode(self._held[numbers]))
        for files in self.encoded.values():
            files.update({numbers: put(file) for numbers, file in files.items()})
        self._held = {numbers: self._held[numbers] for numbers in self._changed if keeps_changed}
        self._changed, self.bytes = set(), sum(tile.nbytes for tile in self._held.values())

    def hand_over(self) -> dict[str, Any]:
        """The staged chunks, by their names in the store."""
        found: dict[str, Any] = {}
        for numbers, files in self.encoded.items():
            names = self._results.chunks_of(self._path, self._key(numbers))
            found |= {names[inner]: file for inner, file in files.items()}
        self.encoded = {}
        return found


class Writer:
    """Only the holder of the store's lock may have one."""

    def __init__(self, results: Results, staging: Staging, check_lock: Callable[[], None]) -> None:
        self.results, self._staging, self._check_lock = results, staging, check_lock
        self.tiles = {path: Tiles(results, path) for path in results.layout.variables}
        self.attrs = dict(results.attrs)
        self.files: dict[str, bytes | None] = {}
        """Further files for the next commit; None deletes one."""
        self.opened: dict[str, Any] = {}
        """New entries for the journal's."""
        self._reasons: list[str] = json.loads(self.attrs.get("reasons", "[]"))
        self._due, self._has_failed = monotonic() + _SHORTEST_WAIT_SECONDS, False

    def read(self, path: str, places: Places) -> Array:
        """As `Results.read`, with the changes that wait."""
        return self.results.read(
            path, places, self.tiles[path].tile if path in self.tiles else None
        )

    def cells(self, places: Places, paths: Iterable[str] | None = None) -> Columns:
        paths = self.results.layout.scalars if paths is None else paths
        return self.results.cells(places, paths, self.read)

    def set_cells(self, places: Places, cells: Columns, chosen: Array) -> None:
        simulated = self.results.is_simulated(places).ravel()
        for path in cells.keys() & self.tiles.keys():
            if not VARIABLES[path].monte_carlo_only:
                self.tiles[path].write(places, cells[path], chosen)
            elif simulated.any():
                method = simulated.argmax()
                self.tiles[path].write(places, cells[path][method], chosen[method])

    def blank(self, path: str, places: Places, chosen: Array) -> None:
        """The rows of these cells."""
        if VARIABLES[path].monte_carlo_only:
            chosen = chosen & self.results.is_simulated(places)
        rows, layout = self.results.layout.over_cells(path, chosen), self.results.layout
        shape = rows.shape + layout.shape(VARIABLES[path].inner)
        self.tiles[path].write(places, np.broadcast_to(VARIABLES[path].blank(()), shape), rows)

    def code_of(self, reason: str) -> int:
        """Why a cell is infeasible or failed, as an index into the store's reasons."""
        if reason not in self._reasons and len(self._reasons) >= _MOST_REASONS:
            reason = "another reason; see the run's log"
        if reason not in self._reasons:
            self._reasons.append(reason)
            self.attrs["reasons"] = json.dumps(self._reasons)
        return self._reasons.index(reason)

    def packer(self) -> Packer:
        """For workers: the datasets' variables whose chunks they can fill."""
        layout, encodings = self.results.layout, {}
        for path in filter(group_of, layout.variables):
            if max((layout.steps(path) | {REALIZATION: 1}).values()) == 1:
                encodings[path] = self.results.encoding(path)
        return Packer(encodings, layout.size(REALIZATION), self._staging)

    def _is_full(self) -> bool:
        return sum(tiles.bytes for tiles in self.tiles.values()) > _MOST_BUFFER_BYTES

    def is_due(self) -> bool:
        return monotonic() >= self._due or self._is_full()

    def _staged(self, file: Staged | bytes) -> Staged:
        return self._staging.put(self.results.folder, file) if isinstance(file, bytes) else file

    def _stage(self, keeps_changed: bool) -> None:
        with ThreadPoolExecutor(_THREADS) as pool:
            list(pool.map(lambda one: one.stage(self._staged, keeps_changed), self.tiles.values()))

    def make_room(self) -> None:
        """Within changes that must be committed together, however large they are."""
        if self._is_full():
            self._stage(keeps_changed=False)

    def commit(self) -> None:
        """After a failed commit it does nothing, and the next run goes on from the journal."""
        if self._has_failed:
            return
        start, work, self._has_failed = monotonic(), process_time(), True
        results, journal = self.results, self.results.journal
        if self.attrs != journal.attrs:
            self.files |= metadata.of_attributes(results.layout, self.attrs)
        self._stage(keeps_changed=not self._is_full())
        files = {name: data and self._staged(data) for name, data in self.files.items()}
        for tiles in self.tiles.values():
            files |= tiles.hand_over()
        if files or self.opened or journal.sources or not journal.number:
            results.folder.sync(self._staging.name)
            self._check_lock()
            journal.commit(files, dict(self.attrs), self.opened)  # type: ignore[arg-type]
        self.files, self.opened = {}, {}
        end, self._has_failed = monotonic(), False
        thrifty = min((process_time() - work) / _PROCESSOR_SHARE, _LONGEST_WAIT_SECONDS)
        self._due = end + max(_SHORTEST_WAIT_SECONDS, thrifty, (end - start) / _MOST_TIME_SHARE)
