"""What can be told of a study's networks before any is rated."""

from collections.abc import Collection

import numpy as np

from sere._errors import SizeError
from sere._model.system import check_size
from sere._network.doubts import file_doubts, noise_doubts, note_of_gains, range_doubts
from sere._nodes.clustering import check_spectral_size
from sere._partition.search import checked_limit as require_limit_of_search
from sere._propagation.correlation import check_size as require_size_of_correlation
from sere._propagation.gains import ModelGains
from sere._propagation.shadowing import check_size as require_size_of_shadowing
from sere._types import PathLoss

__all__ = [
    "SizeError",
    "file_doubts",
    "noise_doubts",
    "note_of_gains",
    "range_doubts",
    "require_limit_of_search",
    "require_size",
    "require_size_of_correlation",
    "require_size_of_shadowing",
    "try_pathloss",
]


def try_pathloss(model: PathLoss) -> None:
    """Raises what a network would, and compiles nothing."""
    ModelGains(np.zeros((1, 2)), np.zeros((1, 2)), model, 0.0, None, 0)


def require_size(K: int, stations: int, clusterings: Collection[str], general: bool) -> None:
    """Raises `ValueError` if the largest network is too large for these."""
    if "spectral" in clusterings:
        check_spectral_size(K, stations)
    if general:
        check_size(K, stations)
