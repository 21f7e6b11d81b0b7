"""Per-user rates, pooled over realizations."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pipeline._axes import REALIZATION
from pipeline._errors import InputError, as_input_error
from pipeline._report.stored_config import metrics_in
from pipeline._report.tables import (
    ends_of,
    errors_in,
    is_rough,
    keys_of,
    loaded,
    on_all_axes,
    quantity_of,
    without_bias,
)
from pipeline._types import Array
from sere._internal import checks

_MOST_POOLED = 5_000_000
_RESAMPLES, _THRESHOLDS = 1000, 2048
_MOST_GROUPS = 1000  # more realizations are resampled in groups, which are as independent


def is_per_user(ds: xr.Dataset, quantity: str) -> bool:
    return quantity in ds and "user" in ds[quantity].dims


def _as_rates(ds: xr.Dataset, quantity: str) -> xr.Dataset:
    """A network with one value counts as one user."""
    found = quantity_of(ds, quantity)
    if is_per_user(ds, quantity):
        marks = {"rough_tail": ds["rough_tail"]} if "rough_tail" in ds else {}
        return xr.Dataset({"rate": ds[quantity], **marks}, attrs=ds.attrs)
    rough = found["rough"] if "rough" in found else xr.zeros_like(found["used"])
    kept = {"rate": found["value"].where(found["used"]), "rough_tail": rough}
    kept |= {"error": found["error"]} if "error" in found else {}
    return xr.Dataset(kept, attrs=ds.attrs).expand_dims("user", axis=-1)


def per_user(users: xr.Dataset, quantity: str = "rate") -> xr.Dataset:
    """With that quantity as `rate`."""
    if quantity != "rate":
        users = _as_rates(users, quantity)
    if not isinstance(users, xr.Dataset) or "rate" not in users or "user" not in users.dims:
        raise InputError('expected per-user rates, from open_results(path, group="users")')
    names = [name for name in ("rate", "rough_tail") if name in users] + errors_in(users)
    return on_all_axes(without_bias(users)[names], users.attrs)


def user_quantiles(
    users: xr.Dataset, levels: Any, interval_at: float | None = None
) -> pd.DataFrame:
    """Quantiles (the columns) of the per-user rate, and what they rest on."""
    users = per_user(users)
    total, keys, rows = users.sizes[REALIZATION], keys_of(users), []
    users = users.isel({REALIZATION: slice(max(1, _MOST_POOLED // users.sizes["user"]))})
    errors = ["error"] if "error" in users and interval_at is not None else []
    for index in np.ndindex(*(users.sizes[key] for key in keys)):
        one = loaded(users.isel(dict(zip(keys, index, strict=True))))
        finite = np.isfinite(one.rate)
        if count := int((used := finite.any("user")).sum()):
            rates = one.rate.transpose(REALIZATION, "user").values[used.values]
            row = [
                *(one[key].item() for key in keys),
                *np.quantile(rates[np.isfinite(rates)], levels),
            ]
            row += [] if interval_at is None else _interval(rates, interval_at)
            row += [count, total - count, int((used & is_rough(one)).sum())]
            rows.append(row + [_error(one, interval_at) for _ in errors])
    ends = [] if interval_at is None else ["ci_low", "ci_high"]
    counts = ["realizations", "left_out", "rough"]
    return pd.DataFrame(rows, columns=[*keys, *levels, *ends, *counts, *errors])


def _error(users: xr.Dataset, level: Any) -> float:
    if not users["error"].notnull().any():
        return np.nan
    low, high = (np.nanquantile(one.rate, level) for one in ends_of(users))
    return float(high - low) / 2


def percentile_table(users: xr.Dataset, percent: float = 5, quantity: str = "rate") -> pd.DataFrame:
    """A percentile of the per-user rate, over all users of all realizations, in bit/s/Hz.

    `ci_low` and `ci_high` are its 95% interval, from resampling whole realizations, since the users
    of one network are not independent. It is too narrow under about 20 realizations.

    `realizations` were pooled and `left_out` were not: those without rates, and in a large dataset
    all beyond five million values a row. `rough` counts the pooled ones whose low percentiles may
    be over 3% off. With the method `auto`, `error` is how far the percentile would move if every
    user's rate were at the end of its interval.

    Args:
        users: from `open_results(path, group="users")`.
        quantity: one of your metrics, whose name the column then has, or "sum_rate" or
            "least_rate". One with a single value for each network is pooled over the networks.
    """
    with as_input_error():
        level = checks.number("percent", percent, 0, 100) / 100
    table = user_quantiles(per_user(users, quantity), [level], level)
    return table.rename(columns={level: quantity if quantity in metrics_in(users) else "rate"})


def _interval(rates: Array, level: float) -> list[float]:
    """From rates by (realization, user). A resample only weighs each realization's counts anew."""
    if len(rates) < 2:
        return [np.nan, np.nan]
    finite, groups = np.isfinite(rates), min(len(rates), _MOST_GROUPS)
    group, values = np.nonzero(finite)[0] % groups, rates[finite]
    # As far as a resample's share could stray, were all users of a network alike.
    reach = 6 * np.sqrt(level * (1 - level) / len(rates)) + 6 / len(rates)
    levels = np.linspace(max(level - reach, 0), min(level + reach, 1), _THRESHOLDS)
    thresholds = np.unique(np.quantile(values, levels, method="nearest"))
    bins = group * (len(thresholds) + 1) + np.searchsorted(thresholds, values)
    counts = np.bincount(bins, minlength=groups * (len(thresholds) + 1)).reshape(groups, -1)
    weights = np.random.default_rng(0).multinomial(groups, np.full(groups, 1 / groups), _RESAMPLES)
    below = weights.astype(float) @ counts.cumsum(axis=1)
    places = (below[:, :-1] < np.maximum(level * below[:, -1:], 1)).sum(axis=1)
    found = thresholds[np.minimum(places, len(thresholds) - 1)]
    return list(np.quantile(found, [0.025, 0.975]))
