"""What the library's arguments may be, besides the model's, for a caller that checks them first."""

from functools import partial
from typing import Any

from sere._estimate import MAX_ITERATIONS
from sere._keywords import Check, whole
from sere._model.precoders import PRECODERS
from sere._nodes.clustering import NAMES, clustering_name
from sere._nodes.drops import LAYOUTS
from sere._optimization.objective import OBJECTIVES
from sere._optimization.search import VARIABLES
from sere._own import choice_or_function_name
from sere._propagation.rician import PHASES
from sere.pathloss import _MODELS

CHOICES: dict[str, Any] = {
    "precoder": tuple(PRECODERS),
    "clustering": NAMES,
    "layout": LAYOUTS,
    "phase": PHASES,
    "pathloss": _MODELS,
    "objective": tuple(OBJECTIVES),
    "over": tuple(VARIABLES),
}
"""The built-in names that each argument takes."""

CHECKS: dict[str, Check] = {
    "clustering": clustering_name,
    "precoder": partial(choice_or_function_name, options=(*PRECODERS, "rzf_optimized")),
    "iterations": whole(1, MAX_ITERATIONS),
}
