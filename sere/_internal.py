"""All that `pipeline` may use of `sere` beyond its public names. Nothing here is a promise."""

from sere import _checks as checks
from sere._batch import preflight
from sere._batch.arguments import CHECKS, CHOICES
from sere._batch.fingerprint import fingerprint_of
from sere._batch.kernels import Kernels
from sere._doubts import CODES, TOLERANCE_UNMET, WarningCode
from sere._errors import CELL_FAULTS, CombinationError
from sere._files.channels import reopened
from sere._files.keywords import Files
from sere._files.reading import read_deployment
from sere._files.sources import text_of
from sere._methods import METHODS
from sere._methods.case import LEAST_RTOL, Case, Tolerance
from sere._methods.method import Rating
from sere._methods.metric import metric_of
from sere._model.model import POWER_IN_THE_UPLINK, Model
from sere._model.request import features_of_channel
from sere._model.sharing import SolutionCache
from sere._model.support import THE_PAPERS_MODEL
from sere._network.network import assemble
from sere._network.parts import as_realization
from sere._nodes.clustering import SEARCH
from sere._nodes.deployment import Deployment
from sere._nodes.drops import place
from sere._nodes.links import Propagation, fading_features
from sere._numerics import sources
from sere._numerics.compiling.folders import compiled_mark
from sere._numerics.threads import clock, single_threaded_blas
from sere._own import OwnFunction
from sere._progress import Bar
from sere._results import SOURCES, Rates, how_found

__all__ = [
    "CELL_FAULTS",
    "CHECKS",
    "CHOICES",
    "CODES",
    "LEAST_RTOL",
    "METHODS",
    "POWER_IN_THE_UPLINK",
    "SEARCH",
    "SOURCES",
    "THE_PAPERS_MODEL",
    "TOLERANCE_UNMET",
    "Bar",
    "Case",
    "CombinationError",
    "Deployment",
    "Files",
    "Kernels",
    "Model",
    "OwnFunction",
    "Propagation",
    "Rates",
    "Rating",
    "SolutionCache",
    "Tolerance",
    "WarningCode",
    "as_realization",
    "assemble",
    "checks",
    "clock",
    "compiled_mark",
    "fading_features",
    "features_of_channel",
    "fingerprint_of",
    "how_found",
    "metric_of",
    "place",
    "preflight",
    "read_deployment",
    "reopened",
    "single_threaded_blas",
    "sources",
    "text_of",
]
