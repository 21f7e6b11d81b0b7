"""Reductions over realizations."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import stdtrit

from pipeline._config.schema import MONTE_CARLO
from pipeline._errors import InputError
from pipeline._store.layout import CELL, Status

KEYS = list(CELL[:-1])
_OVER = "realization"
_MOST_POOLED = 5_000_000


def cells(ds: xr.Dataset) -> xr.Dataset:
    """The per-cell variables with all their dimensions, also after `sel` has dropped some."""
    if not isinstance(ds, xr.Dataset) or not {"rate", "seconds", "status", *CELL} <= set(
        ds.variables
    ):
        raise InputError(
            "expected a Dataset from pipeline.open_results, with rate, seconds and status"
        )
    ds = ds[["rate", "seconds", "status"]]
    return ds.expand_dims([dim for dim in CELL if dim not in ds.dims]).transpose(*CELL)


def _frame(columns: dict[str, xr.DataArray]) -> pd.DataFrame:
    # Here, whatever client is the default: its workers may not see the store.
    with np.errstate(all="ignore"):
        reduced = xr.Dataset(columns).compute(scheduler="synchronous")
    return reduced.to_dataframe(KEYS)[list(columns)].reset_index()


def _total(values: xr.DataArray, used: xr.DataArray) -> xr.DataArray:
    """A non-finite result is a finding, so it is never skipped."""
    return values.where(used, 0).sum(_OVER, skipna=False)


def _counts(
    status: xr.DataArray, used: xr.DataArray, other: Any = Status.DONE
) -> dict[str, xr.DataArray]:
    infeasible = (status == Status.INFEASIBLE) | (other == Status.INFEASIBLE)
    failed = ~infeasible & ((status == Status.FAILED) | (other == Status.FAILED))
    states = {"realizations": used, "infeasible": infeasible, "failed": failed}
    states["pending"] = ~(used | infeasible | failed)
    return {name: state.sum(_OVER) for name, state in states.items()}


def _paired(ds: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset, xr.DataArray]:
    """The estimators, Monte Carlo, and where both are done."""
    ds = cells(ds)
    is_reference = ds.method.values == MONTE_CARLO
    estimators = ds.isel(method=np.flatnonzero(~is_reference & is_reference.any()))
    reference = ds.isel(method=int(is_reference.argmax()), drop=True)
    return (
        estimators,
        reference,
        (estimators.status == Status.DONE) & (reference.status == Status.DONE),
    )


def _half_width(squares: pd.Series, count: pd.Series) -> pd.Series:
    """Of the 95% Student interval of a mean, from the sum of squared deviations."""
    count = count.where(count > 1)
    return stdtrit(count - 1, 0.975) * np.sqrt(squares / (count * (count - 1)))


def rate_table(ds: xr.Dataset) -> pd.DataFrame:
    """Each method's mean rate over its done realizations, with a 95% interval, in bit/s/Hz."""
    ds = cells(ds)
    used = ds.status == Status.DONE
    mean = _total(ds.rate, used) / used.sum(_OVER)
    table = _frame(
        {"rate": mean, "squares": _total((ds.rate - mean) ** 2, used), **_counts(ds.status, used)}
    )
    half = _half_width(table.pop("squares"), table.realizations)
    table.insert(len(KEYS) + 1, "ci_low", table.rate - half)
    table.insert(len(KEYS) + 2, "ci_high", table.rate + half)
    return table


def error_table(ds: xr.Dataset) -> pd.DataFrame:
    """Each estimator against Monte Carlo, over the realizations where both are done.

    Errors are fractions. `signed_error` is (mean estimate - mean Monte Carlo) / mean Monte Carlo,
    `ci_low` and `ci_high` its 95% interval, and `error` its size: the headline error.
    `mean_abs_error` averages the size of each realization's own relative error. The table is
    empty without both an estimator and Monte Carlo.
    """
    estimators, reference, used = _paired(ds)
    estimate, truth, count = estimators.rate, reference.rate, used.sum(_OVER)
    ratio = _total(estimate, used) / _total(truth, used)
    relative = (abs(estimate - truth) / truth).where(estimate != truth, 0)
    table = _frame(
        {
            "estimate": _total(estimate, used) / count,
            MONTE_CARLO: _total(truth, used) / count,
            "error": abs(ratio - 1),
            "signed_error": ratio - 1,
            "squares": _total((estimate - ratio * truth) ** 2, used),  # the ratio's residuals
            "mean_abs_error": _total(relative, used) / count,
            **_counts(estimators.status, used, reference.status),
            "non_finite": (used & ~np.isfinite(estimate)).sum(_OVER),
        }
    )
    half = _half_width(table.pop("squares"), table.realizations) / table[MONTE_CARLO]
    table.insert(len(KEYS) + 4, "ci_low", table.signed_error - half)
    table.insert(len(KEYS) + 5, "ci_high", table.signed_error + half)
    return table


def speedup_table(ds: xr.Dataset) -> pd.DataFrame:
    """Mean seconds per network of each estimator and of the tuned Monte Carlo, and their ratio.

    Times are on one thread, and leave out compilation and clustering.
    """
    estimators, reference, used = _paired(ds)
    count = used.sum(_OVER)
    own, simulated = _total(estimators.seconds, used), _total(reference.seconds, used)
    columns = {"seconds": own / count, "monte_carlo_seconds": simulated / count}
    return _frame({**columns, "speedup": simulated / own, "realizations": count})


def user_quantiles(users: xr.Dataset, levels: Any) -> pd.DataFrame:
    """Quantiles (the columns) of the per-user rate, pooled over realizations.

    A large dataset is represented by its first realizations, up to five million values a row.
    """
    if not isinstance(users, xr.Dataset) or "rate" not in users or "user" not in users.dims:
        raise InputError('expected per-user rates, from open_results(path, group="users")')
    rate = users["rate"]
    rate = rate.expand_dims([dim for dim in CELL if dim not in rate.dims]).transpose(*CELL, "user")
    rate = rate.isel(realization=slice(max(1, _MOST_POOLED // rate.sizes["user"])))
    rows = []
    for index in np.ndindex(rate.shape[:-2]):
        one = rate[index].compute(scheduler="synchronous")
        if len(values := one.values[np.isfinite(one.values)]):
            rows.append([*(one[key].item() for key in KEYS), *np.quantile(values, levels)])
    return pd.DataFrame(rows, columns=[*KEYS, *levels])
