"""How each beam fades: its quantities in equally likely strata of its own gain."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sere._estimators.general.limit import Limit
from sere._estimators.general.own_gain import Law, OwnGain
from sere._numerics.arrays import ratio
from sere._numerics.jit import kernel, summed
from sere._types import Array, Indices, Vector

STRATA = 251


class BeamLaws(NamedTuple):
    gain: Array
    """(beam, stratum): the known part of x_ii over its mean. The next two also have the mean 1."""
    norm: Array
    """‖v‖²."""
    suppressed: Array
    """The residual interference between the beam and the users that it suppresses."""
    unknown: Vector
    """(beam, user): the part of Var x_kb that comes from the estimation error."""
    interference_relative_variance: Vector
    """Per beam, of the uplink's interference and noise, given the beam's own gain."""
    steady_shares: Vector
    """(beam, user): as in `OwnGain`. It has no rows without line of sight."""

    @classmethod
    def empty(cls, beams: int, K: int, in_sight: bool = False) -> "BeamLaws":
        gain, norm, suppressed = np.empty((3, beams, STRATA), np.float32)
        steady_shares = np.zeros((beams if in_sight else 0, K))
        return cls(gain, norm, suppressed, np.zeros((beams, K)), np.zeros(beams), steady_shares)

    def place(self, limit: Limit, gain: OwnGain) -> None:
        own = limit.transmitter.beams
        _place(own, gain.law, self)
        if gain.steady_shares is not None:
            self.steady_shares[own] = gain.steady_shares
        if len(limit.error):
            self.unknown[own] = np.maximum(limit.q @ limit.error.T, 0)

    def place_interference_variance(
        self, limit: Limit, counts_errors: bool, unexplained: Callable[[Vector], Vector]
    ) -> None:
        """Interference that the combiner suppresses follows its gain. The rest fades by itself."""
        one, error = limit.transmitter, limit.error
        spread = limit.y_squared + error if len(error) else limit.y_squared
        unforeseen = np.delete(spread, one.suppressed, axis=0).sum(axis=0)
        if len(error) and not counts_errors:
            unforeseen += error[one.suppressed].sum(axis=0)
        total = np.vecdot(limit.q, limit.identity + spread.sum(axis=0) - spread[one.streams])
        self.interference_relative_variance[one.beams] = ratio(
            unexplained(unforeseen), total**2
        ).clip(0, 1)


@kernel
def _place(own: Indices, law: Law, into: BeamLaws) -> None:
    for s in range(len(own)):
        to_strata(law.weights[s], law.weights[s] * law.gain[s], into.gain[own[s]])
        to_strata(law.weights[s], law.weights[s] * law.norm[s], into.norm[own[s]])
        for n in range(STRATA):
            into.suppressed[own[s], n] = into.norm[own[s], n]


@kernel
def to_strata(chance: Vector, mass: Vector, out: Array) -> None:
    """From nodes, each with its chance and its part of the mean. `out` has the mean 1."""
    total, width = summed(mass), summed(chance) / len(out)
    node, left = 0, chance[0]
    for n in range(len(out)):
        wanted, found = width, 0.0
        while node < len(chance) and (left <= wanted or n == len(out) - 1):
            found += mass[node] * (left / chance[node] if chance[node] > 0 else 1.0)
            wanted, node = wanted - left, node + 1
            left = chance[node] if node < len(chance) else 0.0
        if node < len(chance):
            found, left = found + mass[node] * wanted / chance[node], left - wanted
        out[n] = found * len(out) / total if total > 0 else 1.0
