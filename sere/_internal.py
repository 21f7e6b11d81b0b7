"""All that `pipeline` may use of `sere` beyond its public names. Nothing here is a promise."""

from sere import _checks as checks
from sere._downlink.link import Downlink, resolve
from sere._downlink.model import KEYWORDS, Model
from sere._downlink.plan import check_size
from sere._downlink.precoders import PRECODERS
from sere._errors import CombinationError
from sere._estimators import ESTIMATORS, MAX_ITERATIONS, estimated, require_applicable
from sere._estimators.trust import outside_range
from sere._files.matrices import ROWS, UNITS
from sere._files.reading import read_deployment
from sere._files.selection import checked_near, checked_where
from sere._files.sources import read_text
from sere._monte_carlo import simulated, simulation_of
from sere._monte_carlo.sampling import sample
from sere._monte_carlo.tally import Tally
from sere._network import assemble, range_doubts
from sere._nodes.clustering import CLUSTERINGS, check_spectral_size, clustering_name
from sere._nodes.deployment import Deployment, checked_antennas
from sere._nodes.drops import drop_in_square, drop_users
from sere._numerics.kernel_cache import cache_folder, sources_digest
from sere._numerics.threads import clock, single_threaded_blas
from sere._optimization.objective import OBJECTIVES
from sere._optimization.search import VARIABLES as TUNABLE
from sere._propagation.gains import ModelGains
from sere._types import Array, PathLoss, Positions, Vector
from sere.pathloss import _MODELS as PATHLOSS_MODELS

__all__ = [
    "CLUSTERINGS",
    "ESTIMATORS",
    "KEYWORDS",
    "MAX_ITERATIONS",
    "OBJECTIVES",
    "PATHLOSS_MODELS",
    "PRECODERS",
    "ROWS",
    "TUNABLE",
    "UNITS",
    "Array",
    "CombinationError",
    "Deployment",
    "Downlink",
    "Model",
    "ModelGains",
    "PathLoss",
    "Positions",
    "Tally",
    "Vector",
    "assemble",
    "cache_folder",
    "check_size",
    "check_spectral_size",
    "checked_antennas",
    "checked_near",
    "checked_where",
    "checks",
    "clock",
    "clustering_name",
    "drop_in_square",
    "drop_users",
    "estimated",
    "outside_range",
    "range_doubts",
    "read_deployment",
    "read_text",
    "require_applicable",
    "resolve",
    "sample",
    "simulated",
    "simulation_of",
    "single_threaded_blas",
    "sources_digest",
]
