"""Rough time of a study's cells, as its methods give it, and the size of their results."""

from collections.abc import Callable
from typing import Any

from pipeline._config.schema import OPTIMIZED
from pipeline._study.study import Study, Values
from sere._internal import METHODS, preflight


def work_of(study: Study, values: Values) -> preflight.Work:
    """Along axes that do not size a network, it takes the costliest value."""
    config, (antennas, stations) = study.config, study.antennas_and_stations(values)
    return preflight.Work(
        preflight.Counts.of(values["K"], stations, antennas),
        M=values["M"],
        models=[model for model in study.models if model],
        methods=config.methods,
        samples=config.sweep.fading_samples,
        settings=len(study.settings),
        rates_all_users="all" in study.values_of("users"),
        optimizes=OPTIMIZED in config.sweep.precoder,
        keeps_powers=config.store.per_user and study.is_general,
        keeps_moments=config.store.moments,
        is_spectral="spectral" in study.values_of("clustering"),
        has_the_papers_gains=study.has_the_papers_gains,
        is_correlated=study.has_matrices,
        has_general=study.is_general,
        searches=study.searches,
        most_samples=config.max_samples,
        fading={key: one for key, one in study.channels[-1].items() if key != "correlation"},
    )


def over_shapes(study: Study, cost: Callable[["Costs"], Any]) -> Any:
    """Over the grid of the study's `shape_dims`."""
    return study.over_shapes(lambda variant: cost(Costs(variant, variant.shapes)))


class Costs:
    """Seconds on one recent core, which a run rescales by what it measures. They may be arrays."""

    def __init__(self, study: Study, values: Values) -> None:
        self._study, self._work = study, work_of(study, values)

    def preparation(self) -> Any:
        """Making one network, and optimising on it."""
        work, precoders = self._work, self._study.config.sweep.precoder
        optimized = work.optimizes * work.settings / len(precoders)
        return work.seconds_of_network() + optimized * work.seconds_of_optimizing()

    def drop(self) -> Any:
        """All cells of one drop."""
        work = self._work
        cells = sum(self.cell(method, work.samples, work.settings) for method in work.methods)
        return self._study.networks_per_drop * (self.preparation() + work.settings * cells)

    def cell(self, method: str, samples: Any, settings: Any) -> Any:
        """One cell, with its share of what `settings` settings have in common."""
        return METHODS[method].seconds(self._work, samples, settings)


def result_bytes(study: Study, values: Values) -> Any:
    """What one network adds to a dataset."""
    store, K, L = study.config.store, values["K"], study.antennas_and_stations(values)[1]
    cells = len(study.config.methods) * len(study.settings)
    per_user = 16 * (K + L) + 35 * K * cells
    if study.is_general:
        per_user = per_user + cells * (12 * K + (8 + K) * L)
    if store.moments:
        links = 3 * L if study.has_moments_by_link else 1
        per_user = per_user + 8 * cells * K * (K * (links + 1) + L)
    return store.per_user * per_user + store.gains * 4 * K * L
