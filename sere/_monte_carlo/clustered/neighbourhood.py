"""One subnetwork of a large network, simulated with its neighbours alone.

The others' interference is steady, so its estimated mean stands in for it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sere._model.request import RateRequest
from sere._results import Estimate
from sere._types import Vector

_LEFT_OUT = 1e-3  # of the mean rate


class Neighbourhood(NamedTuple):
    request: RateRequest
    """For the subnetwork's users, with only the neighbours sending."""
    steady_w: Vector
    """What each of those users receives from all others."""
    most_lost: float
    """A bound on what the mean of those users' rates loses because that does not fade."""

    @classmethod
    def of(cls, request: RateRequest, estimate: Estimate, m: int) -> "Neighbourhood":
        """`estimate` is of all users."""
        users, stations = request.subnetworks.users[m], request.subnetworks.stations
        others, sent_w = np.setdiff1d(request.transmitters, m), estimate.station_power_w
        shares = sent_w / (unit_w := sent_w.max() or 1.0)
        received_w = (unit_w * request.gains.reference) * np.array(
            [request.gains.received(users, stations[one], shares, request.dtype) for one in others]
        )
        floor_w = request.noise_w + estimate.intra_w[users] + received_w.sum(axis=0)
        # A power that fades as one Rayleigh link adds about half its squared share, in nats.
        gained = ((received_w / floor_w) ** 2).mean(axis=1) / (2 * np.log(2))
        gained *= request.prelog
        order = np.argsort(gained)
        is_steady = gained[order].cumsum() <= _LEFT_OUT * estimate.rate[users].mean()
        steady, sending = order[is_steady], sorted([m, *others[order[~is_steady]].tolist()])
        alone = replace(request, subnetwork=m, users=users, transmitters=sending)
        return cls(alone, received_w[steady].sum(axis=0), float(gained[steady].sum()))
