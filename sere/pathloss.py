"""Path-loss models: any function from distances in metres to linear power gains θ will do."""

from sere._propagation.simple import LogDistance, ThreeSlope
from sere._propagation.standard import CostHata, IndoorOffice, UMa, UMi

__all__ = ["CostHata", "IndoorOffice", "LogDistance", "ThreeSlope", "UMa", "UMi"]


# The models that a config and `sere estimate` know by name.
_MODELS = {
    "three_slope": ThreeSlope,
    "log_distance": LogDistance,
    "umi": UMi,
    "uma": UMa,
    "indoor_office": IndoorOffice,
    "cost_hata": CostHata,
}
