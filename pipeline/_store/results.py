"""Reading a run's store. Nothing here writes, and nothing imports what the stored config names."""

import json
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pipeline._axes import METHOD
from pipeline._config.schema import MONTE_CARLO
from pipeline._errors import InputError
from pipeline._store import upgrade
from pipeline._store.chunks import Encoding, Numbers, chunk_name, split_name
from pipeline._store.folder import STORE, Folder
from pipeline._store.journal import Journal
from pipeline._store.layout import INPUTS, VARIABLES, Layout, group_of, metric_at, metric_paths
from pipeline._store.places import Columns, Key, Places, gather, shape_of
from pipeline._types import Array
from sere._internal import Deployment


class Damage(NamedTuple):
    path: str
    key: Key
    """Of the variable's tile."""
    text: str


class DamagedError(InputError):
    """A chunk is not as the run left it."""

    def __init__(self, folder: Folder, damage: Damage) -> None:
        super().__init__(folder, damage)
        self.folder, self.damage = folder, damage

    def __str__(self) -> str:
        return (
            f"{self.folder}/{self.damage.text}; `sere run {self.folder}` computes its cells again"
        )


class Results:
    """A store of any format. Every value that it gives is as a run committed it."""

    def __init__(self, journal: Journal, layout: Layout | None = None) -> None:
        self.journal, self.folder = journal, journal.folder
        self.layout = layout or Layout.from_json(journal.attrs["layout"])

    @classmethod
    def find(cls, folder: Folder) -> "Results | None":
        """None if the folder has no store yet."""
        with folder.explained("It cannot be read.", InputError):
            journal = Journal.load(folder) or upgrade.journal_of(folder)
        if journal is None:
            return None
        upgrade.require_known_format(journal.attrs, f"{folder}/{STORE}")
        return cls(journal)

    @classmethod
    def open(cls, folder: Folder) -> "Results":
        if results := cls.find(folder):
            return results
        below = [name for name in folder.names_in("")[:100] if folder.exists(f"{name}/{STORE}")]
        hint = f"; there are stores in its folders {', '.join(sorted(below)[:5])}" if below else ""
        raise InputError(f"{folder} holds no {STORE}; give the output folder of a run{hint}")

    @property
    def attrs(self) -> dict[str, Any]:
        return self.journal.attrs

    def attribute(self, name: str) -> Any:
        """One of those that are JSON."""
        return json.loads(self.attrs[name])

    def on(self, layout: Layout) -> "Results":
        """The same cells in a larger layout. They have the first place on any new axis."""
        new_names, before = {}, self.layout
        paths = {before.stored_name(path): path for path in before.variables}
        for name in self.journal.checksums if layout.keys != before.keys else ():
            array, numbers = split_name(name)
            if (path := paths.get(array)) and layout.dims(path) != before.dims(path):
                key = dict(zip(before.dims(path), numbers, strict=True))
                numbers = tuple(key.get(dim, 0) for dim in layout.dims(path))
                new_names[name] = chunk_name(layout.stored_name(path), numbers)
            elif path and layout.stored_name(path) != array:
                new_names[name] = chunk_name(layout.stored_name(path), numbers)
        return Results(self.journal.renamed(new_names), layout)

    def encoding(self, path: str) -> Encoding:
        steps = self.layout.chunks[path]
        return Encoding(path, tuple(steps.get(dim, 1) for dim in self.layout.dims(path)))

    def tile_shape(self, path: str, key: Key) -> tuple[int, ...]:
        return shape_of(self.layout.tile(path, key)) + self.layout.shape(VARIABLES[path].inner)

    def chunks_of(self, path: str, key: Key) -> dict[Numbers, str]:
        """The names of a tile's chunks, by their inner numbers."""
        array = self.layout.stored_name(path)
        inner = self.encoding(path).inner_numbers(self.tile_shape(path, key))
        return {numbers: chunk_name(array, (*key.values(), *numbers)) for numbers in inner}

    def tiles_held(self, path: str) -> list[Key]:
        """The keys of the tiles that have any chunk."""
        start, outer = f"{self.layout.stored_name(path)}/c.", self.layout.outer(path)
        names = (name for name in self.journal.checksums if name.startswith(start))
        held = sorted({split_name(name)[1][: len(outer)] for name in names})
        return [dict(zip(outer, numbers, strict=True)) for numbers in held]

    def _chunk(self, path: str, key: Key, name: str) -> bytes | None:
        while name in self.journal.checksums:
            if data := self.journal.read(name):
                return data
            if not self._catch_up():
                problem = "damaged, stale, or was rewritten by another program"
                problem = problem if self.folder.exists(f"{STORE}/{name}") else "missing"
                raise DamagedError(self.folder, Damage(path, key, f"{STORE}/{name} is {problem}"))
        return None

    def _catch_up(self) -> bool:
        """Whether a run has made commits since the journal was read."""
        latest = Journal.load(self.folder)
        if latest is None or latest.number == self.journal.number:
            return False
        if Layout.from_json(latest.attrs["layout"]).keys != self.layout.keys:
            raise InputError(f"{self.folder} has changed since it was opened; open it again")
        self.journal = latest
        return True

    def unvetted_tile(self, path: str, key: Key) -> Array:
        names = self.chunks_of(path, key)
        files = {numbers: self._chunk(path, key, name) for numbers, name in names.items()}
        present = {numbers: data for numbers, data in files.items() if data}
        return self.encoding(path).decode(present, self.tile_shape(path, key))

    def tile(self, path: str, key: Key) -> Array:
        """Raises `DamagedError` rather than give a wrong value."""
        values = self.unvetted_tile(path, key)
        if self.journal.number or path == "status" or not self.journal.checksums:
            return values
        places = self.layout.cells_of(path, self.layout.tile(path, key))
        is_of_users = metric_at(path) and group_of(path)
        names = ["status", *metric_paths(metric_at(path))[:1]] if is_of_users else ["status"]
        if not upgrade.vet(self.layout, path, values, places, self.cells(places, names)):
            name = next(iter(self.chunks_of(path, key).values()))
            raise DamagedError(
                self.folder, Damage(path, key, f"{STORE}/{name} is missing or stale")
            )
        return values

    def read(self, path: str, places: Places, tile: Callable[[Key], Array] | None = None) -> Array:
        """Whole rows. `places` may have further dimensions; along those it lacks, all are meant.

        Args:
            tile: gives a tile in place of the store.
        """
        spec, layout = VARIABLES[path], self.layout
        places = {dim: places.get(dim, range(layout.size(dim))) for dim in layout.outer(path)}
        out = spec.blank(shape_of(places) + layout.shape(spec.inner))
        if path not in layout.variables:
            return out
        return gather(places, layout.steps(path), tile or (lambda key: self.tile(path, key)), out)

    def cells(
        self,
        places: Places,
        paths: Iterable[str],
        read: Callable[[str, Places], Array] | None = None,
    ) -> Columns:
        """Single values, each for every cell. Monte Carlo's own are blank for other methods."""
        found, simulated = {}, self.is_simulated(places)
        for path in paths:
            values = self.layout.to_cells(path, (read or self.read)(path, places))
            if VARIABLES[path].monte_carlo_only:
                values = np.where(simulated, values, VARIABLES[path].blank(()))
            found[path] = values
        return found

    def is_simulated(self, places: Places) -> Array:
        """Whether the method is Monte Carlo, shaped to broadcast over cells."""
        methods = np.array([*self.layout.axes[METHOD], ""])[np.asarray(places[METHOD], int)]
        return np.asarray(methods == MONTE_CARLO).reshape(-1, *[1] * (len(places) - 1))

    def blocks(self, paths: Iterable[str]) -> Iterator[tuple[Places, Columns]]:
        """Of all cells that are not pending, a chunk at a time. A block has one method.

        It passes over damaged ones.
        """
        paths = ["status", *paths]
        for key in self.tiles_held("status"):
            places = self.layout.tile("status", key)
            try:
                cells = self.cells(places, paths)
            except DamagedError:
                continue
            yield places, cells

    def damage(self, paths: Iterable[str] | None = None) -> list[Damage]:
        """In these variables, by default all. It may be called during a run."""
        found = {}
        for path in paths or self.layout.variables:
            for key in self._suspects(path):
                try:
                    self._look_at(path, key)
                except DamagedError as error:
                    found[error.damage.text] = error.damage
        return list(found.values())

    def _look_at(self, path: str, key: Key) -> None:
        if not self.journal.number:
            self.tile(path, key)
            return
        for name in self.chunks_of(path, key).values():
            self._chunk(path, key, name)

    def _suspects(self, path: str) -> list[Key]:
        """The tiles of a variable that are worth a look."""
        layout, keys = self.layout, self.tiles_held(path)
        if not self.journal.number:  # nothing says which chunks it should have
            blocks = (layout.tile("status", key) for key in self.tiles_held("status"))
            keys += [key for places in blocks for key in layout.tiles(path, places)]
            return list({tuple(key.values()): key for key in keys}.values())
        if self.folder.is_local or not group_of(path):
            return keys
        # Behind a URL, reading a dataset's chunks would download all of it on every resume.
        array = layout.stored_name(path)
        listed = {f"{array}/{name}" for name in self.folder.names_in(f"{STORE}/{array}")}
        return [key for key in keys if not listed.issuperset(self.chunks_of(path, key).values())]

    @cached_property
    def deployment(self) -> Deployment | None:
        """What was read from the user's files."""
        arrays: dict[str, Any] = {one: self._input(one) for one in self.attribute("inputs")}
        return Deployment(**arrays) if arrays else None

    def _input(self, name: str) -> Array:
        array = f"{INPUTS}/{name}"
        places = self.journal.places_of(f"{array}/zarr.json")
        files = {"zarr.json": next(filter(None, map(self.folder.read, places)), None)}
        for chunk in [one for one in self.journal.checksums if one.startswith(f"{array}/")]:
            files[chunk.rpartition("/")[2]] = self.journal.read(chunk)
        values = upgrade.small_array(files) if len(files) > 1 else None
        if values is None:
            raise InputError(
                f"{self.folder}/{STORE}/{array} is damaged; run the sweep again with its files"
            )
        return values
