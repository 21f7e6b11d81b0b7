"""Signs of trouble that both estimators go by."""

from typing import NamedTuple

import numpy as np

from sere._doubts import Doubt
from sere._estimators.reception import Reception
from sere._model.request import RateRequest

FEWEST_SERVING_ANTENNAS = 30
LOW_RATE, _LOWEST_ZF_RATE = 2.5, 1.0  # means, in bit/s/Hz
LOWEST_MMSE_BETA = 2.5
MANY_USERS = 30  # from which on a crowded network still averages well


class Verdict(NamedTuple):
    doubt: Doubt
    rough_tail: bool


def size_doubt(request: RateRequest) -> Doubt:
    net, model = request.net, request.model
    users, beta = net.K, net.N / net.K
    if model.pilots and model.precoder in ("mmse", "p_mmse") and beta < LOWEST_MMSE_BETA:
        return Doubt.CROWDED_MMSE
    if model.serves_by_subnetwork:
        users //= int(np.count_nonzero(request.subnetworks.user_counts))
    elif serving_antennas(request) < FEWEST_SERVING_ANTENNAS:
        return Doubt.FEW_SERVING_ANTENNAS
    if request.is_the_papers:
        few, crowded = users < 12 and Doubt.UNDER_12_USERS, beta < 1.5 and Doubt.BETA_UNDER_1_5
        crowded = crowded or (beta < 2 and net.K < MANY_USERS and Doubt.BETA_UNDER_2)
    else:
        few, crowded = users < 15 and Doubt.UNDER_15_USERS, beta < 2 and Doubt.BETA_UNDER_2
    return few or crowded or Doubt.NONE


def serving_antennas(request: RateRequest) -> float:
    return float((request.system.serving @ request.net.antennas).mean())


def is_local_and_fades(request: RateRequest) -> bool:
    """Whether it is the local downlink's ergodic rate, which is the hardest to approximate."""
    return request.model.is_local_downlink and request.model.bound == "ergodic"


def is_weak_zf(request: RateRequest, got: Reception, lowest: float = _LOWEST_ZF_RATE) -> bool:
    """Its directions' norms have a heavy tail, and a low rate feels all of that."""
    return request.model.precoder == "zf" and bool(got.rate.mean() < lowest)
