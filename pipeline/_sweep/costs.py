"""How a cell's time and memory go with its size. A run or a plan measures the rest.

The sizes may be arrays over several networks.
"""

from typing import Any

import numpy as np

from pipeline._study.study import Study, Values
from sere._internal import METHODS

_SAMPLES_BYTES = 2e8  # a batch of a small network in lanes, and the samples kept for a second pass
_SAMPLES_OF_AUTO = 20


class Costs:
    """Seconds that are right only in proportion, for a study of one scheme."""

    def __init__(self, study: Study, sizes: Values) -> None:
        K, M, antennas = sizes["K"], sizes["M"], study.antennas_and_stations(sizes)[0]
        rated = K if "all" in study.values_of("users") else np.minimum(2 * K / M, K)
        self.network = 1e-3 + 1e-6 * (K + antennas)
        self._estimate = 3e-4 + 3e-9 * rated * antennas
        self._sample = 5e-6 + 1.5e-9 * rated * antennas * (1 + K / M / 50)

    def cell(self, method: str, samples: Any) -> Any:
        if METHODS[method].meets_a_tolerance:
            return self._estimate + _SAMPLES_OF_AUTO * self._sample
        return self._estimate + METHODS[method].draws_samples * samples * self._sample


def seconds_of_a_drop(study: Study) -> Any:
    """Of all its cells, over the grid of the study's `shape_dims`."""

    def of_one_scheme(variant: Study) -> Any:
        costs, config = Costs(variant, variant.shapes), study.config
        cells = sum(costs.cell(method, config.sweep.fading_samples) for method in config.methods)
        return study.networks_per_drop * (costs.network + len(study.settings) * cells)

    return study.over_shapes(of_one_scheme)


def result_bytes(study: Study, sizes: Values) -> Any:
    """What one network adds to a dataset."""
    store, K, L = study.config.store, sizes["K"], study.antennas_and_stations(sizes)[1]
    cells = len(study.config.methods) * len(study.settings)
    per_user = 16 * (K + L) + 35 * K * cells
    if study.keeps_powers:
        per_user = per_user + cells * (12 * K + (8 + K) * L)
    if store.moments:
        links = 3 * L if study.has_moments_by_link else 1
        per_user = per_user + 8 * cells * K * (K * (links + 1) + L)
    return store.per_user * per_user + store.gains * 4 * K * L


def least_bytes(study: Study, sizes: Values) -> float:
    """No method takes less than a subnetwork's gains, in single precision."""
    return float(4 * sizes["K"] * study.antennas_and_stations(sizes)[1] / sizes["M"] ** 2)


def ample_bytes(study: Study, sizes: Values) -> float:
    """Far more than a cell is likely to take, so that a run need not measure a small one."""
    K, (antennas, L) = float(sizes["K"]), map(float, study.antennas_and_stations(sizes))
    size = 6 * result_bytes(study, sizes) + 4 * study.setup_bytes
    if sizes["clustering"] != "kmeans" or sizes["network.shadowing_distance_m"] is not None:
        size += 60 * (K + L) ** 2
    if not (study.is_general or study.keeps_powers or study.config.store.moments):
        is_dropped = not (study.deployment or study.has_own_network)
        is_even = is_dropped and sizes["clustering"] == "kmeans"
        return float(size + 100 * K * antennas / (sizes["M"] if is_even else 1))
    entries = antennas * (antennas / L if study.has_matrices else 1)
    models = [model for model in study.models if model]
    copilots = max((K / model.pilots.count for model in models if model.pilots), default=1)
    size += (
        _SAMPLES_BYTES + 400 * K * (K + entries) + study.has_matrices * 50 * K * copilots * entries
    )
    has_a_beam_a_link = any(model.is_local for model in models)
    return float(size + has_a_beam_a_link * 600 * K * K * L)
