"""The user's own channels and correlation matrices, from files of arrays."""

import math
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from sere._files.arrays import (
    MAX_ARRAY_BYTES,
    MAX_ENTRIES,
    arranged,
    arrays_of,
    chosen,
    named_shape,
    only_reading,
)
from sere._files.keywords import CHANNEL_AXES, Files
from sere._files.sources import Source
from sere._nodes.deployment import Deployment, antennas_of_channels
from sere._propagation import correlation, own_channels
from sere._propagation.own_channels import ChannelArray
from sere._types import Array, Indices, Vector

MAX_BYTES, MAX_PACKED_BYTES = 2**42, 2**32
_ENTRIES_AT_ONCE = 2**21
_ROUNDING = 1e-4  # of a trace that is meant to be the count of antennas


class ChannelFile:
    """A slice of it is an array by (setup, sample, user, antenna), which is read only then."""

    def __init__(self, files: Files) -> None:
        source = Source.of(files.channels, MAX_BYTES)
        self.source = replace(source, most_bytes=MAX_PACKED_BYTES) if source.is_packed else source
        self._stamp, self._axes = _stamp(source.path), files.channels_axes or ""
        with arrays_of(self.source, "channels", files.channels_variable) as arrays:
            self._name = chosen(source, arrays, "channels", files.channels_variable)
            where, self.shape_in_file = f"{source}: {self._name or 'it'}", arrays.shapes[self._name]
            if not self._axes:
                raise ValueError(
                    f"{source} holds {arrays.listing()}. Set channels_axes to the axes of "
                    f"{self._name or 'that'} in order, from {', '.join(CHANNEL_AXES)}"
                )
            # Elsewhere than in MATLAB, a missing axis is a mistake.
            self._shape = named_shape(
                where, "channels_axes", self.shape_in_file, self._axes, source.suffix == ".mat"
            )
            self.lengths = {
                axis: math.prod(self._shape[i] for i in self._places(axis)) for axis in CHANNEL_AXES
            }
            self._check_size()
            self._user_antenna = self._chosen_antenna(files.user_antenna)
            first = arrays.part(self._name, tuple(slice(1) for _ in self.shape_in_file))
            is_lazy = first is not None and not source.is_packed
            self._whole = None if is_lazy else np.asarray(arrays.load(self._name))
        own_channels.require_complex(where, np.asarray(first if is_lazy else self._whole).dtype)

    def _places(self, axis: str) -> list[int]:
        return [place for place, name in enumerate(self._axes.split(",")) if name == axis]

    def _check_size(self) -> None:
        setups, samples, subcarriers, users, *others = self.lengths.values()
        shape = samples * subcarriers, users, math.prod(others)
        own_channels.check_size(f"{self.source}: in one setup", shape)
        if setups * users * math.prod(others) > MAX_ENTRIES:
            raise ValueError(
                f"{self.source}: setups x users x antennas may be at most {MAX_ENTRIES:,}; split "
                "the file"
            )

    def _chosen_antenna(self, given: int | None) -> int:
        count = self.lengths["user_antenna"]
        if (given is None and count > 1) or (given or 0) >= count:
            raise ValueError(
                f"{self.source}: its users have {count} antenna{'s' * (count > 1)} each, and ours "
                f"use one; choose it as user_antenna=0" + f" to {count - 1}" * (count > 1)
            )
        return given or 0

    @property
    def is_one_band(self) -> bool:
        return self.lengths["sample"] == 1 and self.lengths["subcarrier"] > 1

    def __len__(self) -> int:
        return self.lengths["setup"]

    @property
    def shape(self) -> tuple[int, ...]:
        setups, samples, subcarriers, users, stations, antennas, *_ = self.lengths.values()
        return setups, samples * subcarriers, users, stations * antennas

    def __getitem__(self, setups: slice) -> Array:
        if self._whole is not None:
            return self._of(range(len(self))[setups], self._whole.__getitem__)
        if _stamp(self.source.path) != self._stamp:
            raise ValueError(f"{self.source} has changed or gone since it was first read")
        with arrays_of(self.source, "channels") as arrays:
            return self._of(range(len(self))[setups], lambda box: arrays.part(self._name, box))

    def _of(self, setups: range, read: Any) -> Array:
        parts = []
        for box in self._boxes(setups):
            # The file's own axes are the named ones, but for some of length 1.
            spans = (span for span, length in zip(box, self._shape, strict=True) if length > 1)
            values = read(tuple(next(spans) if n > 1 else slice(1) for n in self.shape_in_file))
            values = values.reshape([span.stop - span.start for span in box])
            paths = arranged(values, self._axes, CHANNEL_AXES)[..., self._user_antenna, :]
            parts.append(paths.sum(axis=-1) if paths.shape[-1] > 1 else paths[..., 0])
        return np.concatenate(parts).reshape(len(setups), *self.shape[1:])

    def _boxes(self, setups: range) -> Iterator[list[slice]]:
        """Along the named axes. One holds all these setups, unless several axes count those."""
        places, box = self._places("setup"), [slice(0, length) for length in self._shape]
        if len(places) < 2:
            span = slice(setups.start, setups.stop)
            yield [span if place in places else whole for place, whole in enumerate(box)]
            return
        for setup in setups:
            index = np.unravel_index(setup, [self._shape[place] for place in places])
            for place, at in zip(places, map(int, index), strict=True):
                box[place] = slice(at, at + 1)
            yield box

    def checksum(self, channels: ChannelArray) -> int:
        """Of one setup. The same values have other errors as a band than as samples."""
        return channels.checksum() ^ self.is_one_band

    def gains_and_checksums(self, per_station: Indices) -> tuple[Vector, Indices]:
        """Each setup's, by one pass that checks every value."""
        if self.source.suffix == ".npz" and self._whole is None:  # its parts bypass its checksum
            with arrays_of(self.source, "channels"), zipfile.ZipFile(self.source.path) as archive:
                if damaged := archive.testzip():
                    raise ValueError(f"{damaged} does not have its checksum")
        gains, checksums = [], []
        step = max(1, _ENTRIES_AT_ONCE * len(self) // math.prod(self._shape))
        for first in range(0, len(self), step):
            for setup, values in enumerate(self[first : first + step], first):
                name = f"{self.source}, setup {setup}" if len(self) > 1 else self.source
                channels = ChannelArray(values, name)
                gains.append(channels.gains(per_station, 0))
                checksums.append(self.checksum(channels))
        return np.array(gains), np.array(checksums)

    def antennas(self, given: Any) -> Indices:
        """Without an axis of stations, the user may share the antennas out."""
        stations, each = self.lengths["station"], self.lengths["antenna"]
        try:
            counts = antennas_of_channels(each if given is None else given, stations * each)
        except ValueError as error:
            raise ValueError(f"{self.source}: {error}") from None
        if self._places("station") and (counts != each).any():
            raise ValueError(
                f"{self.source}: by channels_axes its {stations:,} stations have {each:,} "
                "antennas each; leave antennas out"
            )
        return counts


def _stamp(path: Path) -> tuple[int, int] | None:
    return (path.stat().st_size, path.stat().st_mtime_ns) if path.is_file() else None


def read_channels(files: Files, antennas: Any) -> Deployment:
    """From a path, or else as `Network.from_channels` takes them."""
    if not isinstance(files.channels, str | PathLike):
        source = own_channels.source_of(files.channels)
        counts = antennas_of_channels(1 if antennas is None else antennas, source.shape[1])
        return Deployment(counts, gains=source.gains(counts, 0), channels=source)
    file = ChannelFile(files)
    counts = file.antennas(antennas)
    gains, checksums = file.gains_and_checksums(counts)
    lengths = (f"{n:,} {axis.replace('_', ' ')}s" for axis, n in file.lengths.items() if n > 1)
    note = f"channels: {file.source}: the shape {file.shape_in_file} as {', '.join(lengths)}"
    setups = gains if len(gains) > 1 else None
    nodes = Deployment(
        counts, gains=gains[0], setups=setups, notes=(note,), channel_checksums=checksums
    )
    return _with_channels(nodes, file)


def reopened(kept: Deployment, files: Files, setup: int) -> Deployment:
    """A store's deployment with its channels again. Of a file, only that setup is checked."""
    if (checksums := kept.channel_checksums) is None:
        return replace(kept, channels=own_channels.source_of(files.channels))
    file, setup = ChannelFile(files), setup if len(checksums) > 1 else 0
    is_alike = len(file) == len(checksums) > setup
    if not is_alike or file.checksum(ChannelArray(file[setup : setup + 1][0])) != checksums[setup]:
        raise ValueError(f"{file.source} holds other channels than the store was made with")
    return _with_channels(kept, file)


def _with_channels(nodes: Deployment, file: ChannelFile) -> Deployment:
    nodes = replace(nodes, is_one_band=file.is_one_band)
    if len(file) > 1:
        return replace(nodes, channel_setups=file)
    return replace(nodes, channels=ChannelArray(file[:1][0], file.source))


def read_correlation(files: Files, K: int | None, stations: int) -> Array:
    """(user, station, N, N), at the file's own scale."""
    source, variable = Source.of(files.correlation, MAX_ARRAY_BYTES), files.correlation_variable
    if K is None:
        raise ValueError(f"{source}: correlation matrices need a table of users, or a gain matrix")
    with arrays_of(source, "correlation", variable) as arrays:
        name = chosen(source, arrays, "correlation", variable, 2 + (K > 1) + (stations > 1))
        shape, lengths = arrays.shapes[name], {"user": K, "station": stations}
        axes = files.correlation_axes or only_reading(shape, [*lengths, *["antenna"] * 2], lengths)
        if not axes:
            raise ValueError(
                f"{source} holds {arrays.listing()}, and the network has {K:,} users and "
                f"{stations:,} stations. Set correlation_axes to its axes in order; for the "
                "book's R(N, N, L, K) that is antenna,antenna,station,user"
            )
        shape = named_shape(f"{source}: {name or 'it'}", "correlation_axes", shape, axes)
        values = np.asarray(arrays.load(name)).reshape(shape)
    names = axes.replace("antenna", "row", 1).replace("antenna", "column")
    matrices = arranged(values, names, ("user", "station", "row", "column"))
    if matrices.shape != (K, stations, *[matrices.shape[2]] * 2) or values.dtype.kind not in "iufc":
        raise ValueError(
            f"{source}: the axes {axes} of its shape {shape} give no square matrices of numbers "
            f"for {K:,} users and {stations:,} stations, as are left after near and where"
        )
    return matrices


def normalized(files: Files, matrices: Array, antennas: Indices) -> Array:
    """Files often have the gain in each matrix. Here the gain comes from elsewhere."""
    scale = np.trace(matrices, axis1=2, axis2=3).real / antennas
    scale[(np.abs(scale - 1) <= _ROUNDING) | ~np.isfinite(scale) | (scale <= 0)] = 1
    N = matrices.shape[-1]
    identity = np.eye(N) * (np.arange(N) < antennas[:, None, None])
    has_no_path = ~matrices.any(axis=(2, 3), keepdims=True)
    try:
        correlation.check_size(*matrices.shape[:3])
        matrices = np.where(has_no_path, identity, matrices / scale[..., None, None])
        return correlation.Given(matrices, len(matrices), antennas).whole()
    except ValueError as error:
        raise ValueError(f"{files.correlation}: {error}; is correlation_axes right?") from None
