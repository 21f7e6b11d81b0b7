"""Uplink and downlink rates of cell-free networks: deterministic equivalents and Monte Carlo.

>>> import sere
>>> net = sere.Network.random(M=4, beta=4, K=100, seed=0)
>>> sere.rates(net).rate.shape
(100,)
"""

from sere import pathloss
from sere._errors import (
    AccuracyWarning,
    ConvergenceError,
    ConvergenceWarning,
    FileWarning,
    IgnoredKeywordWarning,
    InfeasibleError,
    PowerLimitWarning,
)
from sere._estimate import estimate
from sere._model.context import Context
from sere._model.moments import Moments
from sere._model.pilots import Pilots
from sere._moments_and_channels import channels, moments
from sere._network import Network
from sere._optimization.search import gradient, optimize
from sere._partition.search import Search
from sere._propagation.correlation import LocalScattering
from sere._propagation.rician import Rician
from sere._rates import rates
from sere._results import Estimate, Gradient, MeasuredRates, Optimum, Simulation
from sere._simulate import simulate

__version__ = "0.2.0"

__all__ = [
    "AccuracyWarning",
    "Context",
    "ConvergenceError",
    "ConvergenceWarning",
    "Estimate",
    "FileWarning",
    "Gradient",
    "IgnoredKeywordWarning",
    "InfeasibleError",
    "LocalScattering",
    "MeasuredRates",
    "Moments",
    "Network",
    "Optimum",
    "Pilots",
    "PowerLimitWarning",
    "Rician",
    "Search",
    "Simulation",
    "channels",
    "estimate",
    "gradient",
    "moments",
    "optimize",
    "pathloss",
    "rates",
    "simulate",
]
