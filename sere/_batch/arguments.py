"""What the library's arguments may be, besides the model's, for a caller that checks them first."""

from functools import partial
from typing import Any

from sere._estimate import MAX_ITERATIONS
from sere._files.axes import checked_channels_axes, checked_correlation_axes, checked_gains_axes
from sere._files.gain_options import checked_columns, checked_missing
from sere._files.heights import checked_heights
from sere._files.matrices import ROWS, UNITS
from sere._files.named_positions import checked_position_columns
from sere._files.selection import checked_near, checked_where
from sere._files.stacks import checked_setups_axis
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
    "gains_unit": tuple(UNITS),
    "gains_rows": tuple(ROWS),
}
"""The built-in names that each argument takes."""

CHECKS: dict[str, Check] = {
    "clustering": clustering_name,
    "precoder": partial(choice_or_function_name, options=(*PRECODERS, "rzf_optimized")),
    "iterations": whole(1, MAX_ITERATIONS),
    "gains_axes": checked_gains_axes,
    "correlation_axes": checked_correlation_axes,
    "channels_axes": checked_channels_axes,
    "heights": checked_heights,
    "gains_columns": checked_columns,
    "gains_missing": checked_missing,
    "setups_axis": checked_setups_axis,
    "position_columns": checked_position_columns,
    "near": checked_near,
    "where": checked_where,
}
