"""The peak memory of a sweep's models and methods on one network, rated one after another."""

from collections.abc import Callable
from functools import cache

import numpy as np

from sere import _checks
from sere._methods import METHODS, footprint
from sere._methods.footprint import REAL
from sere._methods.sizes import Serving, Subnetworks, Work
from sere._model import beams, solution_cache, system
from sere._model.model import Model
from sere._network import Network
from sere._optimization.objective import MOST_CACHED_GAINS


def at_most(work: Work) -> float:
    """However the network is cut and served."""
    general = _of_the_general(work, lambda model: Serving.at_most(work.whole, model))
    return _with_network(work, _of_the_papers(work, Subnetworks(work.whole, 1)), general)


def on_uniform_drop(work: Work) -> float:
    """Of the paper's models alone, with K-means' subnetworks. Raises `SizeError`."""
    parts = _checked(work, Subnetworks.of_uniform_drop(work.whole, work.M))
    return _with_network(work, _of_the_papers(work, parts))


def on_network(work: Work, net: Network) -> float:
    """Raises `SizeError`, and whatever the user's pilot and serving functions do."""
    papers, gains = _of_the_papers(work, _checked(work, Subnetworks.of(net))), cache(net.gains)

    def serving_of(model: Model) -> Serving:
        system.check_size(net.K, len(net.antennas))
        if (serving := Serving.of(net, gains(), model)).by_station:
            system.check_beams(int(serving.links), net.K)
        if work.needs_moments_by_link(model):
            beams.check_size_by_link(net.K, len(net.antennas))
        for name in work.methods:
            METHODS[name].require_size(work, serving)
        return serving

    return _with_network(work, papers, _of_the_general(work, serving_of))


def _checked(work: Work, parts: Subnetworks) -> Subnetworks:
    if any(map(work.is_the_papers, work.models)):
        users, stations = np.atleast_1d(parts.each.users, parts.each.stations)
        m = np.argmax(users * stations)
        _checks.matrix_fits("its largest subnetwork", int(users[m]), int(stations[m]), "raise M")
        for name in work.methods:
            METHODS[name].require_size(work, parts)
    return parts


def _with_network(work: Work, *peaks: float) -> float:
    held, making = footprint.of_network(work)
    return held + max(making, *peaks)


def _of_the_papers(work: Work, parts: Subnetworks) -> float:
    if not any(map(work.is_the_papers, work.models)):
        return 0.0
    peaks = [METHODS[name].papers_bytes(work, parts) for name in work.methods]
    if work.optimizes:  # all subnetworks' own gains, one's adjoint, and the gains between them
        gains, (K, L, _) = parts.each.users * parts.each.stations, work.whole
        cached = min(float(K * L), MOST_CACHED_GAINS)
        peaks.append(REAL * (np.sum(gains) * parts.repeats + 4 * gains + cached))
    return max(float(np.max(peak)) for peak in peaks)


def _of_the_general(work: Work, serving_of: Callable[[Model], Serving]) -> float:
    most = 0.0
    for model in filter(work.is_general, work.models):
        serving = serving_of(model)
        if "rician_phase" in work.fading:  # every beam then has a mean at every user
            serving = serving._replace(copilots=float(work.whole.users))
        held, making = footprint.of_system(work, serving)
        sizes = [METHODS[name].general_bytes(work, serving, model) for name in work.methods]
        peak = max(making, *(peak for peak, _ in sizes))
        kept = sum(kept for _, kept in sizes if kept <= solution_cache.MOST_BYTES)
        if model.takes_turns:  # the first system waits, beside that of the turn
            held, peak = 2 * held, 1.5 * peak
        most = max(most, held + min(work.settings * kept, solution_cache.MOST_BYTES) + peak)
    return most
