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
_LOWEST_MMSE_BETA = 2.5
_TOO_FEW_CARRYING, _ENOUGH_CARRYING = 1.7, 5.5  # antennas, of the stream that has fewest
_FEW_CARRYING, _LOW_RATE = 4.0, 4.0  # where one stream's norm can decide every power
_LOWEST_ZF_RATE, _LARGEST_ZF_CORRECTION = 1.0, 0.15
_LARGEST_TAIL_CORRECTION, _HIGHEST_TAIL_SCORE = 0.1, 0.2
_HIGHEST_SCORE = 0.95  # a margin under the 1 that every large error reached in the fit
_HIGHEST_SMALL_SCORE = 0.4  # the fit is looser for small networks beyond the paper's model


class Verdict(NamedTuple):
    doubt: Doubt
    rough_tail: bool


def judge(scenario: Scenario, got: Reception) -> Verdict:
    model = scenario.model
    if not len(got.rate) or (model.precoder == "mr" and model.bound == "hardening"):  # it is exact
        return Verdict(Doubt.NONE, False)
    if got.has_exact_moments:
        return Verdict(Doubt.NONE, False)
    small = _size_doubt(scenario)
    if got.correction is None:
        return _of_the_limit(scenario, got, small)
    assert got.plain_rate is not None
    doubt = _of_the_correction(scenario, got, np.nanmax(np.abs(got.correction), initial=0), small)
    rough = doubt or small or _moves_the_tail(got.plain_rate, got.rate)
    return Verdict(doubt, bool(rough))


def _of_the_limit(scenario: Scenario, got: Reception, small: Doubt) -> Verdict:
    heard = got.signal_w, got.intra_w, got.inter_w
    if got.diversity:
        score = max(
            plain_error.general_score(scenario, heard, got.diversity), _is_weak_zf(scenario, got)
        )
    else:
        assert got.station_w is not None
        score = plain_error.clustered_score(scenario, heard, got.station_w)
    is_the_papers = scenario.is_the_papers
    if score >= _HIGHEST_SCORE or (score >= _HIGHEST_SMALL_SCORE and not is_the_papers and small):
        return Verdict(Doubt.FAR_FROM_THE_LIMIT, True)
    holds = is_the_papers and score <= _HIGHEST_TAIL_SCORE and not small
    return Verdict(Doubt.NONE, not holds)


def _is_weak_zf(scenario: Scenario, got: Reception) -> bool:
    """Its directions' norms have a heavy tail, and a low rate feels all of that."""
    return scenario.model.precoder == "zf" and bool(got.rate.mean() < _LOWEST_ZF_RATE)


def _moves_the_tail(plain: Vector, corrected: Vector) -> bool:
    place = len(plain) // 20
    before, after = (np.partition(rates, place)[place] for rates in (plain, corrected))
    return bool(abs(after - before) > _LARGEST_TAIL_CORRECTION * after)


def _of_the_correction(
    scenario: Scenario, got: Reception, correction: float, small: Doubt
) -> Doubt:
    model, fewest = scenario.model, np.inf
    if got.diversity:
        fewest = got.diversity.antennas.min(where=got.rate > 0, initial=np.inf)
    if correction > _LARGEST_CORRECTION and model.precoder != "mr":  # MR's is large, and right
        return Doubt.LARGE_CORRECTION
    balances = not model.has_given_watts and model.allocation == "max_min"
    hangs_on_one = balances or model.station_power_w is not None
    if small and (hangs_on_one or not _is_near_its_limit(scenario, correction, fewest, small)):
        return small
    if correction > _HARMLESS_CORRECTION and _is_weak_zf(scenario, got):
        return Doubt.WEAK_ZERO_FORCING
    if correction > _LARGEST_ZF_CORRECTION and model.precoder == "zf":
        return Doubt.LARGE_ZF_CORRECTION
    if fewest < _TOO_FEW_CARRYING and (model.precoder != "mr" or balances):
        return Doubt.ONE_ANTENNA_DOMINATES
    is_thin = (3 if balances else 2) * len(scenario.net.antennas) > scenario.net.N
    if is_thin and not scenario.is_the_papers:
        if scenario.gains.draws_line_of_sight:
            return Doubt.LINE_OF_SIGHT
        if model.bound == "hardening" and model.pilots is None:
            return Doubt.PERFECT_HARDENING
    if hangs_on_one and fewest < _FEW_CARRYING and got.rate.mean() < _LOW_RATE:
        return Doubt.ONE_LOAD_SETS_THE_POWERS
    return Doubt.NONE


def _is_near_its_limit(scenario: Scenario, correction: float, fewest: float, small: Doubt) -> bool:
    """Outside the measured sizes, a small correction still shows that."""
    is_hardened = fewest > _ENOUGH_CARRYING and small != Doubt.FEW_SERVING_ANTENNAS
    return bool(
        correction < _HARMLESS_CORRECTION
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
    elif (scenario.plan.serving @ net.antennas).mean() < _FEWEST_SERVING_ANTENNAS:
        return Doubt.FEW_SERVING_ANTENNAS
    if scenario.is_the_papers:
        few, crowded = users < 12 and Doubt.UNDER_12_USERS, beta < 1.5 and Doubt.BETA_UNDER_1_5
    else:
        few, crowded = users < 15 and Doubt.UNDER_15_USERS, beta < 2 and Doubt.BETA_UNDER_2
    return few or crowded or Doubt.NONE
