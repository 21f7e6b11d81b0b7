"""When the corrected estimate may be over 2% off. See docs/reference/warnings.md."""

import numpy as np

from sere._doubts import Doubt
from sere._estimators import plain_error
from sere._estimators.reception import Reception
from sere._estimators.trust.signs import (
    FEWEST_SERVING_ANTENNAS,
    LOW_RATE,
    MANY_USERS,
    Verdict,
    is_local_and_fades,
    is_weak_zf,
    serving_antennas,
)
from sere._model.request import RateRequest
from sere._types import Vector

# Corrections, as shares of the rate.
_LARGEST_CORRECTION, _LARGEST_ZF_CORRECTION, _LARGEST_TAIL_CORRECTION = 0.25, 0.15, 0.1
_LARGEST_DELICATE_CORRECTION, _LARGEST_CROWDED_CORRECTION, _HARMLESS_CORRECTION = 0.08, 0.05, 0.03
# Antennas per user.
_HARMLESS_BETA, _HARMLESS_BETA_OF_MANY = 2.0, 1.3
_CROWDED_UPLINK_BETA, _LOWEST_LOCAL_BETA, _AMPLE_BETA = 3.0, 4.0, 8.0
# Antennas that carry the stream which has fewest.
_TOO_FEW_CARRYING, _ENOUGH_CARRYING, _FEW_CARRYING = 1.7, 5.5, 8.0
_FEWEST_HARMLESS_USERS, _FEWEST_IN_A_SUBNETWORK = 6, 3
_MOST_ELASTICITY = 0.15


def judge(request: RateRequest, got: Reception, small: Doubt) -> Verdict:
    if got.has_exact_moments:
        doubt = _of_the_fading(request, got, small)
        return Verdict(doubt, bool(doubt or small or got.rate.mean() < LOW_RATE))
    assert got.plain_rate is not None
    assert got.correction is not None
    doubt = _of_the_correction(request, got, np.nanmax(np.abs(got.correction), initial=0), small)
    return Verdict(doubt, bool(doubt or small or _moves_the_tail(got.plain_rate, got.rate)))


def _of_the_fading(request: RateRequest, got: Reception, small: Doubt) -> Doubt:
    """Where the moments are exact, and only the average over the fading is approximate."""
    if not request.model.is_uplink:
        return small or (Doubt.LOW_RATES if got.rate.mean() < LOW_RATE else Doubt.NONE)
    if serving_antennas(request) < FEWEST_SERVING_ANTENNAS:
        return Doubt.FEW_SERVING_ANTENNAS
    return small if _balances(request) or _fewest_carrying(got) < _ENOUGH_CARRYING else Doubt.NONE


