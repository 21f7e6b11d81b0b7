"""What every estimator gives."""

from typing import NamedTuple

from sere._results import Sent
from sere._types import Vector


class EstimateResult(NamedTuple):
    """What the wanted users receive."""

    rate: Vector
    signal_w: Vector
    intra_w: Vector
    inter_w: Vector
    iterations: int
    residual: float
    sent: Sent
    correction: Vector | None = None
    has_exact_moments: bool = False

    def with_rates_times(self, factor: float) -> "EstimateResult":
        return self if factor == 1 else self._replace(rate=factor * self.rate)
