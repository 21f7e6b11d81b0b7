"""Whether means over the samples hang on rare ones, so that more such are likely still to come.

A direction that inverts a few antennas' channel is very long in a deep fade. Until the deepest have
been drawn, every such beam's moments are too low, and the standard error cannot know it. So we
*trim* each heavy-tailed beam of its heaviest group of samples, and see how far the rate moves.
"""

from collections.abc import Iterator

import numpy as np

from sere._model.beams import BeamMoments, JointMoments, StreamMoments
from sere._model.system import PowerControl, SystemModel
from sere._types import Array

_HEAVY_SPREAD = 6.0  # the variance of ‖v‖² over its squared mean; for MR it is at most 1
_MOST_STANDARD_ERRORS, _HARMLESS_SHARE = 0.4, 2e-3
_UNSETTLED_ERROR, _MANY_BEAMS = 0.2, 0.1  # of a mean ‖v‖², and as a share of all beams


class Tails:
    """Sees the moments of each subset of the samples in turn, as `Groups` numbers them."""

    whole: BeamMoments | JointMoments
    """Those of all samples."""

    def __init__(self, system: SystemModel, samples: int) -> None:
        self._system, self._beams, self._samples, self._seen = system, system.beams, samples, 0
        self._squares = np.zeros(len(system.beams.stream))
        self._lightest_subset = np.zeros(len(self._squares), int)
        self._lightest: BeamMoments | None = None
        self._links_of_beams = np.diff(system.beams.link_starts)

    def see(self, moments: BeamMoments | JointMoments) -> None:
        energy = self._beams.per_beam(moments.energy)
        if not self._seen:
            self.whole, self._energy, self._least = moments, energy, energy.copy()
            if isinstance(moments, BeamMoments) and self._system.model.takes_sample_means:
                self._lightest = BeamMoments(*(part.copy() for part in moments))
        is_lighter = energy < self._least
        self._squares += (energy - self._energy) ** 2
        self._least[is_lighter], self._lightest_subset[is_lighter] = energy[is_lighter], self._seen
        self._take(moments, is_lighter)
        self._seen += 1

    def _take(self, moments: BeamMoments | JointMoments, chosen: Array) -> None:
        if self._lightest is not None and isinstance(moments, BeamMoments):
            rows = chosen, chosen, chosen.repeat(self._links_of_beams)
            for ours, theirs, these in zip(self._lightest, moments, rows, strict=True):
                ours[these] = theirs[these]

    @property
    def _is_heavy(self) -> Array:
        return np.asarray(self._samples * self._squares > _HEAVY_SPREAD * self._energy**2)

    @property
    def _needs_trimming(self) -> bool:
        return self._system.model.takes_sample_means and bool(self._is_heavy.any())

    def trimmed_by_beam(self) -> Iterator[PowerControl]:
        """After `BeamMoments`: the trimmed control, if any beam is heavy."""
        if self._needs_trimming and self._lightest is not None:
            self._take(self.whole, ~self._is_heavy)
            yield self._system.control(self._lightest)

    def trimmed_by_stream(self, controls: list[PowerControl]) -> Iterator[PowerControl]:
        """Likewise after `JointMoments`, whose streams each go by their heaviest beam."""
        if not self._needs_trimming:
            return
        subset = np.zeros(self._system.streams.size, int)
        heavy = np.flatnonzero(self._is_heavy)
        for beam in heavy[np.argsort(self._squares[heavy] / self._energy[heavy] ** 2)]:
            subset[self._beams.stream[beam]] = self._lightest_subset[beam]
        weights = np.array([one.weights for one in controls])
        weights = weights[subset[self._beams.stream], np.arange(len(self._squares))]
        each = [(controls[one].moments, i) for i, one in enumerate(subset)]
        rows = ((of.own[i], of.cross[:, i], of.energy[i]) for of, i in each)
        own, cross, energy = map(np.array, zip(*rows, strict=True))
        yield self._system.powers(weights, StreamMoments(own, cross.T, energy))

    def are_heavy(self, mean_rate: float, trimmed_rate: float, stderr: float) -> bool:
        allowed = max(_MOST_STANDARD_ERRORS * stderr, _HARMLESS_SHARE * mean_rate)
        if abs(trimmed_rate - mean_rate) > allowed:
            return True
        # In the downlink the beams' norms set their powers. If many norms are very unsure, a small
        # change says little about what is to come.
        is_unsure = self._is_heavy & (self._squares > (_UNSETTLED_ERROR * self._energy) ** 2)
        return not self._system.model.is_uplink and bool(is_unsure.mean() > _MANY_BEAMS)
