"""`sere.rates`."""

from typing import Unpack, cast

from sere import _checks
from sere._doubts import WarningCode
from sere._errors import AccuracyWarning, warn
from sere._methods import METHODS
from sere._methods.case import LEAST_RTOL, Case, Tolerance
from sere._model.model import Keywords, Model, takes_model
from sere._model.request import resolve
from sere._network import Network
from sere._progress import Bar, Count
from sere._results import MeasuredRates, sent_of


@takes_model
def rates(
    net: Network,
    rtol: float = 0.01,
    seed: int = 0,
    user_rtol: float | None = None,
    samples: int | None = None,
    *,
    subnetwork: int | None = None,
    threads: int = 1,
    **model: Unpack[Keywords],
) -> MeasuredRates:
    """Each user's rate, with a measured error. Use this for numbers that you publish.

    It takes a closed form where one is exact. Otherwise it simulates until the mean rate is known
    well enough, takes Monte Carlo's bias off, and sharpens the users' rates with the corrected
    estimate. In a very large network it estimates, and simulates a random few subnetworks.
    After some seconds it shows a bar, in a notebook or on a terminal.

    Args:
        rtol: the largest `error`, as a share of the mean rate.
        seed: of the fading, as for `simulate`.
        user_rtol: the largest `user_error` of any user, also as a share of the mean rate.
        samples: the most to draw; by default as many as take some tens of seconds, or all that
            an array of your own channels has.
        subnetwork: rate only this subnetwork's users. All subnetworks still interfere.
        threads: cores to use. The result does not depend on it.

    Warns:
        AccuracyWarning: it could not meet the tolerance. The errors then say what it reached.
        PowerLimitWarning: the watts given as `allocation` pass a limit, or those of your precoder
            under `normalization="none"`.

    Raises:
        InfeasibleError: under zero-forcing, a subnetwork has at least as many users as antennas.
    """
    request = resolve(net, Model.of_call(model), subnetwork)
    request.warn_of_inputs()
    tolerance = Tolerance(
        _checks.number("rtol", rtol, LEAST_RTOL, 1),
        None if user_rtol is None else _checks.number("user_rtol", user_rtol, LEAST_RTOL, 1),
        None if samples is None else _checks.whole("samples", samples, 2, _checks.MAX_SAMPLES),
    )
    seed, threads = _checks.seed(seed), _checks.whole("threads", threads, 1, _checks.MAX_THREADS)
    with Bar.if_long() as show:
        request.progress = Count(show)
        rating = METHODS["auto"].rating(Case(request, tolerance=tolerance), range(0), seed, threads)
    result = cast(MeasuredRates, rating.result)
    if rating.doubt:
        warn(_shortfall(result, tolerance, rating.doubt), AccuracyWarning)
    if request.model.may_pass_limits:
        request.warn_over_limits(sent_of(result))
    return result


def _shortfall(result: MeasuredRates, tolerance: Tolerance, doubt: WarningCode) -> str:
    mean, (rtol, user_rtol, _) = result.rate.mean(), tolerance
    key, asked, error, what = "rtol", rtol, result.error, "the mean rate's error"
    if user_rtol and result.user_error.max() / user_rtol > result.error / rtol:
        key, asked, error, what = "user_rtol", user_rtol, result.user_error.max(), "a user's error"
    reached, more = f"{error:.2g} bit/s/Hz", "more samples"
    if 0 < error < mean:
        reached = f"{100 * error / mean:.2g}% of the mean rate"
        # With a margin. A user's error falls more slowly, as the estimate helps ever less.
        needed = (2 if key == "rtol" else 8) * result.samples * (error / (asked * mean)) ** 2
        if result.checked_subnetworks is None and needed < _checks.MAX_SAMPLES:
            more = f"about samples={float(f'{needed:.1g}'):.0f}"
    drawn = f"{result.samples:,} samples"
    if result.checked_subnetworks is not None:
        drawn += f" of {len(result.checked_subnetworks):,} subnetworks"
        more = "samples=16 to simulate all subnetworks, which takes long"
    advice = (
        "give more samples of your channels"
        if doubt == WarningCode.ALL_CHANNELS_USED
        else f"allow {more}"
    )
    return f"after {drawn} {what} is {reached}, over {key}={asked:g}; {advice}, or raise {key}"
