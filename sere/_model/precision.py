"""How precisely a request is computed. No rate may be off by over 10⁻⁴ of the mean rate."""

from typing import NamedTuple

import numpy as np

from sere._model.model import Model
from sere._network import Network

SINGLE_TOLERANCE, _CLOSER_TOLERANCE, FINE_TOLERANCE = 3e-5, 1e-5, 2e-6
_CROWDED_GENERAL_TOLERANCE, _DOUBLE_GENERAL_TOLERANCE = 2e-7, 1e-11
_FAINT_NOISE, _CROWDED_BETA, _LEAST_SINGLE_BETA = 0.3, 2.5, 2


class Precision(NamedTuple):
    dtype: type[np.floating]
    """Of the kernels for the paper's model."""
    tolerance: float
    """The relative residual of the paper's fixed points, in single precision."""
    general_tolerance: float
    """That of the general model's, which are small and so always in double precision."""
    general_dtype: type[np.floating]
    """Of the general model's samples."""


def precision_of(net: Network, model: Model, received_w: float) -> Precision:
    """It is finer where rates may be low: in a crowded network, or under strong noise."""
    is_crowded = net.N < _CROWDED_BETA * net.K
    tolerance = _CLOSER_TOLERANCE if is_crowded else SINGLE_TOLERANCE
    if model.noise > _FAINT_NOISE * received_w / net.K:
        tolerance = FINE_TOLERANCE
    if model.precision == "double":
        return Precision(np.float64, tolerance, _DOUBLE_GENERAL_TOLERANCE, np.float64)
    general = min(tolerance, _CROWDED_GENERAL_TOLERANCE if is_crowded else _CLOSER_TOLERANCE)
    magnifies_rounding = model.optimizes or net.N < _LEAST_SINGLE_BETA * net.K
    return Precision(
        np.float32, tolerance, general, np.float64 if magnifies_rounding else np.float32
    )
