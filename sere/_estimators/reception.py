"""What every estimator gives."""

from typing import NamedTuple

from sere._estimators.plain_error import Diversity
from sere._results import Sent
from sere._types import Vector


class Reception(NamedTuple):
    """What the wanted users receive."""

    rate: Vector
    signal_w: Vector
    intra_w: Vector
    inter_w: Vector
    iterations: int
    residual: float
    correction: Vector | None = None
    sent: Sent | None = None
    station_w: Vector | None = None
    """What `trust` goes by in the paper's model, as it goes by `diversity` beyond that."""
    diversity: Diversity | None = None
    plain_rate: Vector | None = None
    """Before the correction."""
    has_exact_moments: bool = False
