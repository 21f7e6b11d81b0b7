"""Where `sere_corrected` has been measured to hold, and the warning elsewhere."""

import warnings

import numpy as np

from sere._downlink.link import Downlink
from sere._errors import AccuracyWarning
from sere._types import Vector

_LARGEST_CORRECTION = 0.25
_FEWEST_SERVING_ANTENNAS = 30
_LOWEST_MMSE_BETA = 2.5


def outside_range(users_per_subnetwork: float, beta: float, general: bool = False) -> str | None:
    """Why subnetworks of this shape lie outside the range in which 1% has been measured."""
    fewest_users, lowest_beta = (15, 2) if general else (12, 1.5)
    if users_per_subnetwork < fewest_users:
        return f"there are under {fewest_users} users per subnetwork on average"
    if beta < lowest_beta:
        return f"there are under {lowest_beta} antennas per user"
    return None


def _doubt(link: Downlink, correction: Vector) -> str | None:
    net, model = link.net, link.model
    doubtful = np.flatnonzero(np.abs(correction) > _LARGEST_CORRECTION).tolist()
    if doubtful and model.precoder != "mr":  # MR's is large, and still right
        return f"the correction is over {_LARGEST_CORRECTION:.0%} in subnetworks {doubtful[:10]}"
    crowded = model.pilots is not None and net.N < _LOWEST_MMSE_BETA * net.K
    if crowded and model.precoder in ("mmse", "p_mmse"):
        return f"MMSE precoding with pilots has under {_LOWEST_MMSE_BETA} antennas per user"
    users = net.K / np.count_nonzero(link.subnetworks.user_counts)
    if model.serves_by_subnetwork:
        return outside_range(users, net.N / net.K, not model.is_the_papers)
    if (link.plan.serving @ net.antennas).mean() < _FEWEST_SERVING_ANTENNAS:
        return f"under {_FEWEST_SERVING_ANTENNAS} antennas serve a user on average"
    return outside_range(net.K, net.N / net.K, general=True)


def warn_outside_range(link: Downlink, correction: Vector) -> None:
    if why := _doubt(link, correction):
        message = f"sere_corrected may be off by several percent: {why}; check with sere.simulate"
        warnings.warn(message, AccuracyWarning, stacklevel=3)
