"""What a rate is made of, for the user's own algorithms: moments, and channels."""

from dataclasses import replace
from typing import Unpack

from sere import _checks
from sere._errors import AccuracyWarning, warn
from sere._methods import METHODS
from sere._model.model import Keywords, Model, takes_model
from sere._model.moments import Moments
from sere._model.request import resolve, under_hardening
from sere._monte_carlo.own_samples import count_of_samples
from sere._monte_carlo.samplers import sampler_for
from sere._network import Network
from sere._numerics.threads import single_threaded_blas
from sere._types import Array

MAX_CHANNELS = 2**28
_DEFAULT_SAMPLES = 1000


@takes_model
def moments(
    net: Network,
    method: str = "auto",
    *,
    samples: int | None = None,
    seed: int = 0,
    threads: int = 1,
    **model: Unpack[Keywords],
) -> Moments:
    """The hardening rates as a function of the watts, for power control of your own.

    `moments.rate(moments.power_w)` is that method's rate under `bound="hardening"`. The uplink's
    combiners and weights are those of `power_w`, whatever watts you pass to `rate`.

    Args:
        method: "auto" takes a closed form where one is exact, and otherwise simulates until that
            mean rate is within 1%. Or name "sere", "sere_corrected" or "monte_carlo".
        samples: for "monte_carlo"; 1,000 by default.
        seed: of the fading, as for `simulate`.

    Warns:
        AccuracyWarning: where `estimate` would, of the hardening rate at `power_w`.
    """
    method = _checks.choice("method", method, METHODS)
    request = under_hardening(resolve(net, Model.of_call(model)))
    request.warn_of_inputs()
    threads = _checks.whole("threads", threads, 1, _checks.MAX_THREADS)
    if samples is not None and not METHODS[method].draws_samples:
        raise ValueError(f"samples is for method='monte_carlo'; {method} takes no count of them")
    samples = count_of_samples(request, samples, _DEFAULT_SAMPLES)
    METHODS[method].require_support(request.model, request.channel, None)
    result, doubt = METHODS[method].moments(request, samples, _checks.seed(seed), threads)
    if doubt:
        warn(doubt.text, AccuracyWarning)
    return result


@takes_model
def channels(
    net: Network, samples: int = 1, seed: int = 0, **model: Unpack[Keywords]
) -> tuple[Array, Array]:
    """The estimates and the channels that `simulate` rates with this seed and model.

    Both are complex (sample, user, antenna), over the noise's amplitude, with the antennas station
    by station. User k hears a direction v as `channels[s, k].conj() @ v`.
    """
    # Only the pilots and the noise decide the draws.
    plain = replace(
        Model.of_call(model),
        precoder="mr",
        serving=1,
        allocation="equal",
        uplink_power_w=1,
        normalization="mean",
    )
    request = resolve(net, plain)
    samples, seed = count_of_samples(request, samples, 1), _checks.seed(seed)
    if samples * net.K * net.N > MAX_CHANNELS:
        raise ValueError(
            f"samples x users x antennas may be at most {MAX_CHANNELS:,}, not "
            f"{samples:,} x {net.K:,} x {net.N:,}; draw fewer, with several seeds"
        )
    with single_threaded_blas():
        return sampler_for(request, seed).estimates_and_channels(range(samples))
