"""The user's own channels, from a file of arrays. It is read a few setups at a time."""

import math
from collections.abc import Iterator
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from sere._files.arrays import MAX_ENTRIES, SUFFIXES, Arrays, arrays_of, require_array
from sere._files.axes import CHANNEL_AXES, arranged, checked_channels_axes, fitting_shape
from sere._files.sources import Source
from sere._nodes.deployment import Deployment, antennas_of_channels
from sere._propagation import own_channels
from sere._propagation.own_channels import ChannelArray
from sere._types import Array, Indices, Vector

MAX_BYTES, MAX_PACKED_BYTES = 2**42, 2**32
_ENTRIES_AT_ONCE = 2**21


class ChannelFile:
    """A slice of it is an array by (setup, sample, user, antenna)."""

    def __init__(self, path: Path, variable: str | None, axes: Any) -> None:
        source = Source.of(path, MAX_BYTES)
        if is_packed := bool(source.member or source.gzipped):
            source = Source.of(path, MAX_PACKED_BYTES)
        if source.suffix not in SUFFIXES:
            raise ValueError(f"{source}: channels must be in one of {', '.join(SUFFIXES)}")
        self.source, self._stamp = source, _stamp(path)
        self.axes = None if axes is None else checked_channels_axes("channels_axes", axes)
        with arrays_of(source) as arrays:
            self._name = _pick(source, arrays, variable)
            self.shape_in_file = arrays.shapes[self._name]
            self._names, self._shape = self._named_shape()
            self.lengths = {
                axis: math.prod(self._shape[i] for i in self._places(axis)) for axis in CHANNEL_AXES
            }
            setups, samples, users, stations, antennas = self.lengths.values()
            self.shape = setups, samples, users, stations * antennas
            self._check_size()
            corner = tuple(slice(1) for _ in self.shape_in_file)
            first = None if is_packed else arrays.part(self._name, corner)
            self._whole = None if first is not None else np.asarray(arrays.load(self._name))
        held = self._whole if first is None else first
        own_channels.require_complex(
            f"{source}: {self._name or 'its array'}", np.asarray(held).dtype
        )

    def _named_shape(self) -> tuple[list[str], tuple[int, ...]]:
        names, shape = (self.axes or "").split(","), self.shape_in_file
        where = f"{self.source}: {self._name or 'its array'} has the shape {shape}"
        if self.axes is None:
            raise ValueError(
                f"{where}; set channels_axes to its axes in order, from {', '.join(CHANNEL_AXES)}"
            )
        if not math.prod(shape):
            raise ValueError(f"{where}, and is empty")
        # Only MATLAB drops axes of length 1 at the end. Elsewhere a missing axis is a mistake.
        is_short = len(shape) < len(names) and self.source.suffix != ".mat"
        if is_short or (fitting := fitting_shape(shape, len(names))) is None:
            raise ValueError(
                f"{where}, and channels_axes names {len(names)} axes ({self.axes}); name each "
                "axis, or leave out all those of length 1"
            )
        return names, fitting

    def _places(self, axis: str) -> list[int]:
        return [place for place, name in enumerate(self._names) if name == axis]

    def _check_size(self) -> None:
        own_channels.check_size(f"{self.source}: in one setup", self.shape[1:])
        if math.prod(self.shape) // self.shape[1] > MAX_ENTRIES:
            raise ValueError(
                f"{self.source}: setups x users x antennas may be at most {MAX_ENTRIES:,}; split "
                "the file"
            )

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, setups: slice) -> Array:
        if self._whole is not None:
            return self._of(range(len(self))[setups], self._whole.__getitem__)
        if _stamp(self.source.path) != self._stamp:
            raise ValueError(f"{self.source} has changed or gone since it was first read")
        with arrays_of(self.source) as arrays:
            return self._of(range(len(self))[setups], lambda box: arrays.part(self._name, box))

    def _of(self, setups: range, read: Any) -> Array:
        parts = []
        for box in self._boxes(setups):
            # The file's own axes are the named ones, but for some of length 1.
            spans = (span for span, length in zip(box, self._shape, strict=True) if length > 1)
            values = read(tuple(next(spans) if n > 1 else slice(1) for n in self.shape_in_file))
            values = values.reshape([span.stop - span.start for span in box])
            parts.append(arranged(self.source, "", values, str(self.axes), CHANNEL_AXES))
        return np.concatenate(parts).reshape(len(setups), *self.shape[1:])

    def _boxes(self, setups: range) -> Iterator[list[slice]]:
        """Along the named axes. One holds all these setups, unless several axes count those."""
        places, box = self._places("setup"), [slice(0, length) for length in self._shape]
        if len(places) < 2:
            yield [
                slice(setups.start, setups.stop) if i in places else s for i, s in enumerate(box)
            ]
            return
        for setup in setups:
            index = np.unravel_index(setup, [self._shape[place] for place in places])
            for place, at in zip(places, map(int, index), strict=True):
                box[place] = slice(at, at + 1)
            yield box

    def gains_and_checksums(self, per_station: Indices) -> tuple[Vector, Indices]:
        """Each setup's, by one pass that checks every value."""
        gains, checksums = [], []
        step = max(1, _ENTRIES_AT_ONCE // math.prod(self.shape[1:]))
        for first in range(0, len(self), step):
            for setup, values in enumerate(self[first : first + step], first):
                name = f"{self.source}, setup {setup}" if len(self) > 1 else self.source
                channels = ChannelArray(values, name)
                gains.append(channels.gains(per_station, 0))
                checksums.append(channels.checksum())
        return np.array(gains), np.array(checksums)


def read_channels(given: Any, variable: str | None, axes: Any, antennas: Any) -> Deployment:
    """From a path, or else as `Network.from_channels` takes them."""
    if not isinstance(given, str | PathLike):
        source = own_channels.source_of(given)
        counts = antennas_of_channels(1 if antennas is None else antennas, source.shape[1])
        return Deployment(counts, gains=source.gains(counts, 0), channels=source)
    file = ChannelFile(Path(given).expanduser(), variable, axes)
    counts = _antennas(file, antennas)
    gains, checksums = file.gains_and_checksums(counts)
    lengths = ", ".join(f"{n:,} {axis}{'s' * (n > 1)}" for axis, n in file.lengths.items())
    note = f"channels: {file.source}: the shape {file.shape_in_file} as {lengths}"
    setups = gains if len(gains) > 1 else None
    nodes = Deployment(
        counts, gains=gains[0], setups=setups, notes=(note,), channel_checksums=checksums
    )
    return _with_channels(nodes, file)


def reopened(
    kept: Deployment, given: Any, variable: str | None, axes: Any, setup: int
) -> Deployment:
    """A store's deployment with its channels again. Of a file, only that setup is checked."""
    if kept.channel_checksums is None:
        return replace(kept, channels=own_channels.source_of(given))
    file, checksums = ChannelFile(Path(given).expanduser(), variable, axes), kept.channel_checksums
    setup = setup if len(checksums) > 1 else 0
    is_alike = len(file) == len(checksums) > setup
    if not is_alike or ChannelArray(file[setup : setup + 1][0]).checksum() != checksums[setup]:
        raise ValueError(f"{file.source} holds other channels than the store was made with")
    return _with_channels(kept, file)


def _with_channels(nodes: Deployment, file: ChannelFile) -> Deployment:
    if len(file) > 1:
        return replace(nodes, channel_setups=file)
    return replace(nodes, channels=ChannelArray(file[:1][0], file.source))


def _antennas(file: ChannelFile, given: Any) -> Indices:
    """Without an axis of stations, the user may share the antennas out."""
    stations, each = file.lengths["station"], file.lengths["antenna"]
    try:
        counts = antennas_of_channels(each if given is None else given, stations * each)
    except ValueError as error:
        raise ValueError(f"{file.source}: {error}") from None
    if "station" in str(file.axes) and (counts != each).any():
        raise ValueError(
            f"{file.source}: by channels_axes its {stations:,} stations have {each:,} antennas "
            "each; leave antennas out"
        )
    return counts


def _stamp(path: Path) -> tuple[int, int] | None:
    return (path.stat().st_size, path.stat().st_mtime_ns) if path.is_file() else None


def _pick(source: Source, arrays: Arrays, variable: str | None) -> str:
    if variable is None and len(arrays.shapes) == 1:
        (variable,) = arrays.shapes
    return require_array(source, arrays, "channels_variable", variable)
