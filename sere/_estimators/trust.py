"""Where the estimators have been measured to hold, and the doubt elsewhere (docs/accuracy.md)."""

from typing import NamedTuple

import numpy as np

from sere._doubts import Doubt
from sere._estimators import plain_error
from sere._estimators.reception import Reception
from sere._model.scenario import Scenario
from sere._types import Vector

_LARGEST_CORRECTION, _HARMLESS_CORRECTION, _HARMLESS_BETA = 0.25, 0.03, 1.3
_FEWEST_HARMLESS_USERS = 6
_FEWEST_SERVING_ANTENNAS = 30
_LOWEST_MMSE_BETA, _LOWEST_LOCAL_BETA, _AMPLE_BETA = 2.5, 4.0, 8.0
_TOO_FEW_CARRYING, _ENOUGH_CARRYING = 1.7, 5.5  # antennas, of the stream that has fewest
_FEW_CARRYING, _MOST_ELASTICITY = 8.0, 0.15  # where one stream's norm can decide every power
_LOW_RATE, _LARGEST_DELICATE_CORRECTION = 2.5, 0.08
_CROWDED_UPLINK_BETA, _LARGEST_CROWDED_CORRECTION = 3.0, 0.05
_HIGH_RATE, _LOWEST_SCORED_RATE = 6.0, 0.5
_LOWEST_ZF_RATE, _LOWEST_PLAIN_ZF_RATE, _LARGEST_ZF_CORRECTION = 1.0, 2.0, 0.15
_FEWEST_IN_A_SUBNETWORK = 3
_LARGEST_TAIL_CORRECTION, _HIGHEST_TAIL_SCORE = 0.1, 0.2
_HIGHEST_SCORE, _HIGHEST_UPLINK_SCORE = 0.85, 0.5  # margins under the 1 that is far off in the fit
_HIGHEST_SMALL_SCORE = 0.4  # the fit is looser for small networks beyond the paper's model,
_FEWEST_SCORED_USERS, _LOWEST_SCORED_BETA = 8, 1.5  # and says nothing of the smallest


class Verdict(NamedTuple):
    doubt: Doubt
    rough_tail: bool


def judge(scenario: Scenario, got: Reception) -> Verdict:
    model = scenario.model
    is_exact = model.bound == "hardening" and (model.precoder == "mr" or got.has_exact_moments)
    if is_exact or not len(got.rate):
        return Verdict(Doubt.NONE, False)
    small = _size_doubt(scenario)
    if got.has_exact_moments:
        doubt = _of_the_fading(scenario, got, small)
        return Verdict(doubt, bool(doubt or small or got.rate.mean() < _LOW_RATE))
    if got.correction is None:
        return _of_the_limit(scenario, got, small)
    assert got.plain_rate is not None
    doubt = _of_the_correction(scenario, got, np.nanmax(np.abs(got.correction), initial=0), small)
    rough = doubt or small or _moves_the_tail(got.plain_rate, got.rate)
    return Verdict(doubt, bool(rough))


def _of_the_limit(scenario: Scenario, got: Reception, small: Doubt) -> Verdict:
    heard = got.signal_w, got.intra_w, got.inter_w
    if got.diversity:
        is_weak = _is_weak_zf(scenario, got, _LOWEST_PLAIN_ZF_RATE)
        score = max(plain_error.general_score(scenario, heard, got.diversity), is_weak)
    else:
        assert got.station_w is not None
        score = plain_error.clustered_score(scenario, heard, got.station_w)
    if score >= _highest_score(scenario, got, small):
        return Verdict(Doubt.FAR_FROM_THE_LIMIT, True)
    holds = scenario.is_the_papers and score <= _HIGHEST_TAIL_SCORE and not small
    return Verdict(Doubt.NONE, not holds)


