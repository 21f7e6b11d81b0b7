"""How precisely a model is computed. No rate may be off by over 10⁻⁴ of the mean rate.

So it is finer where rates may be low: in a crowded network, or under strong noise.
"""

import numpy as np

from sere._model.model import Model
from sere._network import Network
from sere._network.parts import fading_of
from sere._own import OwnFunction

SINGLE_TOLERANCE, _CLOSER_TOLERANCE, FINE_TOLERANCE = 3e-5, 1e-5, 2e-6
_CROWDED_GENERAL_TOLERANCE, _DOUBLE_GENERAL_TOLERANCE = 2e-7, 1e-11
_FAINT_NOISE, _CROWDED_BETA, _LEAST_SINGLE_BETA = 0.3, 2.5, 2


def _is_crowded(net: Network) -> bool:
    return net.N < _CROWDED_BETA * net.K


def papers_tolerance(net: Network, noise_w: float, received_w: float) -> float:
    """The relative residual of the paper's fixed points, in single precision."""
    if noise_w > _FAINT_NOISE * received_w / net.K:
        return FINE_TOLERANCE
    return _CLOSER_TOLERANCE if _is_crowded(net) else SINGLE_TOLERANCE


def general_tolerance(net: Network, model: Model, papers: float) -> float:
    """That of the general model's, which are small and so always in double precision."""
    if model.precision == "double":
        return _DOUBLE_GENERAL_TOLERANCE
    return min(papers, _CROWDED_GENERAL_TOLERANCE if _is_crowded(net) else _CLOSER_TOLERANCE)


def general_dtype(net: Network, model: Model) -> type[np.floating]:
    """Of the general model's samples. Optimised powers magnify rounding.

    So may the user's precoder, and the rate of a channel that never changes is given as exact.
    """
    is_delicate = model.optimizes or net.N < _LEAST_SINGLE_BETA * net.K
    is_delicate |= isinstance(model.precoder, OwnFunction) or fading_of(net).is_constant
    return np.float64 if is_delicate or model.precision == "double" else np.float32
