"""Reductions over realizations."""

import itertools
from collections.abc import Callable, Collection
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import stdtrit

from pipeline._axes import ESTIMATOR, FIXED_DIMS, METHOD, REALIZATION, SCHEME, axis_of, shown
from pipeline._config.schema import AUTO, MONTE_CARLO
from pipeline._errors import InputError
from pipeline._report.stored_config import (
    has_central_users,
    in_the_configs_order,
    labels_as_asked,
    metrics_in,
    swept_keys,
    value_at,
)
from pipeline._report.sums import MOST_LOADED_CELLS, loaded, summed
from pipeline._store.doubts import UNJUDGED, described
from pipeline._store.layout import INNER_DIMS, Status
from sere._internal import CODES, checks

_OVER = REALIZATION
_MOST_FOR_ALL_PAIRS = 6
_COUNTS = ("realizations", "infeasible", "failed", "pending", "warned")
_LEAN = "auto_lean"
OVER_USERS: dict[str, Callable[[xr.DataArray], xr.DataArray]] = {
    "sum_rate": lambda rate: rate.sum("user"),
    "least_rate": lambda rate: rate.fillna(np.inf).min("user"),
}
"""Quantities of one network, from its users' rates."""

_Data = TypeVar("_Data", xr.Dataset, xr.DataArray)


def keys_of(data: xr.Dataset | xr.DataArray) -> list[str]:
    """The axes that make a table's rows, in a store's order."""
    dims = {str(dim) for dim in data.dims} - {_OVER, *INNER_DIMS}
    return [*(dim for dim in FIXED_DIMS if dim in dims), *sorted(dims - set(FIXED_DIMS))]


def on_all_axes(data: _Data, attrs: dict[Any, Any]) -> _Data:
    """With the dimensions that `sel` has dropped, and no other coordinates.

    Schemes come in the config's order, unless the caller has given them another.
    """
    swept: list[str] = [axis_of(key).dim for key in swept_keys(attrs)]
    dropped = [
        dim for dim in (*FIXED_DIMS, *swept, _OVER) if dim in data.coords and dim not in data.dims
    ]
    data = data.drop_vars(ESTIMATOR, errors="ignore").expand_dims(dropped).reset_coords(drop=True)
    if SCHEME in data.indexes and data.indexes[SCHEME].is_monotonic_increasing:
        data = data.sel({SCHEME: in_the_configs_order(data[SCHEME].values.tolist(), attrs)})
    return data.transpose(*keys_of(data), ...).assign_attrs(attrs)


def cells(ds: xr.Dataset) -> xr.Dataset:
    """The per-cell variables with all their dimensions."""
    names = ["rate", "seconds", "status"]
    if not isinstance(ds, xr.Dataset) or not {*names, *FIXED_DIMS, _OVER} <= set(ds.variables):
        raise InputError(
            "expected a Dataset from pipeline.open_results, with rate, seconds and status, and "
            "with the coordinates of its axes"
        )
    if "stderr" in ds and "bias" not in ds:  # beyond the paper's model, from before format 3
        ds = ds.assign(bias=xr.full_like(ds["stderr"], np.nan))
    names += [one for one in ("bias", "doubt") if one in ds] + errors_in(ds) + metrics_in(ds)
    ds = on_all_axes(ds[names], ds.attrs)
    return loaded(ds) if ds.rate.size <= MOST_LOADED_CELLS else ds


def without_bias(ds: xr.Dataset) -> xr.Dataset:
    """With Monte Carlo's `bias` taken off its `rate`, where it is known."""
    if "bias" not in ds or "bias" in metrics_in(ds) or "rate" not in ds or METHOD not in ds.coords:
        return ds
    rate, bias = ds["rate"], ds["bias"].fillna(0)
    unbiased = rate.where(ds[METHOD] != MONTE_CARLO, (rate - bias).clip(min=0))
    return ds.drop_vars("bias").assign(rate=unbiased.assign_attrs(rate.attrs))


