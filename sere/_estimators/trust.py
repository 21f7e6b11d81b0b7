"""Where `sere_corrected` has been measured to hold, and the warning elsewhere."""

import warnings

import numpy as np

from sere._downlink.link import Downlink
from sere._downlink.model import Model
from sere._errors import AccuracyWarning
from sere._types import Vector

_LARGEST_CORRECTION = 0.25
_FEWEST_SERVING_ANTENNAS = 30
_LOWEST_MMSE_BETA = 2.5


def outside_range(
    model: Model, K: float, subnetwork_users: float, beta: float, serving_antennas: float
) -> str | None:
    """Why networks of this shape lie outside the range in which 1% has been measured.

    The last three are means; `serving_antennas` is a user's, and counts without subnetworks only.
    """
    if model.pilots and model.precoder in ("mmse", "p_mmse") and beta < _LOWEST_MMSE_BETA:
        return f"MMSE precoding with pilots has under {_LOWEST_MMSE_BETA} antennas per user"
    if not model.serves_by_subnetwork and serving_antennas < _FEWEST_SERVING_ANTENNAS:
        return f"under {_FEWEST_SERVING_ANTENNAS} antennas serve a user on average"
    fewest_users, lowest_beta = (12, 1.5) if model.is_the_papers else (15, 2)
    if (subnetwork_users if model.serves_by_subnetwork else K) < fewest_users:
        return f"there are under {fewest_users} users per subnetwork on average"
    if beta < lowest_beta:
        return f"there are under {lowest_beta} antennas per user"
    return None


def _doubt(link: Downlink, correction: Vector) -> str | None:
    net, model = link.net, link.model
    doubtful = np.flatnonzero(np.abs(correction) > _LARGEST_CORRECTION).tolist()
    if doubtful and model.precoder != "mr":  # MR's is large, and still right
        return f"the correction is over {_LARGEST_CORRECTION:.0%} in subnetworks {doubtful[:10]}"
    users = net.K / np.count_nonzero(link.subnetworks.user_counts)
    antennas = np.inf if model.serves_by_subnetwork else (link.plan.serving @ net.antennas).mean()
    return outside_range(model, net.K, users, net.N / net.K, antennas)


def warn_outside_range(link: Downlink, correction: Vector) -> None:
    if why := _doubt(link, correction):
        message = f"sere_corrected may be off by several percent: {why}; check with sere.simulate"
        warnings.warn(message, AccuracyWarning, stacklevel=3)
