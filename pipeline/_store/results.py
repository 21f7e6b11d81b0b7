"""An existing store. Nothing here writes, and nothing imports what the stored config names."""

import json
from functools import cached_property
from typing import Any

import numpy as np

from pipeline._axes import METHOD
from pipeline._config.schema import MONTE_CARLO
from pipeline._errors import InputError
from pipeline._store.arrays import DECODING_ERRORS, StoredArray, open_array
from pipeline._store.coordinates import coordinate_values
from pipeline._store.folder import STORE, Folder
from pipeline._store.layout import INPUTS, VARIABLES, Layout, Region
from pipeline._store.metadata import read_attributes
from pipeline._store.records import Records
from pipeline._store.upgrade import config_of
from pipeline._store.zarr_stores import zarr_store
from pipeline._types import Array
from sere._internal import Deployment


class Results:
    """A run's store, as its root attributes describe it.

    Those are written last when a store grows, so arrays may be larger than `layout`.
    """

    def __init__(
        self, folder: Folder, writable: bool = False, layout: Layout | None = None
    ) -> None:
        """`layout` shows the store with axes that it has yet to gain."""
        self.folder = folder
        with folder.explained("It cannot be read.", InputError):
            self.attrs, self.has_records = read_attributes(folder)
        self.layout = layout or Layout(**json.loads(self.attrs["layout"]))
        self.config: dict[str, Any] = config_of(self.attrs)
        self.store = zarr_store(folder, read_only=not writable)
        self._arrays: dict[str, StoredArray] = {}
        self._moves: dict[str, dict[str, Array]] = {}
        if not self.layout.block:  # format 1
            self.layout.block.update(self._first_block())
        self.records = Records(folder, self.layout)

    def _first_block(self) -> dict[str, int]:
        try:
            return self.array("status").steps
        except InputError:
            return self.layout.chunks("status")

    @classmethod
    def find(cls, folder: Folder, writable: bool = False) -> "Results | None":
        """None if the folder has no store yet."""
        with folder.explained("It cannot be read.", InputError):
            present = folder.names_in(STORE)
        return cls(folder, writable) if present else None

    def array(self, path: str) -> StoredArray:
        if (array := self._arrays.get(path)) is None:
            array = self._arrays[path] = StoredArray(self.folder, self.store, self.layout, path)
        return array

    def forget(self) -> None:
        """Look at the files anew, since a run may be writing."""
        self._arrays, self._moves = {}, {}
        self.records.forget()

    def reasons(self) -> list[str]:
        attrs: Any = self.array("reason").zarr.attrs
        return list(attrs.get("reasons", ()))

    def cells_of(self, path: str, region: Region) -> Region:
        """The cells that this region of a variable belongs to."""
        cells = {dim: region[dim] for dim in self.layout.outer(path) if dim in region}
        if VARIABLES[path].monte_carlo_only:
            place = self.layout.places[METHOD].get(MONTE_CARLO, self.layout.size(METHOD))
            cells[METHOD] = slice(place, place + 1)
        return self.layout.bounded(self.layout.cell_dims, cells)

    def moves(self, group: str) -> dict[str, Array]:
        """Where a group's coordinate arrays put each label, along the axes that xarray reordered.

        A label that they lack has the place -1.
        """
        if group not in self._moves:
            found = {dim: self._places_on_disk(group, dim) for dim in self.layout.groups()[group]}
            self._moves[group] = {dim: to for dim, to in found.items() if to is not None}
        return self._moves[group]

    def _places_on_disk(self, group: str, dim: str) -> Array | None:
        ours = coordinate_values(self.layout.labels(dim))
        try:
            array = open_array(self.folder, self.store, f"{group}/{dim}".lstrip("/"))
            written = np.asarray(array[: len(ours)]).astype(ours.dtype)
        except DECODING_ERRORS:  # missing or damaged, which is not xarray's doing
            return None
        if len(written) < len(ours) or np.array_equal(written, ours):
            return None
        places = {str(label): place for place, label in enumerate(written)}
        found = np.array([places.get(str(label), -1) for label in ours])
        return None if (found == np.arange(len(ours))).all() or (found < 0).all() else found

    @cached_property
    def deployment(self) -> Deployment | None:
        try:
            arrays: dict[str, Any] = {
                name: np.asarray(open_array(self.folder, self.store, f"{INPUTS}/{name}")[...])
                for name in json.loads(self.attrs["inputs"])
            }
        except DECODING_ERRORS:
            raise InputError(
                f"{self.folder}/{STORE}/{INPUTS} is damaged; run the sweep again with its files"
            ) from None
        return Deployment(**arrays) if arrays else None