def quantity_of(ds: xr.Dataset, name: str) -> xr.Dataset:
    """One variable as `value`, averaged over its users or samples, and where it is `used`."""
    if not isinstance(ds, xr.Dataset) or _OVER not in ds.coords:
        raise InputError("expected a Dataset from pipeline.open_results")
    if is_over_users(ds, name) and not ("rate" in ds and "user" in ds.rate.dims):
        raise InputError(f'{name} needs per-user rates, from open_results(path, group="users")')
    if name not in (known := [*map(str, ds.data_vars), *OVER_USERS]):
        raise InputError(f"there is no variable {name!r}. {checks.suggestion(name, known)}")
    ds = without_bias(ds) if name == "rate" or is_over_users(ds, name) else ds
    value = _per_cell(ds, name)
    has_status = "status" in ds and set(ds.status.dims) <= set(value.dims)
    used = ds.status == Status.DONE if has_status else value.notnull()
    found = xr.Dataset({"value": value, "used": used})
    if name in metrics_in(ds) and has_status:  # a finished cell may lack it yet
        status = ds.status.where(~used | value.notnull(), Status.PENDING)
        found = found.assign(_states(ds.assign(status=status)))
    if name == "least_rate" and is_over_users(ds, name):
        found["rough"] = used & is_rough(ds)
    if (name == "rate" or is_over_users(ds, name)) and errors_in(ds):
        low, high = (_per_cell(one, name) for one in ends_of(ds))
        found["error"] = (high - low) / 2
        if _LEAN in ds:
            found[_LEAN] = ds[_LEAN]
    return on_all_axes(found, ds.attrs)


def is_over_users(ds: xr.Dataset, name: str) -> bool:
    """A metric of the same name comes first."""
    return name in OVER_USERS and name not in metrics_in(ds)


def _per_cell(ds: xr.Dataset, name: str) -> xr.DataArray:
    if is_over_users(ds, name):
        return OVER_USERS[name](ds.rate).where(ds.rate.notnull().any("user"))
    value = ds[name]
    if inner := [dim for dim in value.dims if dim in INNER_DIMS]:
        held = value.notnull() if value.dtype.kind == "f" else value != -1
        return value.where(held, 0).sum(inner) / held.sum(inner).where(held.any(inner))
    return value


def errors_in(ds: xr.Dataset) -> list[str]:
    """The variables of the method `auto`. Without that method, an `error` is the user's own."""
    if METHOD not in ds.coords or AUTO not in ds[METHOD].values or "error" not in ds:
        return []
    return [name for name in ("error", _LEAN) if name in ds]


def ends_of(ds: xr.Dataset) -> list[xr.Dataset]:
    """With every rate at the low end of its interval, and at the high end; NaN without one."""
    return [ds.assign(rate=ds.rate + sign * ds["error"]) for sign in (-1, 1)]


def has_errors(table: pd.DataFrame) -> bool:
    """Those of the method `auto`, in any table but that of the estimators' errors."""
    return "error" in table and bool(table["error"].notna().any())


def is_rough(users: xr.Dataset) -> xr.DataArray:
    """Where low rates may be over 3% off. An estimate from before format 3 counts so too."""
    marks = users.rough_tail.isel(user=0, drop=True) != 0 if "rough_tail" in users else True
    return (users[METHOD] != MONTE_CARLO) & marks


def units_of(ds: xr.Dataset, quantity: str) -> str:
    return str(ds["rate" if is_over_users(ds, quantity) else quantity].attrs.get("units", "1"))


def require_axis(data: xr.Dataset, name: str) -> str:
    """The dimension of an axis, which may be given by its config key."""
    dim = METHOD if name == ESTIMATOR else axis_of(name).dim
    if dim not in keys_of(data):
        raise InputError(f"there is no axis {name!r}. {checks.suggestion(dim, keys_of(data))}")
    return dim


def first_asked_for(ds: xr.Dataset, dim: str) -> str:
    """The label of an axis that the store had first."""
    held, asked = list(map(shown, ds[dim].values)), map(shown, labels_as_asked(ds.attrs, dim))
    return next((label for label in asked if label in held), held[0])


def _frame(columns: dict[str, xr.DataArray]) -> pd.DataFrame:
    reduced = xr.Dataset(columns)
    return reduced.to_dataframe(keys_of(reduced))[list(columns)].reset_index()


def with_users_rated(table: pd.DataFrame, ds: xr.Dataset) -> pd.DataFrame:
    """Where only central users are rated, a last column `users` says so."""
    if not has_central_users(ds):
        return table
    schemes = table.get(SCHEME, pd.Series(None, table.index, object))
    return table.assign(users=schemes.map(lambda one: value_at(ds.attrs, {SCHEME: one}, "users")))


