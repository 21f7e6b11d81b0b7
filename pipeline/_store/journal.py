"""A store's journal, which makes commits atomic and says which files are the store's own.

A commit first puts its new files outside the store. One entry of the journal then names them, with
their checksums, and from that moment they count. Only then are they moved into place. So a kill
leaves the store as it was before a commit, or as it is after it.
"""

import json
import re
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from numcodecs import Zstd

from pipeline._store.chunks import DECODING_ERRORS, checksum_of, is_intact
from pipeline._store.folder import STORE, Folder

# Zarr does not look inside an array's folder, so xarray neither copies nor rewrites it there.
JOURNAL = f"{STORE}/status/journal"
UNKNOWN = ""
"""The checksum of a chunk that no journal has listed yet."""
_CODEC = Zstd(level=1, checksum=True)
_MOST_ENTRIES = 16  # then one entry replaces them all, so that readers need few files
_ATTEMPTS = 3


class Staged(NamedTuple):
    """A file that waits in the run's folder for its commit."""

    name: str
    checksum: str


def is_chunk(name: str) -> bool:
    return bool(re.fullmatch(r"c(\.\d+)+", name.rpartition("/")[2]))


@dataclass
class Journal:
    """What all entries add up to. Files go by their names inside the store."""

    folder: Folder
    attrs: dict[str, Any] = field(default_factory=dict)
    """The root's attributes, which xarray may erase from the root itself."""
    checksums: dict[str, str] = field(default_factory=dict)
    """Of every chunk. One that is not listed is blank."""
    opened: dict[str, Any] = field(default_factory=dict)
    """By path, each file that the user's functions have read: its digest, and for which network."""
    sources: dict[str, list[str]] = field(default_factory=dict)
    """Where else a file may lie while the last commit is unfinished, the earliest place last."""
    obsolete: list[str] = field(default_factory=list)
    """The files that the last commit deletes."""
    number: int = 0
    """Of the last entry; 0 for a store without a journal."""
    entries: int = 0

    @classmethod
    def load(cls, folder: Folder) -> "Journal | None":
        """None if the store has no journal, or a damaged one."""
        for _ in range(_ATTEMPTS):  # a run may replace the entries while they are read
            numbers = [int(name) for name in folder.names_in(JOURNAL) if name.isdigit()]
            if not numbers:
                return None
            try:
                entries = _entries_up_to(folder, max(numbers))
            except DECODING_ERRORS:
                continue
            journal = cls(folder, number=max(numbers), entries=len(entries))
            for entry in entries:
                journal._apply(entry)
            return journal
        return None

    def _apply(self, entry: dict[str, Any]) -> None:
        self.attrs = entry.get("attrs", self.attrs)
        self.sources, self.obsolete = entry["sources"], entry["obsolete"]
        self.checksums.update(entry["checksums"])
        self.opened.update(entry["opened"])
        for name in self.obsolete:
            self.checksums.pop(name, None)

    def places_of(self, name: str) -> list[str]:
        return [f"{STORE}/{name}", *self.sources.get(name, ())]

    def read(self, name: str) -> bytes | None:
        """A listed chunk; None if no file has its checksum."""
        places = self.places_of(name)
        for place in (*places, places[0]):  # it may be moved between two looks
            data = self.folder.read(place)
            if data and self.checksums[name] in (UNKNOWN, checksum_of(data)) and is_intact(data):
                self.checksums[name] = checksum_of(data)
                return data
        return None

    def renamed(self, new_names: dict[str, str]) -> "Journal":
        """A copy in which chunks have other names. Its next commit moves their files."""
        checksums = {new_names.get(name, name): one for name, one in self.checksums.items()}
        sources = {name: one for name, one in self.sources.items() if name not in new_names}
        sources |= {new: self.places_of(old) for old, new in new_names.items()}
        return replace(self, checksums=checksums, sources=sources)

    def commit(
        self, files: dict[str, Staged | None], attrs: dict[str, Any], opened: dict[str, Any]
    ) -> None:
        """Only the holder of the lock may do this. A file that is None is deleted."""
        is_whole = not self.number or bool(self.sources) or self.entries >= _MOST_ENTRIES
        staged = {name: file for name, file in files.items() if file}
        obsolete = [name for name in files if name not in staged]
        sources = {name: one for name, one in self.sources.items() if name not in files}
        entry: dict[str, Any] = {
            "checksums": {name: file.checksum for name, file in staged.items() if is_chunk(name)},
            "sources": sources | {name: [file.name] for name, file in staged.items()},
            "obsolete": obsolete,
            "opened": opened,
        }
        if is_whole or attrs != self.attrs:
            entry["attrs"] = attrs
        self._apply(entry)
        if is_whole:
            entry |= {"is_whole": True, "checksums": self.checksums, "opened": self.opened}
        earlier = self.folder.names_in(JOURNAL) if is_whole else []
        # After a damaged journal, the new one must not be taken for an older part of it.
        self.number = max([self.number, *(int(name) for name in earlier if name.isdigit())]) + 1
        self.entries = 1 if is_whole else self.entries + 1
        data = bytes(_CODEC.encode(json.dumps(entry).encode()))
        self.folder.write(f"{JOURNAL}/{self.number}", data)
        self._move(self.sources)
        for name in earlier:
            self.folder.delete(f"{JOURNAL}/{name}")

    def finish(self) -> None:
        """Complete a commit that was cut short."""
        if not self.number:
            return
        parents = {places[-1].rpartition("/")[0] for places in self.sources.values()}
        present = {f"{one}/{name}" for one in parents for name in self.folder.names_in(one)}
        self._move({name: one for name, one in self.sources.items() if one[-1] in present})

    def _move(self, sources: dict[str, list[str]]) -> None:
        # Plain xarray knows no journal, so it sees a cell as done only after its values.
        names = sorted(sources, key=lambda name: name.startswith("status/"))
        self.folder.move({sources[name][-1]: f"{STORE}/{name}" for name in names})
        for name in self.obsolete:
            self.folder.delete(f"{STORE}/{name}")
        self.sources, self.obsolete = {}, []


def _entries_up_to(folder: Folder, number: int) -> list[dict[str, Any]]:
    """From the last one that stands alone. Raises one of `DECODING_ERRORS` if any is lost."""
    entries: list[dict[str, Any]] = []
    while not (entries and entries[-1].get("is_whole")):
        data = folder.read(f"{JOURNAL}/{number - len(entries)}") or b"lost"
        entries.append(json.loads(bytes(_CODEC.decode(data))))
    return entries[::-1]
