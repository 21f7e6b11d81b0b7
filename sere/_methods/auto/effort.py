"""How many samples to draw, and what else is worth its time, by the methods' models of cost.

Nothing here goes by the tolerance. So every run looks at the same counts of samples, and a result
that meets a tighter tolerance is also the one that a run with that tolerance would have stopped at.
"""

import math

import numpy as np

from sere._methods.auto.interval import Interval
from sere._methods.engines import Work
from sere._methods.estimators import SERE_CORRECTED
from sere._model.request import RateRequest

FIRST_ROUND, FIRST_CHECKED, SAMPLES_OF_A_CHECK = 16, 8, 8
# The user's own law may have rare events, and no standard error shows those not yet drawn.
FIRST_OF_AN_OWN_LAW, FEWEST_OF_AN_OWN_LAW, _SAMPLES_PER_SINR = 1024, 256, 20
_USUAL_SECONDS, _FREE_SECONDS = 30.0, 0.5
_LONGEST_FIRST_ROUND, _MOST_ALLOWED = 256, 2**21
_MANY_USERS = 500  # their mean rate is good to about 0.5% in a single sample
_AIM, _MOST_GROWTH = 0.01, 16
_WORTH_IN_SAMPLES = 4  # an estimate about halves the users' errors
_TYPICAL_NEIGHBOURS = 8


def seconds_of_a_sample(work: Work) -> float:
    return work.engine.seconds_of_samples(work, 1) - work.engine.seconds_of_samples(work, 0)


def seconds_of_a_check(work: Work) -> float:
    """Of one subnetwork, with its neighbours."""
    one = seconds_of_a_sample(work._replace(rates_all_users=False)) / work.M
    return SAMPLES_OF_A_CHECK * (1 + _TYPICAL_NEIGHBOURS) * one


def first_round(work: Work) -> int:
    """More than usual, where judging a round would take longer than drawing it."""
    if work.rated_users >= _MANY_USERS:
        return min(work.engine.fewest_samples, FIRST_ROUND)
    judging = work.engine.seconds_of_samples(work, 0)
    as_long = _power_of_two(judging / seconds_of_a_sample(work))
    return int(np.clip(as_long, FIRST_ROUND, _LONGEST_FIRST_ROUND))


def _power_of_two(most: float) -> int:
    return 2 ** math.floor(math.log2(max(most, 1)))


def usual_samples(work: Work) -> int:
    """The most to draw by default: a power of two."""
    affordable = _power_of_two(_USUAL_SECONDS / seconds_of_a_sample(work))
    return int(np.clip(affordable, work.engine.fewest_samples, _MOST_ALLOWED))


def usual_checks(work: Work) -> int:
    """The most subnetworks to check."""
    seconds = max(_USUAL_SECONDS, 3 * SERE_CORRECTED.seconds(work))
    return max(int(seconds / seconds_of_a_check(work)), FIRST_CHECKED)


def checks_subnetworks(work: Work) -> bool:
    """Whether the network is too large for a first round of all its users."""
    has_many = work.rates_all_users and work.M >= 4 * FIRST_CHECKED
    return work.engine.rates_subnetworks_apart and has_many and usual_samples(work) < FIRST_ROUND


def is_worth_estimating(work: Work, samples: int) -> bool:
    simulating = samples * seconds_of_a_sample(work)
    return SERE_CORRECTED.seconds(work) <= max(_WORTH_IN_SAMPLES * simulating, _FREE_SECONDS)


def samples_to_harden(request: RateRequest, mean: Interval) -> float:
    """Under the hardening bound, a blockage in one sample of n holds the SINR under n.

    So a high SINR is believed only after many times as many samples.
    """
    if request.model.bound != "hardening":
        return 0
    return _SAMPLES_PER_SINR * float(request.sinr_of(mean.rate))


def next_round(samples: int, mean: Interval) -> int:
    """The count that should meet 1%; and twice the samples once that is met."""
    allowed, systematic = _AIM * float(mean.rate), float(mean.systematic)
    random, growth = float(mean.error) - systematic, 2.0
    if random + systematic > allowed > 0:
        # With x² times the samples, the error is random / x + systematic / x².
        x = (random + math.sqrt(random**2 + 4 * allowed * systematic)) / (2 * allowed)
        growth = min(max(1.1 * x * x, 1.5), _MOST_GROWTH)
    # In coarse steps, so that processors that round differently still choose alike.
    step = max(FIRST_ROUND, 2 ** (int(samples * growth).bit_length() - 3))
    return step * math.ceil(samples * growth / step)