def _with_interval(table: pd.DataFrame, after: str, centre: str, unit: Any = 1) -> pd.DataFrame:
    """The column `squares` becomes the 95% Student interval of a mean."""
    count = table.realizations.where(table.realizations > 1)
    half = stdtrit(count - 1, 0.975) * np.sqrt(table.pop("squares") / (count * (count - 1))) / unit
    place = list(table.columns).index(after)
    table.insert(place + 1, "ci_low", table[centre] - half)
    table.insert(place + 2, "ci_high", table[centre] + half)
    return table


_Samples = Callable[[xr.Dataset], dict[str, xr.DataArray]]
"""From a piece to `used`, to values that count only there, and to flags that are counted."""


def _totals(ds: xr.Dataset, samples: _Samples, whole: Collection[str] = ()) -> xr.Dataset:
    """`realizations` counts the used ones."""

    def terms(piece: xr.Dataset, _: xr.Dataset) -> dict[str, xr.DataArray]:
        found = samples(piece)
        used = found.pop("used")
        if _LEAN in found:
            found["squared_errors"] = found["error"] ** 2
        return {"realizations": used} | {
            name: values if values.dtype == bool else values.where(used, 0)
            for name, values in found.items()
        }

    return summed(ds, terms, whole)


def _squares(
    ds: xr.Dataset, samples: _Samples, totals: xr.Dataset, whole: Collection[str] = ()
) -> xr.DataArray:
    """A second pass, for each `value`'s distance from its mean."""

    def terms(piece: xr.Dataset, known: xr.Dataset) -> dict[str, xr.DataArray]:
        found, mean = samples(piece), known["value"] / known["realizations"]
        return {"squares": ((found["value"] - mean) ** 2).where(found["used"], 0)}

    return summed(ds, terms, whole, totals)["squares"]


def _states(piece: xr.Dataset, other: Any = Status.DONE) -> dict[str, xr.DataArray]:
    status = piece.status
    used = (status == Status.DONE) & (other == Status.DONE)
    infeasible = (status == Status.INFEASIBLE) | (other == Status.INFEASIBLE)
    failed = ~infeasible & ((status == Status.FAILED) | (other == Status.FAILED))
    pending = ~(used | infeasible | failed)
    states = {"used": used, "infeasible": infeasible, "failed": failed, "pending": pending}
    return states | {"warned": used & (piece.get("doubt", 0) > 0)}


def _paired(ds: xr.Dataset) -> xr.Dataset:
    """The estimators' cells, with Monte Carlo's beside each as `true_NAME`."""
    ds = cells(ds)
    ds = ds.drop_vars(metrics_in(ds))
    is_reference = ds.method.values == MONTE_CARLO
    estimators = ds.isel(method=np.flatnonzero(~is_reference & is_reference.any()))
    reference = ds.isel(method=int(is_reference.argmax()), drop=True)
    paired = estimators.assign(
        {f"true_{name}": reference[name] for name in ("rate", "seconds", "status")}
    )
    # With nothing to compare, one realization gives the table's columns as well as all would.
    return paired if paired.sizes[METHOD] else paired.isel({_OVER: [0]})


def _means(ds: xr.Dataset, samples: _Samples, name: str) -> pd.DataFrame:
    totals = _totals(ds, samples)
    columns = {name: totals["value"] / totals["realizations"]}
    columns["squares"] = _squares(ds, samples, totals)
    counts = {count: totals[count] for count in (*_COUNTS, "rough") if count in totals}
    table = _with_interval(_frame(columns | counts | _mean_error(totals)), name, name)
    return with_users_rated(table, ds)


def _mean_error(totals: xr.Dataset) -> dict[str, xr.DataArray]:
    """Cells' errors average out, but for their lean. Users' rates come without that part."""
    if "error" not in totals:
        return {}
    total = totals["error"]
    if _LEAN in totals:
        total = total.clip(max=totals["squared_errors"] ** 0.5 + abs(totals[_LEAN]))
    return {"error": total / totals["realizations"]}


@np.errstate(all="ignore")
def mean_table(quantity: xr.Dataset) -> pd.DataFrame:
    """The mean over realizations of what `quantity_of` gives, with its interval."""
    return _means(quantity, lambda piece: {str(one): piece[one] for one in piece.data_vars}, "mean")


