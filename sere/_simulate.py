"""`sere.simulate`."""

from contextlib import ExitStack
from typing import Unpack, cast

import numpy as np

from sere import _checks
from sere._doubts import WarningCode
from sere._errors import AccuracyWarning, CombinationError, SizeError, warn
from sere._methods.case import Case
from sere._methods.monte_carlo import MONTE_CARLO
from sere._model.model import Keywords, Model, takes_model
from sere._model.request import RateRequest, resolve
from sere._monte_carlo.own_samples import count_of_samples
from sere._network import Network
from sere._progress import Bar, Count
from sere._results import Simulation, sent_of

MAX_SINRS = 2**27
_DEFAULT_SAMPLES = 100


@takes_model
def simulate(
    net: Network,
    samples: int | None = None,
    seed: int = 0,
    *,
    subnetwork: int | None = None,
    threads: int = 1,
    progress: bool = False,
    keep_sinr: bool = False,
    **model: Unpack[Keywords],
) -> Simulation:
    """Rates as means over a given count of fading samples. `sere.rates` goes by a tolerance.

    Args:
        samples: how many; 100 by default, or all that an array of your own channels has.
        seed: a sample's fading depends only on this, its number, the user and the antenna.
        subnetwork: rate only this subnetwork's users. All subnetworks still interfere.
        threads: cores to use. The result does not depend on it.
        progress: show a progress bar, in a notebook or on a terminal.
        keep_sinr: keep each user's SINR in each sample as `sinr`, as for the chance of an outage.

    Warns:
        AccuracyWarning: the mean rate's `bias` outweighs its standard error, or it has
            `heavy_tails`.
        PowerLimitWarning: the watts given as `allocation` pass a limit, or those of your precoder
            under `normalization="none"`.
    """
    request = resolve(net, Model.of_call(model), subnetwork)
    request.warn_of_inputs()
    seed, threads = _checks.seed(seed), _checks.whole("threads", threads, 1, _checks.MAX_THREADS)
    samples = count_of_samples(request, samples, _DEFAULT_SAMPLES)
    if keep_sinr:
        _require_sinrs(request, samples)
        request.keeps_sinr = True
    with ExitStack() as stack:
        if progress:
            request.progress = Count(stack.enter_context(Bar.shown(f"0 of {samples:,} samples")))
            request.progress.begin(0, samples, "samples")
        rating = MONTE_CARLO.rating(Case(request), range(samples), seed, threads)
    result = cast(Simulation, rating.result)
    if rating.doubt:
        message, share = rating.doubt.text, result.bias.mean() / result.rate.mean()
        if rating.doubt == WarningCode.BIASED and np.isfinite(share):
            message += f" (it is {share:+.1%} of the mean rate)"
        warn(message, AccuracyWarning)
    if request.model.may_pass_limits:
        request.warn_over_limits(sent_of(result))
    return result


def _require_sinrs(request: RateRequest, samples: int) -> None:
    if request.model.bound == "hardening":
        raise CombinationError(
            "keep_sinr needs bound='ergodic' or 'estimated'; the hardening bound has one SINR for "
            "all samples"
        )
    if samples * len(request.users) > MAX_SINRS:
        raise SizeError(
            f"with keep_sinr, samples x users may be at most {MAX_SINRS:,}, not {samples:,} x "
            f"{len(request.users):,}; draw fewer, with several seeds"
        )
