"""Rough time of a cell and size of its results, from operation counts. Arguments may be arrays."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from pipeline._config.schema import MONTE_CARLO, OPTIMIZED
from pipeline._study.study import Study, Values
from sere._internal import ESTIMATORS

_FLOPS = 8e10
_OPTIMIZER_STEPS = 40


def over_shapes(study: Study, cost: Callable[["Costs"], Any]) -> Any:
    """Over the grid of the study's `shape_dims`."""
    return study.over_shapes(lambda variant: cost(Costs(variant, variant.shapes)))


class Costs:
    """Seconds are for one recent core; a run rescales them by what it measures."""

    def __init__(self, study: Study, values: Values) -> None:
        """Along axes that do not size a network, it takes the costliest value."""
        self._study, self._config = study, study.config
        M, K = values["M"], values["K"]
        antennas, stations = study.antennas_and_stations(values)
        self._double = "double" in study.values_of("precision")
        self._spectral = "spectral" in study.values_of("clustering")
        self._M, self._K, self._stations = M, K, stations
        k, n, l = K / M, antennas / M, stations / M  # noqa: E741
        foreign = K - k if "all" in study.values_of("users") else k * (M > 1)
        per_gain = 0.4e-9 if study.has_the_papers_gains else 3e-9
        slow: Any = 2 if self._double else 1

        self.network = 1e-3 + (K + stations) * (1e-6 + 2e-8 * M)
        self.network = self.network + self._spectral * (
            2e-2 + 5e-11 * K * stations * np.minimum(K, stations)
        )
        self._gains = M * (k + foreign) * l * per_gain
        self.estimate = 2e-4 + self._gains + slow * M * (1e-5 + 1.1e-9 * k * l)
        self.optimize = _OPTIMIZER_STEPS * (M * (2e-4 + 8e-9 * k * l) + 1e-9 * K * stations)
        slow = slow * np.where(k >= 0.9 * n, 10, 1)
        self.shared_sample = slow * M * (k + foreign) * n * (1.4e-9 + 6 * k / _FLOPS)
        self.own_sample = slow * M * (5e-6 + k * k * (12 * k + 8 * foreign) / _FLOPS)
        if study.is_general:
            self._generalize(antennas)

    def _generalize(self, antennas: Any) -> None:
        """Beyond the paper's model every transmitter is heard by all users, and shares nothing."""
        models = [model for model in self._study.models if model]
        K, L, M = self._K, self._stations, self._M
        own: list[Any] = [model.serving for model in models if isinstance(model.serving, int)]
        for model in (model for model in models if model.serving == "dcc"):
            # Each station serves one user of each pilot.
            own.append(1 + L * np.minimum(model.pilots.count / K, 1) if model.pilots else L)
        centric = any(model.serving != "subnetwork" for model in models)
        most = reduce(np.maximum, own) if own else L / 4
        transmitters, reach = (K, np.minimum(most, L)) if centric else (M, L / M)
        everyone = any(model.precoder == "mmse" for model in models)
        users = K if everyone else np.minimum(K / L * reach * (6 if centric else 1), K)
        width = reach * antennas / L
        self.estimate = (
            3e-4 + 5e-8 * K * L + transmitters * (1e-4 + 1e-8 * reach * (K + 10 * users))
        )
        passes = (
            2
            if any(not model.averages_samples and model.bound == "ergodic" for model in models)
            else 1
        )
        solve = 2e-5 + 16 * users * width * np.minimum(users, width) / _FLOPS + 2e-9 * K * width
        self.own_sample = passes * (5e-5 + 4e-9 * K * antennas + transmitters * solve)
        self.shared_sample = 0
        if not all(model.is_central_downlink for model in models):  # up to a beam for each link
            self.estimate = self.estimate + 2e-8 * K * reach * K
        if any(self._study.correlated):
            N = antennas / L
            self.estimate = self.estimate * N + 1e-7 * K * L * N**2

    def preparation(self) -> Any:
        """Making one network, and optimising on it."""
        precoders = self._config.sweep.precoder
        optimized = (OPTIMIZED in precoders) * len(self._study.settings) / len(precoders)
        return self.network + self.optimize * optimized

    def drop(self) -> Any:
        """All cells of one drop."""
        settings, samples = len(self._study.settings), self._config.sweep.fading_samples
        cells = sum(self.cell(method, samples, settings) for method in self._config.methods)
        return self._study.networks_per_drop * (self.preparation() + settings * cells)

    def cell(self, method: str, samples: Any, settings: int) -> Any:
        """One cell, with its share of what `settings` settings have in common."""
        if method != MONTE_CARLO:
            return self.estimate * ESTIMATORS[method].cost
        return (
            2 * self._gains + samples * self.shared_sample
        ) / settings + samples * self.own_sample

    def result_bytes(self) -> Any:
        """What one network adds to a dataset."""
        config = self._config
        cells = len(config.methods) * len(self._study.settings)
        per_user = 16 * (self._K + self._stations) + 35 * self._K * cells
        if self._study.is_general:
            per_user = per_user + cells * (12 * self._K + (8 + self._K) * self._stations)
        if config.store.moments:
            links = 3 * self._stations if self._study.has_moments_by_link else 1
            per_user = per_user + 8 * cells * self._K * (self._K * (links + 1) + self._stations)
        return config.store.per_user * per_user + config.store.gains * 4 * self._K * self._stations
