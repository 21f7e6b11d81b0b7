"""Monte Carlo as a method. Each term of a size names the arrays that it counts."""

from collections.abc import Sequence
from copy import deepcopy
from typing import Any

import numpy as np

from sere._doubts import Doubt
from sere._errors import CELL_FAULTS
from sere._methods import footprint
from sere._methods.case import Case
from sere._methods.footprint import COMPLEX, REAL
from sere._methods.method import Method, Rating
from sere._methods.sizes import Serving, Subnetworks, Work
from sere._model.model import Model
from sere._model.moments import Moments
from sere._model.request import RateRequest
from sere._model.support import Features
from sere._monte_carlo import doubt_of, plain, simulated, simulation_of
from sere._monte_carlo import samples as sample_sizes
from sere._monte_carlo.clustered import subnetwork
from sere._monte_carlo.general import sampler
from sere._monte_carlo.long_term import simulated_moments
from sere._monte_carlo.means import RunningMeans
from sere._monte_carlo.sampling import MOST_VALUES_HELD, sample
from sere._numerics.lanes import WIDTH
from sere._numerics.threads import single_threaded_blas

_FLOPS, _SECONDS_OF_THE_JACKKNIFE = 8e10, 3e-3
_SLOWER_IF_PLAIN = 30


class MonteCarlo(Method):
    name, label, draws_samples = "monte_carlo", "Monte Carlo", True

    def require_support(self, model: Model, channel: Features, iterations: int | None) -> None:
        """The plain simulator takes whatever no tuned sampler does."""

    def ignored_keywords(self) -> dict[str, str]:
        return {"iterations": "Monte Carlo does not iterate"}

    def rating(self, case: Case, samples: range, seed: int, threads: int) -> Rating:
        """A model whose rate is no mean of independent samples takes all up to `samples.stop`."""
        result, moments = simulated(case.request, samples, seed, threads, _means_so_far(case))
        return Rating(result, doubt_of(result), moments)

    def rate(
        self, cases: Sequence[Case], samples: range, seed: int
    ) -> list[Rating | BaseException]:
        """Cases of the paper's model share a draw, if they have the same users and precision."""
        alike: dict[Any, list[Case]] = {}
        for case in cases:
            one = case.request
            kind = (one.subnetwork, one.dtype) if one.is_the_papers else case
            alike.setdefault(kind, []).append(case)
        found: dict[Case, Rating | BaseException] = {}
        for group in alike.values():
            try:
                got = self._on_one_draw(group, samples, seed) if len(group) > 1 else None
            except CELL_FAULTS:  # alone, each shows whether it is to blame
                got = None
            found |= zip(group, got or super().rate(group, samples, seed), strict=True)
        return [found[case] for case in cases]

    def _on_one_draw(self, cases: list[Case], samples: range, seed: int) -> list[Rating]:
        all_means, found = list(map(_means_so_far, cases)), []
        sample([case.request for case in cases], all_means, samples, seed)
        for case, means in zip(cases, all_means, strict=True):
            result = simulation_of(case.request, means, seed, threads=1)
            got = Rating(result, Doubt.NONE, seconds=means.seconds)
            found.append(self._completed(case, got, samples, seed))
        return found

    def moments(
        self, request: RateRequest, samples: int, seed: int, threads: int
    ) -> tuple[Moments, Doubt]:
        with single_threaded_blas():
            return simulated_moments(request, samples, seed, threads), Doubt.NONE

    def seconds(self, work: Work, samples: Any, settings: Any) -> Any:
        (K, _, antennas), M, setup = work.whole, work.M, 2 * work.seconds_of_gains()
        if not work.has_general:
            k, n, foreign = K / M, antennas / M, work.foreign_users()
            slow = work.slowdown * np.where(k >= 0.9 * n, 10, 1)
            shared = slow * M * (k + foreign) * n * (1.4e-9 + 6 * k / _FLOPS)
            own = slow * M * (5e-6 + k * k * (12 * k + 8 * foreign) / _FLOPS)
            return (setup + samples * shared) / settings + samples * own
        alike: dict[Any, list[Model]] = {}  # a sweep may have thousands, which cost the same
        for model in work.models:
            alike.setdefault(_what_costs(model), []).append(model)
        each = (
            len(one) * _seconds_beyond_the_paper(work, one[0], samples) for one in alike.values()
        )
        return setup / settings + sum(each) / max(len(work.models), 1)

    def papers_bytes(self, work: Work, parts: Subnetworks) -> Any:
        (k, l, n), others = parts.each, _foreign_users(work, parts)  # noqa: E741
        # The amplitudes, as blocks and as tiles, and a sample's products. In single precision a
        # sample may fall back to double, and where k is near n to a QR factorisation.
        tiled = 12 * ((k + others) * n + 3 * k * others + 2 * k * k) + 4 * k * l
        tiled = tiled + np.maximum(5 * REAL * k * k, (REAL * k + 12 * others) * l)
        factored = COMPLEX * (3 * (k + others) * (n + k) + 4 * (k + n) * np.minimum(k, n))
        means = min(work.samples * work.settings * float(work.whole.users), MOST_VALUES_HELD)
        return (k < n) * tiled + (k >= 0.9 * n) * factored + 6 * REAL * means

    def general_bytes(self, work: Work, serving: Serving, model: Model) -> tuple[float, float]:
        (K, L, A), N, B = map(float, work.whole), work.correlated_antennas, serving.beams
        users, antennas = serving.transmitters.users, serving.transmitters.antennas
        size = 0.0
        if N > 1:
            A, antennas = L * N, serving.transmitters.stations * N
            size = footprint.of_system(work, serving)[1]  # the factors take as much to make
        # A sample's channels and estimates in both precisions, and the factors that make them.
        size += 3 * COMPLEX * K * (A + L * N * N)
        size += float(np.sum(antennas)) * serving.repeats * 3 * (COMPLEX * N + REAL)  # whitening
        solving = antennas * (K + 2 * users + 2 * serving.streams) + 2 * K * serving.streams
        size += COMPLEX * float(np.max(solving + 2 * np.minimum(antennas, users) ** 2, initial=0))
        size += COMPLEX * (4 * B * K + 3 * serving.links * A / L)  # effective gains; directions
        if is_plain := not sampler.SUPPORT.covers(model.features | dict(work.fading)):
            batch = plain.batch_size(int(K), int(A), int(B))
            size += COMPLEX * K * (batch * (9 * A + 3 * B) + 8 * A * N)  # and the covariances
        if model.averages_samples:
            return float(size + 4 * REAL * K * K), 0.0
        if K * max(A, B) <= sampler.MOST_SIMD_CHANNELS:  # a block of samples side by side
            size += WIDTH * COMPLEX * K * (3 * A + (1 if model.bound == "hardening" else 2) * B)
        # The sums of each group of samples, those of the latest block, and the moments of them.
        groups = sample_sizes.count_of_groups(model, work.samples, int(K * B + serving.links))
        in_a_block = min(groups, WIDTH * groups // work.samples + 2)
        sums = footprint.of_moments(K, serving) + REAL * B * serving.copilots
        size += sums * (groups + min(2 * in_a_block, groups) + 9)
        if is_plain and serving.by_station:  # if its stations turn out to be dependent
            by_user = model.is_local_downlink and (model.optimizes or work.keeps_moments)
            second = B * B if by_user else 2 * B * B / K * model.weighs_stations
            size += REAL * sample_sizes.values_held(min(second, plain.MAX_SECOND_MOMENTS) + K * K)
        return float(size + footprint.of_control(work, serving, model)), 0.0

    def require_size(self, work: Work, sizes: Subnetworks | Serving) -> None:
        (K, L, antennas), N = map(int, work.whole), work.correlated_antennas
        if isinstance(sizes, Serving):
            sample_sizes.check_size(K, L * N if N > 1 else antennas)
            return
        k, _, n, others = np.atleast_1d(*sizes.each, _foreign_users(work, sizes))
        m = np.argmax((k + others) * np.maximum(n, k))
        subnetwork.check_size("a subnetwork", int(k[m]), int(others[m]), int(n[m]))


MONTE_CARLO = MonteCarlo()


def _what_costs(model: Model) -> tuple[Any, ...]:
    serving = model.serving if isinstance(model.serving, str | int) else None
    pilots, suppresses_all = model.pilots and model.pilots.count, model.precoder == "mmse"
    return serving, pilots, suppresses_all, model.is_local, model.averages_samples, model.bound


def _seconds_beyond_the_paper(work: Work, model: Model, samples: Any) -> Any:
    (K, L, antennas), n = work.whole, work.whole.antennas / work.whole.stations
    transmitters, reach, users = work._replace(models=[model]).typical_transmitters()
    width, beams = reach * n, K
    if model.is_local:
        transmitters, width, users, beams = L, n, np.minimum(K * reach / L, K), K * reach
    drawing = 1e-9 * K * antennas * (n if work.is_correlated else 1)
    solving = 2e-11 * transmitters * users * width * np.minimum(users, width)
    one_pass = 3e-6 + drawing + solving + 5e-10 * K * K * reach * n
    if not sampler.SUPPORT.covers(dict(work.fading)):
        one_pass = one_pass * _SLOWER_IF_PLAIN
    if model.averages_samples:
        return samples * one_pass
    # The ergodic rate takes a second pass, under the powers of every subset of the jackknife.
    second_pass = (model.bound != "hardening") * (one_pass + K * (1e-8 * beams + 4e-8 * K))
    return _SECONDS_OF_THE_JACKKNIFE + samples * (one_pass + second_pass)


def _means_so_far(case: Case) -> RunningMeans:
    return deepcopy(case.earlier) or RunningMeans.empty(len(case.request.users))


def _foreign_users(work: Work, parts: Subnetworks) -> Any:
    """The most of other subnetworks that each one's sampler rates."""
    K, k = work.whole.users, parts.each.users
    return K - k if work.rates_all_users else np.minimum(np.max(k), K - k)