@np.errstate(all="ignore")
def rate_table(ds: xr.Dataset, quantity: str = "rate") -> pd.DataFrame:
    """Each method's mean rate over its done realizations, with a 95% interval, in bit/s/Hz.

    Monte Carlo's is free of its stored bias, as in all tables and figures. `warned` counts the
    realizations that came with a warning of accuracy. With the method `auto`, `error` is half the
    95% interval of the mean rate of these very networks.

    Args:
        quantity: one of your metrics, whose name the column then has. For the group "users" of a
            dataset also "sum_rate" or "least_rate": a network's sum of rates, or its weakest
            user's. `rough` counts least rates that may be over 3% off.
    """
    if quantity != "rate":
        table = mean_table(quantity_of(ds, quantity))
        return table.rename(columns={"mean": quantity if quantity in metrics_in(ds) else "rate"})
    ds = without_bias(cells(ds))
    ds = ds.drop_vars(["seconds", *metrics_in(ds)])

    def samples(piece: xr.Dataset) -> dict[str, xr.DataArray]:
        errors = {name: piece[name] for name in errors_in(ds)}
        return {"value": piece.rate, **_states(piece), **errors}

    return _means(ds, samples, "rate")


@np.errstate(all="ignore")
def difference_table(
    ds: xr.Dataset, axis: str, baseline: Any = None, quantity: str = "rate"
) -> pd.DataFrame:
    """Is one value of an axis better than another? Differences are paired by realization.

    A row compares the axis's value with `baseline`, over the realizations where both are done.
    `difference` is the mean of the differences, `ci_low` and `ci_high` its 95% Student interval,
    and `relative` its share of `baseline_mean`. `error` is as in `rate_table`.

    Args:
        baseline: by default every pair is compared; past six values, each with the first.
        quantity: any variable or metric, or for per-user rates also "sum_rate" or "least_rate".
    """
    values = quantity_of(ds, quantity)
    dim = require_axis(values, axis)
    labels = values[dim].values.tolist()
    if len(labels) < 2:
        raise InputError(f"{dim} has one value, so there is nothing to compare")
    spelled = list(map(shown, labels))
    if baseline is not None and shown(baseline) not in spelled:
        raise InputError(f"{dim} has no value {baseline!r}. {checks.suggestion(baseline, spelled)}")
    pairs = (
        list(itertools.combinations(range(len(labels)), 2))
        if len(labels) <= _MOST_FOR_ALL_PAIRS
        else []
    )
    if dim == SCHEME and ds.indexes[dim].is_monotonic_increasing:
        # Of two schemes, the baseline is the one that the Dataset has first.
        pairs = [(a, b) if labels[a] < labels[b] else (b, a) for a, b in pairs]
    if baseline is not None or not pairs:
        if baseline is None and dim == SCHEME:
            baseline = first_asked_for(ds, dim)
        first = 0 if baseline is None else spelled.index(shown(baseline))
        pairs = [(first, other) for other in range(len(labels)) if other != first]

    def samples(piece: xr.Dataset) -> dict[str, xr.DataArray]:
        base, other = (piece.drop_vars(dim).isel({dim: list(s)}) for s in zip(*pairs, strict=True))
        found = {"mean": other["value"], "baseline_mean": base["value"]}
        found |= {"error": other["error"] + base["error"]} if "error" in piece else {}
        found |= {_LEAN: other[_LEAN] - base[_LEAN]} if _LEAN in piece else {}
        return found | {
            "value": other["value"] - base["value"],
            "used": base["used"] & other["used"],
        }

    totals = _totals(values, samples, [dim])
    count = totals["realizations"]
    table = _frame(
        {
            "mean": totals["mean"] / count,
            "baseline_mean": totals["baseline_mean"] / count,
            "difference": totals["value"] / count,
            "squares": _squares(values, samples, totals, [dim]),
            "realizations": count,
            **_mean_error(totals),
        }
    )
    base_places, places = np.array(pairs)[table[dim]].T
    table[dim] = values[dim].values[places]
    table.insert(len(keys_of(values)), "baseline", values[dim].values[base_places])
    relative = table.difference / table.baseline_mean
    table.insert(list(table.columns).index("realizations"), "relative", relative)
    return with_users_rated(_with_interval(table, "difference", "difference"), values)


