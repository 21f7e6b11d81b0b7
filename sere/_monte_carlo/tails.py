"""Whether means over the samples hang on rare ones, so that more such are likely still to come.

A direction that inverts a few antennas' channel is very long in a deep fade. Until the deepest have
been drawn, every such beam's moments are too low, and the standard error cannot know it.
"""

import numpy as np

from sere._model.beams import BeamMoments, Beams
from sere._types import Array

_HEAVY_SPREAD = 6.0  # the variance of ‖v‖² over its squared mean; for MR it is at most 1
_MOST_STANDARD_ERRORS, _HARMLESS_SHARE = 0.4, 2e-3
_UNSETTLED_ERROR, _MANY_BEAMS = 0.2, 0.1  # of a mean ‖v‖², and as a share of all beams


class Tails:
    """Watches the jackknife's moments, which each lack one group of the samples."""

    def __init__(self, beams: Beams, whole: BeamMoments, samples: int) -> None:
        self._beams, self._whole, self._samples = beams, whole, samples
        self._links = np.diff(beams.link_starts)
        self._energy = beams.per_beam(whole.energy)
        self._least, self._squares = self._energy.copy(), np.zeros(len(self._energy))
        self._lightest = BeamMoments(*(part.copy() for part in whole))

    def see(self, fewer: BeamMoments) -> None:
        energy = self._beams.per_beam(fewer.energy)
        self._squares += (energy - self._energy) ** 2
        self._take(fewer, energy < self._least)
        np.minimum(self._least, energy, out=self._least)

    @property
    def _is_heavy(self) -> Array:
        return np.asarray(self._samples * self._squares > _HEAVY_SPREAD * self._energy**2)

    @property
    def are_unsettled(self) -> bool:
        """Whether many beams' norms are too unsure for a small change to show what is to come."""
        is_unsure = self._squares > (_UNSETTLED_ERROR * self._energy) ** 2
        return bool((self._is_heavy & is_unsure).sum() > _MANY_BEAMS * len(is_unsure))

    def trimmed(self) -> BeamMoments | None:
        """With each heavy-tailed beam's own heaviest group left out; None if no beam is so."""
        is_heavy = self._is_heavy
        self._take(self._whole, ~is_heavy)
        return self._lightest if is_heavy.any() else None

    def _take(self, moments: BeamMoments, chosen: Array) -> None:
        rows = chosen, chosen, np.repeat(chosen, self._links)
        for ours, theirs, these in zip(self._lightest, moments, rows, strict=True):
            ours[these] = theirs[these]


def hangs_on_rare_samples(mean_rate: float, trimmed_rate: float, stderr: float) -> bool:
    allowed = max(_MOST_STANDARD_ERRORS * stderr, _HARMLESS_SHARE * mean_rate)
    return bool(abs(trimmed_rate - mean_rate) > allowed)
