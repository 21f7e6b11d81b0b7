"""What the two tuned forms of stage 3 share: `by_lanes` for small networks, and `by_blas`."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from sere._model.system import SystemModel
from sere._monte_carlo.directions import DirectionRows
from sere._monte_carlo.samples import Block
from sere._monte_carlo.tuned.channels import Channels, Drawn
from sere._numerics import hermitian
from sere._numerics.arrays import Ragged
from sere._types import Array, Indices, Vector


class Layout(NamedTuple):
    """The transmitters, each a row of the ragged arrays."""

    beams: Ragged
    places: Indices
    """With `beams`: its stream's place among the `suppressed`; under MR, that stream."""
    antennas: Ragged
    suppressed: Ragged
    """Ascending."""
    offsets: Vector
    first_rows: Indices
    """(beam,): where its direction begins in `DirectionRows`."""
    root_watts: Vector
    """(stream,)."""

    @classmethod
    def of(cls, system: SystemModel, rows: DirectionRows) -> "Layout":
        transmitters, antennas = system.transmitters, system.statistics.law.antennas
        stations, suppressed = transmitters.stations, transmitters.suppressed
        ends = np.append(0, antennas.counts[stations.values].cumsum())
        streams, places = system.streams.size, transmitters.streams
        keys = np.sort(suppressed.rows() * streams + suppressed.values)
        if len(keys):
            row = transmitters.beams.rows()
            places = (
                keys.searchsorted(row * streams + transmitters.streams) - suppressed.starts[row]
            )
        return cls(
            transmitters.beams,
            places,
            Ragged(antennas.of_stations(stations.values), ends[stations.starts]),
            Ragged(keys % streams, suppressed.starts),
            transmitters.offsets,
            rows.link_starts[system.beams.link_starts],
            np.sqrt(system.watts),
        )


class Stages(ABC):
    """Directions and effective gains. Each form holds channels and directions in its own way."""

    batch: int

    def __init__(
        self, system: SystemModel, channels: Channels, rows: DirectionRows, layout: Layout
    ) -> None:
        self._system, self._channels, self._rows, self._layout = system, channels, rows, layout
        self._error_covariances = rows.error_covariances()
        self._whitening: dict[type, Array] = {}

    def whitening(self, dtype: type) -> Array:
        """With the layout's antennas: that row of its station's lower F, for which F Z Fᴴ = I.

        The parts are interleaved.
        """
        if dtype not in self._whitening:
            transmitters, antennas = self._system.transmitters, self._system.statistics.law.antennas
            F = hermitian.unpacked(transmitters.Z.ravel(), antennas.n).copy(order="C")
            hermitian.to_whitening(F)
            F = F.repeat(antennas.counts[transmitters.stations.values] // antennas.n, axis=0)
            self._whitening[dtype] = F.reshape(-1, antennas.n).view(float).astype(dtype)
        return self._whitening[dtype]

    def draw(self, samples: range, dtype: type) -> Drawn:
        return self.held(self._channels.draw(samples, dtype), samples)

    @abstractmethod
    def held(self, lanes: Drawn, samples: range) -> Drawn:
        """From channels in lanes to this form's."""

    @abstractmethod
    def unsolved(self, samples: range, dtype: type) -> tuple[Array, Array]:
        """Room for the directions v, and `left`: True for each (..., transmitter)."""

    @abstractmethod
    def solve(self, estimates: Array, dtype: type, most: float, left: Array, v: Array) -> None:
        """The directions of those `left`. They stay so where the conditioning is over `most`."""

    @abstractmethod
    def held_directions(self, by_row: Array, samples: range) -> Array:
        """From complex (sample, row) to this form's, in double precision."""

    @abstractmethod
    def complete(self, by_row: Array, samples: range, left: Array, v: Array) -> None:
        """Takes the directions of those `left` from there."""

    def _rows_of(self, left: Array) -> Array:
        """From (..., transmitter) to (..., row)."""
        beams = self._layout.beams
        by_beam = left[..., beams.rows()[beams.values.argsort()]]
        return by_beam.repeat(np.diff(self._layout.first_rows), axis=-1)

    @abstractmethod
    def effective_gains(self, v: Array, drawn: Drawn, samples: range) -> Block: ...

    @abstractmethod
    def inverse(self, estimates: Array, samples: range, dtype: type, most: float) -> Array | None:
        """(sample, stream, stream): (XᴴX + offset)⁻¹, for a single transmitter's whitened X.

        None if its conditioning is over `most`.
        """