@np.errstate(all="ignore")
def error_table(ds: xr.Dataset) -> pd.DataFrame:
    """Each estimator against Monte Carlo, over the realizations where both are done.

    Errors are fractions. `signed_error` is (mean estimate - mean Monte Carlo) / mean Monte Carlo,
    `ci_low` and `ci_high` its 95% interval, and `error` its size: the headline error.
    `mean_abs_error` averages the size of each realization's own relative error. The table is
    empty without both an estimator and Monte Carlo.

    `monte_carlo` is free of its bias, and `monte_carlo_bias` is what was taken off, in bit/s/Hz.
    Where that is not known for every realization of a row, it is NaN and nothing is taken off.
    """

    def samples(piece: xr.Dataset) -> dict[str, xr.DataArray]:
        states = _states(piece, piece.true_status)
        return states | {
            "estimate": piece.rate,
            "simulated": piece.true_rate,
            "bias": piece["bias"] if "bias" in piece else xr.zeros_like(piece.true_rate),
            "non_finite": states["used"] & ~np.isfinite(piece.rate),
        }

    def errors(piece: xr.Dataset, totals: xr.Dataset) -> dict[str, xr.DataArray]:
        found, estimate = samples(piece), piece.rate
        truth = found["simulated"] - found["bias"].where(totals["bias"].notnull(), 0)
        relative = (abs(estimate - truth) / truth).where(estimate != truth, 0)
        terms = {"squares": (estimate - totals["ratio"] * truth) ** 2, "relative": relative}
        return {name: values.where(found["used"], 0) for name, values in terms.items()}

    paired = _paired(ds).drop_vars(["seconds", "true_seconds"])
    totals = _totals(paired, samples, [METHOD])
    truth, count = totals["simulated"] - totals["bias"].fillna(0), totals["realizations"]
    totals["ratio"] = ratio = totals["estimate"] / truth
    spread = summed(paired, errors, [METHOD], totals)
    table = _frame(
        {
            "estimate": totals["estimate"] / count,
            MONTE_CARLO: truth / count,
            "error": abs(ratio - 1),
            "signed_error": ratio - 1,
            "squares": spread["squares"],
            "mean_abs_error": spread["relative"] / count,
            **{name: totals[name] for name in (*_COUNTS[:-1], "non_finite", "warned")},
            "monte_carlo_bias": totals["bias"] / count,
        }
    )
    table = _with_interval(table, "signed_error", "signed_error", table[MONTE_CARLO])
    return with_users_rated(table, ds)


@np.errstate(all="ignore")
def speedup_table(ds: xr.Dataset) -> pd.DataFrame:
    """Mean seconds per network of each estimator and of the tuned Monte Carlo, and their ratio.

    Times are on one thread, and leave out compilation and clustering.
    """

    def samples(piece: xr.Dataset) -> dict[str, xr.DataArray]:
        used = _states(piece, piece.true_status)["used"]
        return {"used": used, "own": piece.seconds, "simulated": piece.true_seconds}

    totals = _totals(_paired(ds).drop_vars(["rate", "true_rate"]), samples, [METHOD])
    own, simulated, count = totals["own"], totals["simulated"], totals["realizations"]
    columns = {"seconds": own / count, "monte_carlo_seconds": simulated / count}
    table = _frame({**columns, "speedup": simulated / own, "realizations": count})
    return with_users_rated(table, ds)


def status_counts(ds: xr.Dataset) -> dict[Status, int]:
    """Over all cells."""
    totals = summed(
        cells(ds)[["status"]], lambda piece, _: {one.name: piece.status == one for one in Status}
    )
    return {state: int(totals[state.name].sum()) for state in Status}


def warnings_of(ds: xr.Dataset) -> list[str]:
    """All that the store keeps, in words."""

    def terms(piece: xr.Dataset, _: xr.Dataset) -> dict[str, xr.DataArray]:
        done, doubt = piece.status == Status.DONE, piece.get("doubt", UNJUDGED)
        return {str(code): done & (doubt == code) for code in codes}

    codes, held = [UNJUDGED, *range(CODES)], cells(ds)
    totals = summed(held[[name for name in ("status", "doubt") if name in held]], terms)
    return described(ds.attrs, {code: int(totals[str(code)].sum()) for code in codes})
