"""Finding chunks that are damaged or lost, and freeing their cells to be computed again."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pipeline._config.schema import MONTE_CARLO
from pipeline._store.layout import CELL, VARIABLES, Status, group_of
from pipeline._store.reader import Chunk, DamagedChunkError, Results, chunk_file


class Damage(NamedTuple):
    path: str
    chunk: Chunk
    problem: str

    def __str__(self) -> str:
        return f"{chunk_file(self.path, self.chunk)} is {self.problem}"


def find_damage(results: Results) -> list[Damage]:
    found: list[Damage] = []
    expected: dict[str, set[Chunk]] = {path: set() for path in results.layout.variables}
    for chunk in results.chunks_present("status"):  # first, since a run writes it last
        try:
            done = results.read_chunk("status", chunk) == Status.DONE
        except DamagedChunkError:
            found.append(Damage("status", chunk, "damaged"))
            continue
        corner = [part.start for part in results.region("status", chunk)]
        cells = np.argwhere(done) + corner
        for path in expected.keys() - {"status", "reason"}:
            expected[path].update(_chunks_of(results, path, cells))
    for path in (path for path in expected if path != "status"):
        present = results.chunks_present(path)
        found += [Damage(path, chunk, "missing") for chunk in sorted(expected[path] - set(present))]
        # Behind a URL, checking per-user chunks would download the whole dataset on every resume.
        for chunk in present if results.folder.is_local or not group_of(path) else ():
            try:
                results.read_chunk(path, chunk)
            except DamagedChunkError:
                found.append(Damage(path, chunk, "damaged"))
    return found


def _methods(results: Results, path: str) -> slice:
    methods = results.layout.axes["method"]
    if not VARIABLES[path].monte_carlo_only:
        return slice(0, len(methods))
    place = methods.index(MONTE_CARLO) if MONTE_CARLO in methods else len(methods)
    return slice(place, place + 1)


def _chunks_of(results: Results, path: str, cells: np.ndarray) -> Iterator[Chunk]:  # type: ignore[type-arg]
    """The chunks in which these cells' values begin."""
    methods, dims = _methods(results, path), VARIABLES[path].dims
    cells = cells[(cells[:, 0] >= methods.start) & (cells[:, 0] < methods.stop)]
    columns = [
        cells[:, CELL.index(dim)] if dim in CELL else np.zeros(len(cells), int) for dim in dims
    ]
    keys = np.stack(columns, axis=1) // results.array(path).chunks
    changes = np.diff(keys, axis=0, prepend=-1).any(axis=1)
    return map(tuple, keys[changes].tolist())


def repair(results: Results, found: list[Damage]) -> None:
    """Mark the cells pending, and only then remove the files, so that a crash hides nothing."""
    for damage in sorted(found, key=lambda damage: damage.path != "status"):
        if damage.path not in ("status", "reason"):
            spans = dict(
                zip(
                    VARIABLES[damage.path].dims,
                    results.region(damage.path, damage.chunk),
                    strict=True,
                )
            )
            spans.setdefault("method", _methods(results, damage.path))
            results.array("status")[tuple(spans.get(dim, slice(None)) for dim in CELL)] = (
                Status.PENDING
            )
        results.folder.delete(chunk_file(damage.path, damage.chunk))
