"""Simulated rates, drawn toward the estimate as far as the two agree within the noise.

With d the simulated rate less the estimated one and v its variance, the estimate's own error is
taken as Gaussian with the variance λ v. The best guess then keeps the share w = λ / (1 + λ) of d.
λ is not known, so we average over it, given the d that were seen (shrinkage, as in James and
Stein's estimator). That is done once for the mean rate, and once for how the users differ from it.
"""

from typing import NamedTuple

import numpy as np

from sere._methods.auto.interval import Interval, student
from sere._numerics.arrays import ratio
from sere._types import Vector

_LAMBDA = np.geomspace(1e-3, 1e4, 29)[:, None]
# w has the prior Beta(1/4, 1/2): the estimate is likely to be far better, or else far worse.
_LOG_PRIOR = (np.log(_LAMBDA / (1 + _LAMBDA)) / 4 - np.log1p(_LAMBDA) / 2)[:, 0]
_OUTLIER = 3.0  # in standard deviations; a user beyond gets a λ of its own
_WIDENING = 2.0  # of the mean's shift; its interval then holds however wrong the estimate is


class Blend(NamedTuple):
    rate: Vector
    error: float
    user_error: Vector


def _shrunk(d: Vector, stderr: Vector, freedom: int) -> tuple[Vector, Vector]:
    """The part of d that is likely to be real, and the variance of that guess."""
    is_noisy = stderr > 1e-6 * stderr.max()
    squares = ratio(d, stderr * is_noisy) ** 2
    students = np.log1p(_LAMBDA) + (freedom + 1) * np.log1p(squares / ((1 + _LAMBDA) * freedom))
    chance = _LOG_PRIOR - students.sum(axis=1, where=is_noisy) / 2
    chance = np.exp(chance - chance.max())
    chance /= chance.sum()
    kept = 1 - 1 / np.maximum(1 + _LAMBDA, squares / _OUTLIER**2)
    w, w_squared = (np.where(is_noisy, chance @ one, 1) for one in (kept, kept**2))
    return w * d, w * stderr**2 + np.maximum(w_squared - w**2, 0) * d**2


def _within(rtol: float, shift: float, rate: float, error: float) -> float:
    """As much of the shift as leaves a met tolerance met, once it has widened the error."""
    if not error <= rtol * rate:
        return shift
    # The roots of error² + (_WIDENING x)² = rtol² (rate + x)².
    a, b, c = _WIDENING**2 - rtol**2, rtol**2 * rate, error**2 - (rtol * rate) ** 2
    low, high = (b + np.array([-1, 1]) * np.sqrt(b * b - a * c)) / a * (1 - 1e-9)
    return float(min(max(shift, low), high))


def blend(mean: Interval, users: Interval, without: Vector, estimate: Vector, rtol: float) -> Blend:
    """`without` has the simulated rates without each group of samples, by (group, user)."""
    d, rate, error = users.rate - estimate, float(mean.rate), float(mean.error)
    (real,), (variance,) = _shrunk(
        np.atleast_1d(d.mean()), np.atleast_1d(mean.stderr), mean.freedom
    )
    shift = _within(rtol, real - d.mean(), rate, error)

    share = ratio(users.stderr, users.stderr.mean(), 1)  # of the mean's noise, that each user has
    noise = without - without.mean(axis=0)
    noise *= ratio(users.stderr, np.linalg.norm(noise, axis=0))
    own_noise = np.linalg.norm(noise - np.outer(noise.mean(axis=1), share), axis=0)
    own = d - share * d.mean()
    own_real, own_variance = _shrunk(own, own_noise, len(without) - 1)

    blended = np.maximum(users.rate + share * shift + own_real - own, 0)
    blended *= ratio(rate + shift, blended.mean())
    variance += (real - d.mean() - shift) ** 2
    stderr = np.sqrt(own_variance + share**2 * variance)
    user_error = student(len(without) - 1) * stderr + users.systematic
    return Blend(blended, float(np.hypot(error, _WIDENING * shift)), user_error)
