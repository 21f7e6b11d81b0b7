"""Rough time and memory of a cell, from operation counts. Arguments may be arrays."""

from typing import Any

import numpy as np

from pipeline._config.schema import MONTE_CARLO, OPTIMIZED
from pipeline._study import Study
from sere._internal import ESTIMATORS
from sere.pathloss import ThreeSlope

WORKER_BASE_BYTES = 450e6  # a worker that has to compile the kernels
_FLOPS = 8e10
_LARGEST_SUBNETWORK = 1.4  # times the mean, as K-means cuts them
_OPTIMIZER_STEPS = 40


class Costs:
    """Seconds are for one recent core; a run rescales them by what it measures."""

    def __init__(self, study: Study, M: Any, beta: Any, K: Any) -> None:
        self._config = config = study.config
        antennas, stations = study.antennas_and_stations(beta, K)
        self._M, self._K, self._stations = M, K, stations
        self._k, self._n, self._l = k, n, l = K / M, antennas / M, stations / M  # noqa: E741
        self._foreign = foreign = K - k if config.users == "all" else k * (M > 1)
        quick = type(study.pathloss) is ThreeSlope and not config.network.shadowing_db
        per_gain = 0.5e-9 if quick else 1.5e-8
        slow: Any = 2 if config.precision == "double" else 1

        self.network = 1e-3 + (K + stations) * (1e-6 + 2e-8 * M)
        self._gains = M * (k + foreign) * l * per_gain
        self.estimate = 1e-4 + self._gains + slow * M * (4e-5 + 1.3e-9 * k * l)
        self.optimize = _OPTIMIZER_STEPS * (M * (2e-4 + 8e-9 * k * l) + 1e-9 * K * stations)
        slow = slow * np.where(k >= 0.9 * n, 10, 1)
        self.shared_sample = slow * M * (k + foreign) * n * (1.4e-9 + 6 * k / _FLOPS)
        self.own_sample = slow * M * (5e-6 + k * k * (12 * k + 8 * foreign) / _FLOPS)

    def cell(self, method: str, samples: Any, settings: int) -> Any:
        """One cell, with its share of what `settings` precoders and SNRs have in common."""
        if method != MONTE_CARLO:
            return self.estimate * ESTIMATORS[method].cost
        return (
            2 * self._gains + samples * self.shared_sample
        ) / settings + samples * self.own_sample

    def result_bytes(self) -> Any:
        """What one network adds to a dataset."""
        config = self._config
        cells = len(config.methods) * len(config.sweep.precoder) * len(config.sweep.snr_db)
        per_user = 16 * (self._K + self._stations) + 35 * self._K * cells
        return config.store.per_user * per_user + config.store.gains * 4 * self._K * self._stations

    def peak_bytes(self) -> Any:
        config, grow = self._config, np.where(self._M > 1, _LARGEST_SUBNETWORK, 1.0)
        k, n, l, foreign = (grow * size for size in (self._k, self._n, self._l, self._foreign))  # noqa: E741
        real = 8 if config.precision == "double" else 4
        peak = 12 * k * l
        if "sere_corrected" in config.methods:
            peak = peak + 8 * (self._M * self._k * self._l + 4 * k * l + 5 * k * k)
        if OPTIMIZED in config.sweep.precoder:
            peak = np.maximum(
                peak,
                8 * self._M * self._k * self._l + 8 * np.minimum(self._K * self._stations, 2**26),
            )
        if MONTE_CARLO in config.methods:  # sized for a sample that falls back to double
            held = (
                8 * k * l
                + (real + 8) * (k + foreign) * (n + 4 * k)
                + 16 * (k + np.minimum(foreign, 512)) * n
            )
            peak = np.maximum(peak, held * np.where(self._k >= 0.9 * self._n, 3, 1) + 1.5e8)
        nodes = 200 * (self._K + self._stations)
        return WORKER_BASE_BYTES + nodes + peak + 6 * self.result_bytes()


def grid_costs(study: Study) -> Costs:
    """Costs over the whole (M, beta, K) grid."""
    sweep = study.config.sweep
    return Costs(
        study, *np.ix_(*(np.array(axis, float) for axis in (sweep.M, sweep.beta, sweep.K)))
    )
