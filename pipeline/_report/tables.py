"""Reductions over realizations, a piece of a Dataset at a time, so that memory stays bounded."""

import itertools
from collections.abc import Callable, Collection, Iterator
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from dask.local import get_sync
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
from pipeline._store.doubts import UNJUDGED, described
from pipeline._store.layout import INNER_DIMS, Status
from sere._internal import CODES, checks

MOST_LOADED_CELLS = 2**21
_CELLS_AT_ONCE = 2**19  # so that their records stay cached from one variable to the next

Terms = Callable[[xr.Dataset, xr.Dataset], dict[str, xr.DataArray]]
"""Takes a piece, and its part of any earlier sums."""
_OVER = REALIZATION
_MOST_FOR_ALL_PAIRS = 6
_COUNTS = ("realizations", "infeasible", "failed", "pending", "warned")
_LEAN = "auto_lean"
OVER_USERS: dict[str, Callable[[xr.DataArray], xr.DataArray]] = {
    "sum_rate": lambda rate: rate.sum("user"),
    "least_rate": lambda rate: rate.fillna(np.inf).min("user"),
}
"""Quantities of one network, from its users' rates."""

_Columns = dict[str, xr.DataArray]
_Data = TypeVar("_Data", xr.Dataset, xr.DataArray)


def loaded(ds: xr.Dataset) -> xr.Dataset:
    # Here, whatever client is the default: its workers may not see the store. By name, Dask would
    # import `distributed` to look for one.
    with np.errstate(all="ignore"):
        return ds.compute(scheduler=get_sync)


