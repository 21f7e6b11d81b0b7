"""What a run warns of once for its grid, in place of the library's warnings for each network."""

from collections.abc import Iterator

import numpy as np

from pipeline._study.study import Study
from sere._internal import Model, preflight


def accuracy_doubts(study: Study) -> Iterator[str]:
    if "sere_corrected" in study.config.methods:
        kinds = {(m.precoder, m.pilots, m.serving, m.power_rule): m for m in study.models if m}
        for why in filter(None, dict.fromkeys(_why(study, model) for model in kinds.values())):
            yield f"sere_corrected may be off by several percent in cells where {why}"
    if any(study.values_of("solver.iterations")):
        yield "solver.iterations is fixed, so estimates are stored converged or not"


def _why(study: Study, model: Model) -> str | None:
    """For the least of each measure over the grid."""
    shapes = study.shapes
    (antennas, stations), K = study.antennas_and_stations(shapes), shapes["K"]
    if isinstance(model.serving, int):
        share = model.serving / stations
    else:  # under "dcc" a station serves one user on each pilot
        share = model.pilots.count / K if model.pilots else 1
    measures = (K, K / shapes["M"], antennas / K, antennas * np.minimum(share, 1))
    return preflight.outside_range(model, *(float(np.min(measure)) for measure in measures))
