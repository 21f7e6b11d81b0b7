"""The peak memory of several models on one network, rated one after another."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from sere import _checks
from sere._batch import footprint
from sere._batch.sizes import Serving, Subnetworks, Work
from sere._estimators.general import matrix
from sere._model import beams, system
from sere._model.model import Model
from sere._monte_carlo.general import sampler
from sere._network import Network


def at_most(work: Work, models: Sequence[Model]) -> float:
    """However the network is cut and served."""
    parts = Subnetworks(work.whole, 1)
    return _peak(work, models, parts, lambda model: Serving.at_most(work.whole, model))


def on_uniform_drop(work: Work, models: Sequence[Model]) -> float:
    """Of the paper's models among these, with K-means' subnetworks. Raises `SizeError`."""
    parts = Subnetworks.of_uniform_drop(work.whole, work.M)
    models = [model for model in models if not work.is_general(model)]
    _require_limits_of_the_papers(work, parts, models)
    return _peak(work, models, parts, lambda model: Serving.at_most(work.whole, model))


def on_network(work: Work, models: Sequence[Model], net: Network) -> float:
    """Raises `SizeError`, and whatever the user's pilot and serving functions do."""
    parts, gains = Subnetworks.of(net), cache(net.gains)
    _require_limits_of_the_papers(work, parts, models)

    def serving_of(model: Model) -> Serving:
        system.check_size(net.K, len(net.antennas))
        serving = Serving.of(net, gains(), model)
        _require_limits_of_the_general(work, serving, model)
        return serving

    return _peak(work, models, parts, serving_of)


def _peak(
    work: Work, models: Sequence[Model], parts: Subnetworks, serving_of: Callable[[Model], Serving]
) -> float:
    held, peak = footprint.of_network(work)
    for model in models:
        if work.is_the_papers(model):
            peak = max(peak, footprint.of_the_papers(work, parts, model))
        if work.is_general(model):
            peak = max(peak, footprint.of_the_general(work, serving_of(model), model))
    return held + peak


def _require_limits_of_the_papers(work: Work, parts: Subnetworks, models: Sequence[Model]) -> None:
    if any(map(work.is_the_papers, models)):
        users, stations = np.atleast_1d(parts.each.users, parts.each.stations)
        m = np.argmax(users * stations)
        _checks.matrix_fits("its largest subnetwork", int(users[m]), int(stations[m]), "raise M")
        if work.simulates:
            rated = work.whole.users if work.rates_all_users else np.max(users)
            width = np.max(np.maximum(parts.each.antennas, users))
            _checks.matrix_fits("simulating a subnetwork", int(rated), int(width), "raise M")


def _require_limits_of_the_general(work: Work, serving: Serving, model: Model) -> None:
    (K, L, antennas), N = map(int, work.whole), work.correlated_antennas
    if serving.by_station:
        system.check_beams(int(serving.links), K)
    if work.needs_moments_by_link(model):
        beams.check_size_by_link(K, L)
    if work.simulates:
        sampler.check_size(K, L * N if N > 1 else antennas)
    if N > 1 and work.estimators and len(serving.pairs):
        components = serving.transmitters.stations * N * N
        t = np.argmax(serving.pairs * components)
        matrix.check_size(int(serving.pairs[t]), int(components[t]))