def pieces(ds: xr.Dataset, whole: Collection[str]) -> Iterator[dict[str, slice]]:
    """Runs of chunks, which span the dimensions `whole`."""
    first = next(iter(ds.data_vars.values()))
    chunks = {str(dim): first.chunksizes.get(dim, (size,)) for dim, size in first.sizes.items()}
    steps = {dim: ds.sizes[dim] if dim in whole else max(sizes) for dim, sizes in chunks.items()}
    room = max(_CELLS_AT_ONCE // max(int(np.prod([*steps.values()])), 1), 1)
    spans = {}
    for dim in reversed([dim for dim in chunks if dim not in whole]):
        edges, count = np.cumsum([0, *chunks[dim]]).tolist(), min(room, len(chunks[dim]))
        starts = edges[:-1:count]
        spans[dim] = list(map(slice, starts, [*starts[1:], edges[-1]]))
        room //= count
    for chosen in itertools.product(*spans.values()):
        yield dict(zip(spans, chosen, strict=True))


def summed(
    ds: xr.Dataset, terms: Terms, whole: Collection[str] = (), known: xr.Dataset | None = None
) -> xr.Dataset:
    """Each of `terms` of the Dataset, summed over realizations. A non-finite one is never skipped.

    Args:
        whole: the dimensions across which `terms` compares. It must leave the others as they are.
        known: earlier sums that `terms` needs, such as the mean for a variance.
    """
    totals: dict[str, xr.Variable] = {}
    for piece in pieces(ds, whole):
        part = loaded(ds.isel(piece)).drop_vars(REALIZATION, errors="ignore")
        spans = {dim: span for dim, span in piece.items() if dim != REALIZATION}
        earlier = xr.Dataset() if known is None else known.isel(spans)
        with np.errstate(all="ignore"):
            sums = xr.Dataset(terms(part, earlier)).sum(REALIZATION, skipna=False)
            for name, values in sums.data_vars.items():
                if name not in totals:
                    shape = [ds.sizes[d] if d in spans else n for d, n in values.sizes.items()]
                    totals[str(name)] = xr.Variable(values.dims, np.zeros(shape, values.dtype))
                totals[str(name)][spans] += values.variable
    return xr.Dataset(totals, dict(sums.coords) | {dim: ds[dim] for dim in spans})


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
    found = xr.Dataset({"value": value, "used": value.notnull()})
    if "status" in ds and set(ds.status.dims) <= set(value.dims):
        status = ds.status
        if name in metrics_in(ds):  # a finished cell may lack it yet
            status = status.where((status != Status.DONE) | found["used"], Status.PENDING)
        found = found.assign(_states(ds.assign(status=status)))
    if name == "least_rate" and is_over_users(ds, name):
        found["rough"] = found["used"] & is_rough(ds)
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


def _frame(columns: _Columns, ds: xr.Dataset) -> pd.DataFrame:
    reduced = xr.Dataset(columns)
    return with_users_rated(reduced.to_dataframe(keys_of(reduced))[list(columns)].reset_index(), ds)


def with_users_rated(table: pd.DataFrame, ds: xr.Dataset) -> pd.DataFrame:
    """Where only central users are rated, a last column `users` says so."""
    if not has_central_users(ds):
        return table
    schemes = table.get(SCHEME, pd.Series(None, table.index, object))
    return table.assign(users=schemes.map(lambda one: value_at(ds.attrs, {SCHEME: one}, "users")))


def _from_the_mean(found: _Columns, means: xr.Dataset) -> _Columns:
    return {"squares": (found["value"] - means["value"]) ** 2}


def _reduced(
    ds: xr.Dataset,
    samples: Callable[[xr.Dataset], _Columns],
    whole: Collection[str] = (),
    deviations: Callable[[_Columns, xr.Dataset], _Columns] | None = _from_the_mean,
) -> xr.Dataset:
    """Every table's reduction over realizations: means of values, and counts of flags.

    It also counts the used `realizations`, and gives `half` of a 95% Student interval.

    Args:
        samples: from a piece of `ds` to `used`, and to those values and flags.
        whole: the dimensions across which `samples` compares.
        deviations: from a piece's samples and their means to the `squares` for that interval, and
            to any further values that need the means.
    """

    def averaged(values: Callable[[xr.Dataset, xr.Dataset], _Columns], known: Any) -> xr.Dataset:
        def terms(piece: xr.Dataset, means: xr.Dataset) -> _Columns:
            found = values(piece, means)
            used = found.pop("used")
            kept = {k: v if v.dtype == bool else v.where(used, 0) for k, v in found.items()}
            return kept | {"realizations": used}

        totals = summed(ds, terms, whole, known)
        return totals.map(lambda one: one / totals.realizations if one.dtype.kind == "f" else one)

    def first(piece: xr.Dataset, _: xr.Dataset) -> _Columns:
        found = samples(piece)
        return found | ({"squared_error": found["error"] ** 2} if _LEAN in found else {})

    def second(piece: xr.Dataset, means: xr.Dataset) -> _Columns:
        assert deviations
        found = samples(piece)
        return deviations(found, means) | {"used": found["used"]}

    means = averaged(first, None)
    count = means.realizations
    if _LEAN in means:  # cells' errors average out, but for their lean
        random = (means["squared_error"] / count) ** 0.5
        means["error"] = means["error"].clip(max=random + abs(means[_LEAN]))
    if deviations:
        means, freedom = means.assign(averaged(second, means)), count.where(count > 1) - 1
        means["half"] = stdtrit(freedom, 0.975) * (means["squares"] / freedom) ** 0.5
    return means


def _interval(centre: xr.DataArray, half: xr.DataArray) -> _Columns:
    return {"ci_low": centre - half, "ci_high": centre + half}


def _those_in(means: xr.Dataset, *names: str) -> _Columns:
    return {name: means[name] for name in names if name in means}


def _states(piece: xr.Dataset, other: Any = Status.DONE) -> _Columns:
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


@np.errstate(all="ignore")
def mean_table(quantity: xr.Dataset) -> pd.DataFrame:
    """The mean over realizations of what `quantity_of` gives, with its interval."""
    quantity = quantity.assign(value=quantity["value"].astype(float))
    means = _reduced(quantity, lambda piece: {str(one): piece[one] for one in piece.data_vars})
    columns = {"mean": means["value"], **_interval(means["value"], means["half"])}
    return _frame(columns | _those_in(means, *_COUNTS, "rough", "error"), quantity)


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
    table = mean_table(quantity_of(cells(ds) if quantity == "rate" else ds, quantity))
    return table.rename(columns={"mean": quantity if quantity in metrics_in(ds) else "rate"})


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

    def samples(piece: xr.Dataset) -> _Columns:
        base, other = (piece.drop_vars(dim).isel({dim: list(s)}) for s in zip(*pairs, strict=True))
        found = {"mean": other["value"], "baseline_mean": base["value"]}
        found |= {"error": other["error"] + base["error"]} if "error" in piece else {}
        found |= {_LEAN: other[_LEAN] - base[_LEAN]} if _LEAN in piece else {}
        return found | {
            "value": other["value"] - base["value"],
            "used": base["used"] & other["used"],
        }

    means = _reduced(values.assign(value=values["value"].astype(float)), samples, [dim])
    base_places, places = np.transpose(pairs)
    means = means.assign_coords({dim: values[dim].values[places]})
    columns = {
        "baseline": xr.DataArray(values[dim].values[base_places], dims=dim),
        **_those_in(means, "mean", "baseline_mean"),
        "difference": means["value"],
        **_interval(means["value"], means["half"]),
        "relative": means["value"] / means["baseline_mean"],
    }
    return _frame(columns | _those_in(means, "realizations", "error"), values)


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

    def samples(piece: xr.Dataset) -> _Columns:
        states = _states(piece, piece.true_status)
        return states | {
            "estimate": piece.rate,
            "simulated": piece.true_rate,
            "bias": piece["bias"] if "bias" in piece else xr.zeros_like(piece.true_rate),
            "non_finite": states["used"] & ~np.isfinite(piece.rate),
        }

    def mean_truth(means: xr.Dataset) -> xr.DataArray:
        return means["simulated"] - means["bias"].fillna(0)

    def deviations(found: _Columns, means: xr.Dataset) -> _Columns:
        estimate, ratio = found["estimate"], means["estimate"] / mean_truth(means)
        truth = found["simulated"] - found["bias"].where(means["bias"].notnull(), 0)
        relative = (abs(estimate - truth) / truth).where(estimate != truth, 0)
        return {"squares": (estimate - ratio * truth) ** 2, "mean_abs_error": relative}

    paired = _paired(ds).drop_vars(["seconds", "true_seconds"])
    means = _reduced(paired, samples, [METHOD], deviations)
    truth = mean_truth(means)
    error = means["estimate"] / truth - 1
    columns = {
        "estimate": means["estimate"],
        MONTE_CARLO: truth,
        "error": abs(error),
        "signed_error": error,
        **_interval(error, means["half"] / truth),
        **_those_in(means, "mean_abs_error", *_COUNTS[:-1], "non_finite", "warned"),
        "monte_carlo_bias": means["bias"],
    }
    return _frame(columns, ds)


@np.errstate(all="ignore")
def speedup_table(ds: xr.Dataset) -> pd.DataFrame:
    """Mean seconds per network of each estimator and of the tuned Monte Carlo, and their ratio.

    Times are on one thread, and leave out compilation and clustering.
    """

    def samples(piece: xr.Dataset) -> _Columns:
        used = _states(piece, piece.true_status)["used"]
        return {"used": used, "seconds": piece.seconds, "monte_carlo_seconds": piece.true_seconds}

    means = _reduced(_paired(ds).drop_vars(["rate", "true_rate"]), samples, [METHOD], None)
    means["speedup"] = means["monte_carlo_seconds"] / means["seconds"]
    return _frame(_those_in(means, "seconds", "monte_carlo_seconds", "speedup", "realizations"), ds)


def status_counts(ds: xr.Dataset) -> dict[Status, int]:
    """Over all cells."""
    totals = summed(
        cells(ds)[["status"]], lambda piece, _: {one.name: piece.status == one for one in Status}
    )
    return {state: int(totals[state.name].sum()) for state in Status}


def warnings_of(ds: xr.Dataset) -> list[str]:
    """All that the store keeps, in words."""

    def terms(piece: xr.Dataset, _: xr.Dataset) -> _Columns:
        done, doubt = piece.status == Status.DONE, piece.get("doubt", UNJUDGED)
        return {str(code): done & (doubt == code) for code in codes}

    codes, held = [UNJUDGED, *range(CODES)], cells(ds)
    totals = summed(held[[name for name in ("status", "doubt") if name in held]], terms)
    return described(ds.attrs, {code: int(totals[str(code)].sum()) for code in codes})
