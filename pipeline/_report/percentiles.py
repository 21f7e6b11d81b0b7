"""Per-user rates, pooled over realizations."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pipeline._axes import METHOD, REALIZATION
from pipeline._config.schema import MONTE_CARLO
from pipeline._errors import InputError
from pipeline._report.sums import loaded
from pipeline._report.tables import keys_of, on_all_axes

_MOST_POOLED = 5_000_000


def per_user(users: xr.Dataset) -> xr.Dataset:
    if not isinstance(users, xr.Dataset) or "rate" not in users or "user" not in users.dims:
        raise InputError('expected per-user rates, from open_results(path, group="users")')
    return on_all_axes(
        users[[name for name in ("rate", "rough_tail") if name in users]], users.attrs
    )


def user_quantiles(users: xr.Dataset, levels: Any) -> pd.DataFrame:
    """Quantiles (the columns) of the per-user rate, and what they rest on.

    `realizations` were pooled and `left_out` were not: those without rates, and in a large dataset
    all beyond five million values a row. `rough` counts the pooled ones whose low percentiles may
    be over 3% off; an estimate from before format 3 counts so too.
    """
    users = per_user(users)
    total, keys, rows = users.sizes[REALIZATION], keys_of(users), []
    users = users.isel({REALIZATION: slice(max(1, _MOST_POOLED // users.sizes["user"]))})
    for index in np.ndindex(*(users.sizes[key] for key in keys)):
        one = loaded(users.isel(dict(zip(keys, index, strict=True))))
        finite = np.isfinite(one.rate)
        if count := int((used := finite.any("user")).sum()):
            marks = one.rough_tail.isel(user=0) != 0 if "rough_tail" in one else True
            rough = int((used & marks).sum()) * (one[METHOD].item() != MONTE_CARLO)
            quantiles = np.quantile(one.rate.values[finite.values], levels)
            rows.append(
                [*(one[key].item() for key in keys), *quantiles, count, total - count, rough]
            )
    return pd.DataFrame(rows, columns=[*keys, *levels, "realizations", "left_out", "rough"])