def _highest_score(scenario: Scenario, got: Reception, small: Doubt) -> float:
    beta = plain_error.antennas_per_user(scenario).min() if small else np.inf
    is_tiny = scenario.net.K < _FEWEST_SCORED_USERS or beta < _LOWEST_SCORED_BETA
    if scenario.is_the_papers:
        return _HIGHEST_SMALL_SCORE if small and is_tiny else _HIGHEST_SCORE
    if _is_local_and_fades(scenario) and got.rate.mean() < _LOW_RATE:
        return 0.0
    if small or got.rate.mean() < _LOWEST_SCORED_RATE:
        return 0.0 if is_tiny else _HIGHEST_SMALL_SCORE / (1 + scenario.model.is_local)
    is_fading = scenario.model.bound != "hardening" and not scenario.model.is_central_downlink
    return _HIGHEST_UPLINK_SCORE if is_fading and got.rate.mean() < _HIGH_RATE else _HIGHEST_SCORE


def _of_the_fading(scenario: Scenario, got: Reception, small: Doubt) -> Doubt:
    """Where the moments are exact, and only the average over the fading is approximate."""
    if not scenario.model.is_uplink:
        return small or (Doubt.LOW_RATES if got.rate.mean() < _LOW_RATE else Doubt.NONE)
    if _serving_antennas(scenario) < _FEWEST_SERVING_ANTENNAS:
        return Doubt.FEW_SERVING_ANTENNAS
    return small if _balances(scenario) or _fewest_carrying(got) < _ENOUGH_CARRYING else Doubt.NONE


def _fewest_carrying(got: Reception) -> float:
    """Antennas, in effect, of any stream; the paper's model does not count them."""
    if not got.diversity:
        return np.inf
    return float(got.diversity.antennas.min(where=got.rate > 0, initial=np.inf))


def _is_local_and_fades(scenario: Scenario) -> bool:
    """The downlink, where a user's stations then add up in a way that we take least exactly."""
    model = scenario.model
    return model.is_local and not model.is_uplink and model.bound == "ergodic"


def _balances(scenario: Scenario) -> bool:
    return not scenario.model.has_given_watts and scenario.model.allocation == "max_min"


def _serving_antennas(scenario: Scenario) -> float:
    return float((scenario.plan.serving @ scenario.net.antennas).mean())


def _elasticity(scenario: Scenario, got: Reception) -> float:
    """The share by which the mean rate follows a small change of all powers."""
    floor = scenario.noise_w + got.intra_w + got.inter_w
    felt = got.signal_w / (got.signal_w + floor) * scenario.noise_w / floor
    return float(felt.sum() / (np.log1p(got.signal_w / floor).sum() or 1))


def _is_weak_zf(scenario: Scenario, got: Reception, lowest: float = _LOWEST_ZF_RATE) -> bool:
    """Its directions' norms have a heavy tail, and a low rate feels all of that."""
    return scenario.model.precoder == "zf" and bool(got.rate.mean() < lowest)


def _moves_the_tail(plain: Vector, corrected: Vector) -> bool:
    place = len(plain) // 20
    before, after = (np.partition(rates, place)[place] for rates in (plain, corrected))
    return bool(abs(after - before) > _LARGEST_TAIL_CORRECTION * after)


