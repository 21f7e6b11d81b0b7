"""The public `Moments`: hardening rates as a function of the watts."""

import math
import sys
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, fields
from functools import cache
from typing import Any

import numpy as np

from sere._types import Array, Vector


@dataclass(frozen=True, eq=False)
class Moments:
    """All that the hardening rates depend on, once the directions are fixed.

    With p each user's watts, `SINR = signal * p / (interference @ p + noise)`.

    In the local downlink p is by (user, station), and a user's stations add coherently. There
    `mean[k, i, l]` is the mean amplitude that user k hears of one watt for user i from station l,
    `interference[k, i, l]` is that amplitude's variance, and `signal` is `abs(mean[k, k])**2`::

        c_ki = |Σ_l mean[k, i, l] √p_il|²
        SINR_k = c_kk / (Σ_{i≠k} c_ki + Σ_{i,l} interference[k, i, l] p_il + noise_k)

    Every array may have the same leading batch axes, which `moments[index]` selects from.
    Moments that are made after `import jax` can be arguments of `jax.jit` and `jax.vmap`.

    Attributes:
        signal: (user,), per watt and over the noise power, as is `interference`.
        interference: (user, other user). Its diagonal is the variance of a user's own gain.
        noise: (user,), all 1.
        power_w: what the model's allocation gives; for a function of yours, what "equal" gives.
        prelog: (user,): the share of a coherence block that carries data.
        limit_share: (user, limit): the share of each limit that one watt for that user takes. The
            limits are the stations', the subnetworks', or in the uplink the users'.
        covariance: None, unless the local downlink's stations depend on each other, as under some
            precoders of your own. Then `interference` is only its diagonal, and the second sum
            above is `Σ_{i,l,m} covariance[k, i, l, m] √(p_il p_im)`.
    """

    signal: Vector
    interference: Vector = field(repr=False)
    noise: Vector = field(repr=False)
    power_w: Vector
    prelog: Vector = field(repr=False)
    limit_share: Vector = field(repr=False)
    mean: Array | None = field(default=None, repr=False)
    covariance: Vector | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if "jax" in sys.modules:
            _register_with_jax()

    def rate(self, watts: Any) -> Any:
        """Each user's hardening rate in bit/s/Hz.

        `watts` is shaped like `power_w`, with any leading batch axes. It may be an array of NumPy,
        PyTorch or JAX; the result is of the same kind, and those libraries can differentiate it.
        Powers over the noise overflow half precision, so it works in single precision at least.
        """
        xp, p, like = self._taken(watts)
        with _without_autocast(p):
            return self._rate(xp, p, like)

    def _rate(self, xp: Any, p: Any, like: Any) -> Any:
        if self.mean is None:
            signal, floor = like(self.signal) * p, (like(self.interference) @ p[..., None])[..., 0]
        else:
            root = xp.where(p > 0, xp.sqrt(xp.where(p > 0, p, xp.ones_like(p))), xp.zeros_like(p))

            def summed(per_link: Vector, sent: Any) -> Any:
                """(..., stream, user), as one product for each stream."""
                return (like(per_link.swapaxes(-3, -2)) @ sent[..., None])[..., 0]

            coherent = summed(self.mean.real, root) ** 2 + summed(self.mean.imag, root) ** 2
            own = like(np.eye(self.noise.shape[-1]))
            signal = xp.sum(coherent * own, axis=-2)
            if self.covariance is None:
                varying = summed(self.interference, p)
            else:
                pairs = xp.reshape(root[..., None] * root[..., None, :], (*p.shape[:-1], -1))
                varying = summed(self.covariance.reshape(*self.mean.shape[:-1], -1), pairs)
            floor = xp.sum(coherent * (1 - own) + varying, axis=-2)
        return like(self.prelog / math.log(2)) * xp.log1p(signal / (floor + like(self.noise)))

    def load(self, watts: Any) -> Any:
        """The share of each limit that these watts use. They keep the limits where all are ≤ 1."""
        xp, p, like = self._taken(watts)
        return xp.sum(
            like(self.limit_share) * (p if self.mean is not None else p[..., None]), axis=-2
        )

    def __getitem__(self, index: Any) -> "Moments":
        if self.noise.ndim == 1:
            raise TypeError("these are the moments of one network, with no batch axis to index")
        arrays = (getattr(self, one.name) for one in fields(self))
        return Moments(*(None if one is None else one[index] for one in arrays))  # type: ignore[arg-type]

    def _taken(self, watts: Any) -> tuple[Any, Any, Any]:
        """The library of `watts`, those as real numbers, and what makes our arrays like them."""
        import array_api_compat as api

        watts = (
            watts if api.is_array_api_obj(watts) and np.ndim(watts) else np.asarray(watts, float)
        )
        if api.is_jax_array(self.signal):  # as an argument of `jax.jit`
            watts = api.array_namespace(self.signal).asarray(watts)
        xp, shape = api.array_namespace(watts), self.signal.shape[self.noise.ndim - 1 :]
        if not xp.isdtype(watts.dtype, "real floating"):
            watts = watts * 1.0
        if xp.finfo(watts.dtype).bits < 32:
            watts = xp.astype(watts, xp.float32)
        if tuple(watts.shape[-len(shape) :]) != shape:
            axes = "user," if self.mean is None else "user, station"
            raise ValueError(
                f"watts must end in the shape ({axes}) = {shape}, not {tuple(watts.shape)}"
            )

        def like(values: Vector) -> Any:
            values = np.ascontiguousarray(values) if isinstance(values, np.ndarray) else values
            return xp.asarray(values, dtype=watts.dtype, device=api.device(watts))

        return xp, watts, like


def _without_autocast(watts: Any) -> AbstractContextManager[Any]:
    """PyTorch would take products in half precision, whatever the type of their factors."""
    torch = sys.modules.get("torch")
    if (
        torch
        and isinstance(watts, torch.Tensor)
        and torch.amp.is_autocast_available(watts.device.type)
    ):
        return torch.autocast(watts.device.type, enabled=False)  # type: ignore[no-any-return]
    return nullcontext()


@cache
def _register_with_jax() -> None:
    names = [one.name for one in fields(Moments)]
    sys.modules["jax"].tree_util.register_dataclass(Moments, names, [])
