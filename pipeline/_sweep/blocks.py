"""What travels between the driver and the workers: regions of the grid out, and arrays back.

All arrays have their dimensions in the store's order, and their places in the request's.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pipeline._axes import METHOD, REALIZATION, SCHEME, Level, Point, in_working_order
from pipeline._store.layout import Status
from pipeline._store.places import Columns, shape_of
from pipeline._store.staging import Packed, Packer
from pipeline._study.study import Setups, Study
from pipeline._types import Array
from sere._internal import METHODS

if TYPE_CHECKING:
    from pipeline._sweep.witnesses import Witness

Box = dict[str, range]
"""Places in the request's labels, along each dimension of a cell."""

Opened = tuple[tuple[str, str, Point | None], ...]
"""Files that the user's functions have read: the path, a digest, and for which network."""
USER_ARRAYS = ("users/rate", "users/signal_w", "users/intra_w", "users/inter_w")
SENT_ARRAYS = ("users/power_w", "stations/power_w")


class Grid:
    """The dimensions of a request. Which cells are sampled goes by scheme: ask `of(box)`."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._variants: dict[int, Grid] = {}
        self.axes = study.cell_axes
        self.dims = [axis.dim for axis in self.axes]
        working = in_working_order(self.axes)
        self.working_dims = [axis.dim for axis in working]
        self.network_dims = [axis.dim for axis in working if axis.level < Level.SETTING]
        self.setting_dims = [axis.dim for axis in working if axis.level == Level.SETTING]
        sizes = {dim: len(labels) for dim, labels in study.labels.items()}
        sizes[REALIZATION] = study.config.sweep.realizations
        self.whole: Box = {dim: range(sizes[dim]) for dim in self.dims}

        draws = np.array([METHODS[name].draws_samples for name in study.config.methods])
        self.simulated, self.sampler = self.along([METHOD], draws), int(draws.argmax())
        """The place of the one method that draws samples, if there is any."""

    @cached_property
    def sampled(self) -> Array:
        """The Monte Carlo cells whose rate is a mean of samples that any task can draw."""
        at_once = np.array(list(map(self._study.runs_whole, range(len(self._study.settings)))))
        at_once = at_once.reshape([len(self.whole[dim]) for dim in self.setting_dims])
        return np.asarray(self.simulated & ~self.along(self.setting_dims, at_once))

    def of(self, box: Box) -> "Grid":
        """That of the box's scheme."""
        if not self._study.config.schemes:
            return self
        if (place := box[SCHEME].start) not in self._variants:
            self._variants[place] = Grid(self._study.variant(box))
        return self._variants[place]

    def along(self, dims: list[str], values: Array) -> Array:
        """Values over some dimensions, in the store's order, shaped to broadcast over cells."""
        return values[tuple(slice(None) if dim in dims else None for dim in self.dims)]

    def working(self, cells: Array) -> Array:
        """A view in which networks come first, and then the settings and methods."""
        return cells.transpose([self.dims.index(dim) for dim in self.working_dims])


class Block(NamedTuple):
    """A task's work. It lies in one scheme, and spans all settings and methods of its networks."""

    box: Box
    wanted: Array
    """Which cells to compute. It broadcasts over the box, so that "all" takes no room."""
    samples: range
    """The fading samples that it may draw; all of them, unless its one network is split."""
    seconds: float
    """By `Costs`."""

    def cells(self) -> Array:
        return np.broadcast_to(self.wanted, shape_of(self.box))

    def part(self, dim: str, span: slice) -> "Block":
        """Its `seconds` are left to the caller."""
        wanted = self.cells()[tuple(span if one == dim else slice(None) for one in self.box)]
        wanted = np.array(True) if wanted.all() else wanted.copy()
        return self._replace(box=self.box | {dim: self.box[dim][span]}, wanted=wanted)


class Earlier(NamedTuple):
    """What the store has of a block's Monte Carlo cells. These arrays lack the method."""

    drawn: Array
    """Whether each of the block's samples is there."""
    rows: dict[str, Array]
    """A dataset's running means over those."""


class Finished(NamedTuple):
    """A block's cells that lack only metrics."""

    cells: Array
    values: Columns
    """Those of `revisits.FIELDS`."""


class Task(NamedTuple):
    block: Block | None
    """None for a task that only shows that a worker lives."""
    earlier: Earlier | None = None
    stages: bool = True
    """Whether the worker may write its chunks itself."""
    setups: Setups | None = None
    """The user's gain matrices and channels, for the block's realizations."""
    is_guarded: bool = False
    """Whether its cells are rated in a child process, so that a crash spares the worker."""
    repeats: bool = False
    """Whether to rate its first network twice, which shows a function that is random by itself."""
    finished: Finished | None = None
    fingerprints: Array | None = None
    """Of the block's own networks, as far as the store has them."""


class Assignment(NamedTuple):
    """What all tasks of a run share."""

    study: Study
    packer: Packer
    worker_bytes: float | None
    """What a task may use."""


class Outcome(NamedTuple):
    cells: dict[str, Array]
    """Single values by variable. `status` is pending where nothing but metrics was computed."""
    reasons: list[str]
    """What `cells["reason"]` counts in."""
    samples: Array | None
    """The mean rate in each of the block's samples; NaN where none was drawn."""
    rows: dict[str, Packed]
    seconds: float
    witnesses: Sequence["Witness"] = ()
    opened: Opened = ()

    @classmethod
    def failed(cls, block: Block, reason: str) -> "Outcome":
        status = np.where(block.cells(), Status.FAILED, Status.PENDING)
        return cls({"status": status, "reason": np.zeros_like(status)}, [reason], None, {}, 0.0)
