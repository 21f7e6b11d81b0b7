"""A large network of the paper's model: its estimate, checked on a random few subnetworks."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sere._methods.auto.blend import Blend
from sere._methods.auto.effort import FIRST_CHECKED, SAMPLES_OF_A_CHECK
from sere._methods.auto.interval import student
from sere._model.request import RateRequest
from sere._monte_carlo.averaging import RunningMeans
from sere._monte_carlo.clustered.neighbourhood import Neighbourhood
from sere._monte_carlo.clustered.sampling import sample
from sere._results import Estimate
from sere._types import Indices, Vector


class _Check(NamedTuple):
    """By user of one subnetwork."""

    estimated: Vector
    simulated: Vector
    stderr: Vector
    most_lost: float


def spot_checks(
    request: RateRequest, estimate: Estimate, most: int, seed: int, threads: int
) -> Iterator[tuple[Indices, Blend, float]]:
    """With ever twice as many subnetworks: which they are, what they show, and the lean."""
    order = np.random.default_rng(seed).permutation(request.transmitters)[:most]
    checks, goal = list[_Check](), FIRST_CHECKED
    for count, m in enumerate(order.tolist(), 1):
        if request.progress:
            request.progress.begin(count - 1, goal, "subnetworks checked")
            request.progress.advance(0)
        near = Neighbourhood.of(replace(request, is_preliminary=True), estimate, m)
        means = RunningMeans.empty(len(users := near.request.users))
        sample([near.request], [means], range(SAMPLES_OF_A_CHECK), seed, threads, near.steady_w)
        checks.append(_Check(estimate.rate[users], means.mean[0], means.stderr, near.most_lost))
        if count in (goal, len(order)):
            lost = float(np.mean([one.most_lost for one in checks]))
            yield np.sort(order[:count]), _shown_by(checks, estimate.rate, lost), -lost
            goal *= 2


def _shown_by(checks: list[_Check], estimate: Vector, lost: float) -> Blend:
    """The estimate, scaled to the simulated rates. Subnetworks are the independent draws."""
    count, factor = len(checks), student(len(checks) - 1)
    estimated, simulated = np.array(
        [(one.estimated.sum(), one.simulated.sum()) for one in checks]
    ).T
    scale = simulated.sum() / estimated.sum()
    scale_stderr = (simulated - scale * estimated).std(ddof=1) / (np.sqrt(count) * estimated.mean())
    # What the noise does not explain of the users' differences, at the upper end of its interval.
    excess = [np.mean((s - scale * e) ** 2 - stderr**2) for e, s, stderr, _ in checks]
    variance = max(np.mean(excess), 0) + factor * np.std(excess, ddof=1) / np.sqrt(count)
    user_error = factor * np.sqrt(variance * (estimate > 0) + (scale_stderr * estimate) ** 2)
    error = factor * scale_stderr * estimate.mean() + lost
    return Blend(scale * estimate, float(error), user_error + lost * (estimate > 0))
