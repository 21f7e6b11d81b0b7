"""What a sampler gives: for each fading sample, every beam's effective gains and its energy.

A beam is a direction v on one transmitter's antennas. Channels h are over the noise's amplitude,
and in the uplink each stream's counts times the root of its watts.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from sere import _checks
from sere._model.beams import Beams
from sere._model.system import SystemModel
from sere._numerics.jit import kernel
from sere._types import Array, Indices, Vector


class Sums(NamedTuple):
    """Over the samples of each group. The first two are of x less a `shift`."""

    mean: Array
    """(group, beam, place among its stream's `copilots`): of x."""
    square: Vector
    """Likewise of |x|²."""
    power: Vector
    """(group, beam, stream): of |x|²."""
    energy: Vector
    """(group, part), as in `Samples`."""

    @classmethod
    def zeros(cls, system: SystemModel, groups: int) -> "Sums":
        beams, (streams, copilots) = len(system.beams.stream), system.beams.copilots.shape
        return cls(
            mean=np.zeros((groups, beams, copilots), complex),
            square=np.zeros((groups, beams, copilots)),
            power=np.zeros((groups, beams, streams)),
            energy=np.zeros((groups, len(energy_starts(system)) - 1)),
        )


class Interferers(NamedTuple):
    """For each stream, the others in classes, within which second moments are added up."""

    kind: Indices
    """(stream, other): the class, or -1 for none."""
    classes: int
    starts: Indices
    """(stream + 1,): where each stream's (beam, beam) matrix begins in a flat row."""


class JointSums(NamedTuple):
    """Over the samples of each group, for beams that depend on each other."""

    mean: Array
    """(group, beam, stream): of x. Under LSFD only that of a beam's own stream is needed."""
    energy: Vector
    second: Array
    """(group, class, pair of one stream's beams): of x_kb conj(x_kb'), for the class's k.

    Under LSFD only the lower triangles are filled.
    """


class Block(ABC):
    """Some consecutive samples, in whichever layout their sampler works."""

    @abstractmethod
    def arrays(self) -> "Samples": ...

    def first_gains(self) -> Array:
        """The first sample's x, by (beam, stream)."""
        return np.asarray(self.arrays().x[0])

    def add_sums(self, beams: Beams, group: Indices, shift: Array, into: Sums) -> None:
        """`group` is each sample's, and `shift` is shaped like one group's `mean`."""
        samples = self.arrays()
        _add_sums(beams, samples.x.view(samples.x.real.dtype), samples.energy, group, shift, into)

    def add_joint_sums(
        self, beams: Beams, group: Indices, interferers: Interferers, into: JointSums
    ) -> None:
        """In double precision, since LSFD may null the strongest part of a second moment."""
        samples, is_by_stream = self.arrays(), into.second.dtype.kind == "f"
        for number in np.unique(group):
            run = slice(*group.searchsorted([number, number + 1]))
            into.mean[number] += samples.x[run].sum(axis=0, dtype=complex)
            into.energy[number] += samples.energy[run].sum(axis=0)
            for i in np.unique(beams.stream).tolist() if interferers.classes else ():
                x = samples.x[run, beams.of_stream(i)]
                second = into.second[number, :, interferers.starts[i] : interferers.starts[i + 1]]
                if is_by_stream:
                    rows = x.T.astype(complex)  # (stream, beam, sample)
                    second += (rows @ rows.conj().mT).real.reshape(second.shape)
                    continue
                for kind, total in enumerate(second):
                    _add_gram(x.swapaxes(0, 1)[:, :, interferers.kind[i] == kind], total)


def _add_gram(x: Array, flat: Array) -> None:
    """From (beam, ...), the lower triangle of Σ x_b conj(x_b')."""
    from scipy.linalg.blas import zherk

    if x.size:
        rows, total = x.astype(complex, order="C").reshape(len(x), -1), flat.reshape(len(x), -1)
        zherk(1.0, rows.T, 1.0, total.T, trans=2, overwrite_c=True)


@dataclass(frozen=True)
class Samples(Block):
    x: Array
    """(sample, beam, stream): the effective gain vᴴ h."""
    energy: Vector
    """(sample, part): ‖v‖² on each link; in the uplink, the noise that each beam collects."""
    estimated: Array | None = None
    """Under the bound `estimated`, with pilots: vᴴ ĥ, shaped like x."""
    error: Vector | None = None
    """With that, vᴴ C v by (sample, beam, stream). Under fixed powers the last axis is summed."""

    def arrays(self) -> "Samples":
        return self

    @classmethod
    def joined(cls, blocks: list[Block]) -> "Samples":
        parts = [block.arrays() for block in blocks]
        if len(parts) == 1:
            return parts[0]
        columns = ([getattr(part, field.name) for part in parts] for field in fields(cls))
        return cls(*(None if column[0] is None else np.concatenate(column) for column in columns))  # type: ignore[arg-type]


@kernel
def _add_sums(
    beams: Beams, x: Array, energy: Vector, group: Indices, shift: Array, into: Sums
) -> None:
    """x is in interleaved parts."""
    for s in range(len(group)):
        g = group[s]
        for part in range(energy.shape[1]):
            into.energy[g, part] += energy[s, part]
        for b in range(x.shape[1]):
            row, power = x[s, b], into.power[g, b]
            for k in range(len(power)):
                power[k] += row[2 * k] ** 2 + row[2 * k + 1] ** 2
            for place in range(beams.copilots.shape[1]):
                k = max(beams.copilots[beams.stream[b], place], 0)
                apart = complex(np.float64(row[2 * k]), row[2 * k + 1]) - shift[b, place]
                into.mean[g, b, place] += apart
                into.square[g, b, place] += apart.real**2 + apart.imag**2


class Sampler(ABC):
    """The stages from fading to the effective gains."""

    batch: int
    """How many samples to ask for at a time."""

    @abstractmethod
    def __call__(self, samples: range) -> Block:
        """They lie within one of `batches`. In the downlink no bit depends on the others."""

    @abstractmethod
    def estimates_and_channels(self, samples: range) -> tuple[Array, Array]:
        """Any samples' ĥ and h, as (sample, stream, antenna) with no padding and no watts."""


def check_size(streams: int, antennas: int) -> None:
    _checks.matrix_fits("simulating this model", 8 * streams, antennas, "use an estimator")


def batches(samples: range, size: int) -> Iterator[range]:
    """Cut at the multiples of `size`."""
    for first in range(samples.start - samples.start % size, samples.stop, size):
        yield range(max(first, samples.start), min(first + size, samples.stop))


def energy_starts(system: SystemModel) -> Indices:
    """The first link of each part of `Samples.energy`, and the end of the last."""
    beams = system.beams
    return beams.link_starts if system.model.is_uplink else np.arange(len(beams.link_station) + 1)


def energy_by_link(system: SystemModel, by_part: Vector) -> Vector:
    """As moments have it. The uplink only ever adds up a beam's links, so its first takes all."""
    by_link = np.zeros(len(system.beams.link_station))
    by_link[energy_starts(system)[:-1]] = by_part.clip(0)
    return by_link