def _of_the_correction(
    request: RateRequest, got: Reception, correction: float, small: Doubt
) -> Doubt:
    model, fewest = request.model, _fewest_carrying(got)
    if correction > _LARGEST_CORRECTION and model.precoder != "mr":  # MR's is large, and right
        return Doubt.LARGE_CORRECTION
    balances, is_general = _balances(request), not request.is_the_papers
    hangs_on_one = balances or (model.station_power_w is not None and model.is_central_downlink)
    # With correlation, local processing has the least complete correction.
    is_rough = request.is_correlated and model.is_local and model.precoder != "mr"
    beta = request.net.N / request.net.K
    if is_rough and (small or beta < _LOWEST_LOCAL_BETA):
        return small or Doubt.CROWDED_CORRELATED_STATIONS
    if small and (hangs_on_one or not _is_near_its_limit(request, correction, fewest, small)):
        return small
    if (is_general or correction > _HARMLESS_CORRECTION) and is_weak_zf(request, got):
        return Doubt.WEAK_ZERO_FORCING
    if correction > _LARGEST_ZF_CORRECTION and model.precoder == "zf":
        return Doubt.LARGE_ZF_CORRECTION
    is_spread = request.is_correlated and beta >= _AMPLE_BETA and correction < _HARMLESS_CORRECTION
    if fewest < _TOO_FEW_CARRYING and (model.precoder != "mr" or balances) and not is_spread:
        return Doubt.ONE_ANTENNA_DOMINATES
    is_thin = (3 if balances else 2) * len(request.net.antennas) > request.net.N
    if is_thin and is_general:
        if request.gains.draws_line_of_sight:
            return Doubt.LINE_OF_SIGHT
        if model.bound == "hardening" and model.pilots is None:
            return Doubt.PERFECT_HARDENING
    hangs_on_few = hangs_on_one and model.precoder != "mr" and fewest < _FEW_CARRYING
    if hangs_on_few and (
        got.rate.mean() < LOW_RATE or _elasticity(request, got) > _MOST_ELASTICITY
    ):
        return Doubt.ONE_LOAD_SETS_THE_POWERS
    users = request.subnetworks.user_counts
    is_lone = model.serves_by_subnetwork and users[users > 0].min() < _FEWEST_IN_A_SUBNETWORK
    if is_lone and correction > _LARGEST_CROWDED_CORRECTION:
        return Doubt.NEARLY_EMPTY_SUBNETWORK
    return _of_a_moderate_correction(request, got, correction)


def _of_a_moderate_correction(request: RateRequest, got: Reception, correction: float) -> Doubt:
    """The doubt where up to a quarter of the correction may be wrong."""
    model, is_large = request.model, correction > _LARGEST_DELICATE_CORRECTION
    is_large |= model.precoder == "zf" and correction > _HARMLESS_CORRECTION
    if got.rate.mean() < LOW_RATE and (is_large or is_local_and_fades(request)):
        return Doubt.LOW_RATES
    if model.is_uplink and model.precoder != "mr":
        is_crowded = plain_error.antennas_per_user(request).min() < _CROWDED_UPLINK_BETA
        if is_large or (
            (is_crowded or model.is_local) and correction > _LARGEST_CROWDED_CORRECTION
        ):
            return Doubt.LARGE_UPLINK_CORRECTION
    return Doubt.NONE


def _is_near_its_limit(
    request: RateRequest, correction: float, fewest: float, small: Doubt
) -> bool:
    """Whether a small correction shows that the limit holds, although the network is small."""
    is_hardened = fewest > _ENOUGH_CARRYING and small != Doubt.FEW_SERVING_ANTENNAS
    least_beta = _HARMLESS_BETA_OF_MANY if request.net.K >= MANY_USERS else _HARMLESS_BETA
    return bool(
        correction < _HARMLESS_CORRECTION
        and (request.is_the_papers or request.model.precoder != "zf")
        and request.net.K >= _FEWEST_HARMLESS_USERS
        and plain_error.antennas_per_user(request).min() >= least_beta
        and (is_hardened or request.model.bound != "hardening")
    )


def _fewest_carrying(got: Reception) -> float:
    """The least effective count of antennas of any stream; inf in the paper's model."""
    if not got.diversity:
        return np.inf
    return float(got.diversity.antennas.min(where=got.rate > 0, initial=np.inf))


def _balances(request: RateRequest) -> bool:
    return not request.model.has_given_watts and request.model.allocation == "max_min"


def _elasticity(request: RateRequest, got: Reception) -> float:
    """The share by which the mean rate follows a small change of all powers."""
    floor = request.noise_w + got.intra_w + got.inter_w
    felt = got.signal_w / (got.signal_w + floor) * request.noise_w / floor
    return float(felt.sum() / (np.log1p(got.signal_w / floor).sum() or 1))


def _moves_the_tail(plain: Vector, corrected: Vector) -> bool:
    place = len(plain) // 20
    before, after = (np.partition(rates, place)[place] for rates in (plain, corrected))
    return bool(abs(after - before) > _LARGEST_TAIL_CORRECTION * after)
