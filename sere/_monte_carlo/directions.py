"""All beams' directions end to end, and what they give beside the effective gains."""

from functools import cached_property

import numpy as np

from sere._model.beams import Beams
from sere._model.system import SystemModel
from sere._monte_carlo.samples import energy_starts
from sere._numerics.jit import kernel
from sere._own import OwnFunction
from sere._types import Array, Indices, Vector


class DirectionRows:
    """All beams' directions end to end: a *row* for each antenna of each link."""

    def __init__(self, system: SystemModel) -> None:
        self._system, beams, antennas = system, system.beams, system.statistics.law.antennas
        counts = antennas.counts[beams.link_station]
        self.link_starts = np.append(0, counts.cumsum())
        self.count = int(self.link_starts[-1])
        self.part_starts = self.link_starts[energy_starts(system)]
        self.noise = system.link_noise.repeat(counts)

    @cached_property
    def _places(self) -> Indices:
        """Of each row, in a flat (stream, antenna)."""
        beams, antennas = self._system.beams, self._system.statistics.law.antennas
        stream = beams.link_stream.repeat(np.diff(self.link_starts))
        return stream * antennas.count + antennas.of_stations(beams.link_station)

    def of(self, v: Array) -> Array:
        """From (sample, stream, antenna), with or without padding, to complex (sample, row)."""
        padded = self._system.statistics.law.antennas.padded(v)
        return padded.reshape(len(v), -1).take(self._places, axis=1).astype(complex, copy=False)

    def energy(self, v: Array) -> Vector:
        """From (sample, row) to `Samples.energy`."""
        return _energies(np.ascontiguousarray(v).view(v.real.dtype), self.part_starts, self.noise)

    def error_covariances(self) -> Vector | None:
        """(station, stream or 1, N²) for `error`; None unless the model has that term."""
        model, C = self._system.model, self._system.statistics.error_by_station
        if model.bound != "estimated" or model.pilots is None:
            return None
        # A stream to which the user's precoder gives no direction is silent.
        has_fixed_powers = not model.optimizes and not isinstance(model.precoder, OwnFunction)
        return np.asarray(np.sum(C(), axis=1, keepdims=True) if has_fixed_powers else C())  # type: ignore[arg-type]

    def error(self, v: Array, covariances: Vector) -> Vector:
        """From (sample, row) to `Samples.error`."""
        beams = self._system.beams
        error = np.zeros((len(beams.stream), covariances.shape[1], len(v)))
        parts = np.array([v.real.T, v.imag.T], np.float64, order="C")
        _add_errors(beams, parts, self.link_starts, covariances, error)
        return error.transpose(2, 0, 1)


@kernel
def _energies(v: Array, starts: Indices, noise: Vector) -> Vector:
    out = np.empty((len(v), len(starts) - 1))
    for s in range(len(v)):
        for part in range(out.shape[1]):
            energy = 0.0
            for row in range(starts[part], starts[part + 1]):
                energy += noise[row] * (v[s, 2 * row] ** 2 + v[s, 2 * row + 1] ** 2)
            out[s, part] = energy
    return out


@kernel
def _add_errors(beams: Beams, v: Vector, link_starts: Indices, C: Vector, out: Vector) -> None:
    """v is by (real or imaginary, row, sample), and `out` by (beam, stream, sample)."""
    N, outer = round(C.shape[2] ** 0.5), np.empty((C.shape[2], v.shape[2]))
    for b in range(len(out)):
        for link in range(beams.link_starts[b], beams.link_starts[b + 1]):
            for a in range(N):
                for c in range(N):  # the packed v vᴴ, summed over the station's blocks
                    entry = outer[a * N + c]
                    for s in range(len(entry)):
                        entry[s] = 0.0
                    for first in range(link_starts[link], link_starts[link + 1], N):
                        for s in range(len(entry)):
                            p, q = v[0, first + a, s], v[1, first + a, s]
                            entry[s] += (p + q) * v[0, first + c, s] + (q - p) * v[1, first + c, s]
            covariances = C[beams.link_station[link]]
            for k in range(len(covariances)):
                total = out[b, k]
                for c in range(N * N):
                    for s in range(len(total)):
                        total[s] += covariances[k, c] * outer[c, s]
