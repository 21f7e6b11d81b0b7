"""`sere.Moments` as rows of a store, and back. The local downlink's have a group of their own."""

from collections.abc import Callable

import numpy as np

from pipeline._types import Array
from sere import Moments
from sere._internal import CombinationError

_SHARED = ("interference", "power_w", "limit_share")


def rows_of(moments: Moments) -> dict[str, Array]:
    if moments.covariance is not None:
        raise CombinationError(
            "store.moments cannot hold the covariance between stations that this precoder has, or "
            "that your own channels have"
        )
    rows, group = {"moments/prelog": moments.prelog}, "link_moments"
    if moments.mean is None:
        rows["moments/signal"], group = moments.signal, "moments"
    else:
        rows |= {f"{group}/mean_real": moments.mean.real, f"{group}/mean_imag": moments.mean.imag}
    return rows | {f"{group}/{name}": getattr(moments, name) for name in _SHARED}


def moments_from(read: Callable[[str], Array], by_link: bool) -> Moments:
    """`read` gives a variable's rows, with one leading axis."""
    group, prelog, mean = "link_moments" if by_link else "moments", read("moments/prelog"), None
    interference, power_w, share = (read(f"{group}/{name}") for name in _SHARED)
    if by_link:
        mean = read(f"{group}/mean_real") + 1j * read(f"{group}/mean_imag")
        signal = np.abs(np.einsum("bkkl->bkl", mean)) ** 2
    else:
        signal, share = read("moments/signal"), share[..., ~np.isnan(share).all(axis=(0, 1))]
    return Moments(signal, interference, np.ones(prelog.shape), power_w, prelog, share, mean)