def _of_the_correction(
    scenario: Scenario, got: Reception, correction: float, small: Doubt
) -> Doubt:
    model, fewest = scenario.model, _fewest_carrying(got)
    if correction > _LARGEST_CORRECTION and model.precoder != "mr":  # MR's is large, and right
        return Doubt.LARGE_CORRECTION
    balances, is_general = _balances(scenario), not scenario.is_the_papers
    hangs_on_one = balances or (model.station_power_w is not None and model.is_central_downlink)
    # With correlation, local processing has the least complete correction.
    is_rough = scenario.is_correlated and model.is_local and model.precoder != "mr"
    beta = scenario.net.N / scenario.net.K
    if is_rough and (small or beta < _LOWEST_LOCAL_BETA):
        return small or Doubt.CROWDED_CORRELATED_STATIONS
    if small and (hangs_on_one or not _is_near_its_limit(scenario, correction, fewest, small)):
        return small
    if (is_general or correction > _HARMLESS_CORRECTION) and _is_weak_zf(scenario, got):
        return Doubt.WEAK_ZERO_FORCING
    if correction > _LARGEST_ZF_CORRECTION and model.precoder == "zf":
        return Doubt.LARGE_ZF_CORRECTION
    is_spread = scenario.is_correlated and beta >= _AMPLE_BETA and correction < _HARMLESS_CORRECTION
    if fewest < _TOO_FEW_CARRYING and (model.precoder != "mr" or balances) and not is_spread:
        return Doubt.ONE_ANTENNA_DOMINATES
    is_thin = (3 if balances else 2) * len(scenario.net.antennas) > scenario.net.N
    if is_thin and is_general:
        if scenario.gains.draws_line_of_sight:
            return Doubt.LINE_OF_SIGHT
        if model.bound == "hardening" and model.pilots is None:
            return Doubt.PERFECT_HARDENING
    is_delicate = _elasticity(scenario, got) > _MOST_ELASTICITY or got.rate.mean() < _LOW_RATE
    if hangs_on_one and model.precoder != "mr" and fewest < _FEW_CARRYING and is_delicate:
        return Doubt.ONE_LOAD_SETS_THE_POWERS
    users = scenario.subnetworks.user_counts
    is_lone = model.serves_by_subnetwork and users[users > 0].min() < _FEWEST_IN_A_SUBNETWORK
    if is_lone and correction > _LARGEST_CROWDED_CORRECTION:
        return Doubt.NEARLY_EMPTY_SUBNETWORK
    return _of_a_moderate_correction(scenario, got, correction)


def _of_a_moderate_correction(scenario: Scenario, got: Reception, correction: float) -> Doubt:
    """Where up to a quarter of it may be wrong."""
    model, is_large = scenario.model, correction > _LARGEST_DELICATE_CORRECTION
    is_large |= model.precoder == "zf" and correction > _HARMLESS_CORRECTION
    if got.rate.mean() < _LOW_RATE and (is_large or _is_local_and_fades(scenario)):
        return Doubt.LOW_RATES
    if model.is_uplink and model.precoder != "mr":
        is_crowded = plain_error.antennas_per_user(scenario).min() < _CROWDED_UPLINK_BETA
        if is_large or (
            (is_crowded or model.is_local) and correction > _LARGEST_CROWDED_CORRECTION
        ):
            return Doubt.LARGE_UPLINK_CORRECTION
    return Doubt.NONE


def _is_near_its_limit(scenario: Scenario, correction: float, fewest: float, small: Doubt) -> bool:
    """Outside the measured sizes, a small correction still shows that."""
    is_hardened = fewest > _ENOUGH_CARRYING and small != Doubt.FEW_SERVING_ANTENNAS
    return bool(
        correction < _HARMLESS_CORRECTION
        and (scenario.is_the_papers or scenario.model.precoder != "zf")
        and scenario.net.K >= _FEWEST_HARMLESS_USERS
        and plain_error.antennas_per_user(scenario).min() > _HARMLESS_BETA
        and (is_hardened or scenario.model.bound != "hardening")
    )


def _size_doubt(scenario: Scenario) -> Doubt:
    net, model = scenario.net, scenario.model
    users, beta = net.K, net.N / net.K
    if model.pilots and model.precoder in ("mmse", "p_mmse") and beta < _LOWEST_MMSE_BETA:
        return Doubt.CROWDED_MMSE
    if model.serves_by_subnetwork:
        users //= int(np.count_nonzero(scenario.subnetworks.user_counts))
    elif _serving_antennas(scenario) < _FEWEST_SERVING_ANTENNAS:
        return Doubt.FEW_SERVING_ANTENNAS
    if scenario.is_the_papers:
        few, crowded = users < 12 and Doubt.UNDER_12_USERS, beta < 1.5 and Doubt.BETA_UNDER_1_5
    else:
        few, crowded = users < 15 and Doubt.UNDER_15_USERS, beta < 2 and Doubt.BETA_UNDER_2
    return few or crowded or Doubt.NONE
