"""The tables that a run and a report give, each with the most accurate method first."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from pipeline._axes import FIXED_DIMS, METHOD, NETWORK_FUNCTION, shown
from pipeline._config.schema import AUTO, MONTE_CARLO
from pipeline._report.percentiles import per_user, user_quantiles
from pipeline._report.stored_config import has_no_snr, law_of, metrics_in, value_at, what_is_rated
from pipeline._report.tables import (
    OVER_USERS,
    cells,
    difference_table,
    error_table,
    keys_of,
    rate_table,
    speedup_table,
    units_of,
)

_USUAL_RANK = {AUTO: 0, MONTE_CARLO: 1, "sere_corrected": 2, "sere": 3}
_LAST = len(_USUAL_RANK)  # of any other method
_NOT_UNCORRELATED_RAYLEIGH = (
    "network.spread_deg",
    "network.rician_k_db",
    "network.correlation (values)",
    NETWORK_FUNCTION,
)
MEAN, DIFFERENCE, PERCENTILES, ERROR, SPEEDUP = (
    "mean",
    "difference",
    "percentiles",
    "error",
    "speedup",
)
_LEVELS = {0.05: "p5", 0.5: "p50", 0.95: "p95"}
_TITLES = {
    ERROR: "Error against Monte Carlo",
    SPEEDUP: "Speed-up over the tuned Monte Carlo, on one thread",
    "sum_rate": "A network's sum rate in bit/s/Hz",
    "least_rate": "The rate of a network's weakest user in bit/s/Hz",
}


def _is_exact(attrs: dict[Any, Any], labels: Mapping[str, Any]) -> bool:
    """Whether that row's estimator is a closed form, as docs/accuracy.md lists them."""
    value = partial(value_at, attrs, labels)
    if labels[METHOD] in (AUTO, MONTE_CARLO) or value("bound") != "hardening":
        return False
    is_local = labels[METHOD] == "sere_corrected" and value("processing") == "local"
    is_plain = all(value(key) is None for key in _NOT_UNCORRELATED_RAYLEIGH)
    return value("precoder") == "mr" or (is_local and is_plain)


def ranks(table: pd.DataFrame, attrs: dict[Any, Any]) -> pd.Series:
    """Of each row; the lowest is the most accurate. A closed form comes right after `auto`."""
    usual = table[METHOD].map(lambda name: _USUAL_RANK.get(name, _LAST)).astype(float)
    is_exact = pd.Series([_is_exact(attrs, row) for row in table.to_dict("records")], table.index)
    return usual.mask(is_exact.astype(bool), usual / (_LAST + 1))


def methods_in(table: pd.DataFrame, attrs: dict[Any, Any]) -> list[str]:
    """The most accurate first, by its worst row."""
    return list(ranks(table, attrs).groupby(table[METHOD]).max().sort_values().index)


def most_accurate_first(table: pd.DataFrame, attrs: dict[Any, Any]) -> pd.DataFrame:
    order = methods_in(table, attrs)
    return table.sort_values(METHOD, key=lambda one: one.map(order.index), kind="stable")


def leading_rows(table: pd.DataFrame, keys: list[str], attrs: dict[Any, Any]) -> pd.DataFrame:
    """For each setting along `keys`, the row of the most accurate method that has any result."""
    labels = [table[key].map(shown) for key in keys if key != METHOD]
    rank = ranks(table, attrs) + (_LAST + 1) * (table.realizations == 0)
    return table.loc[rank.groupby(labels, sort=False).idxmin()]


class Table(NamedTuple):
    kind: str
    rows: pd.DataFrame
    setting: str
    """The link, the bound, and whether only central users are rated."""
    quantity: str = "rate"
    metric_units: str | None = None
    """None unless the quantity is one of the user's metrics."""
    axis: str = ""
    """That of a difference."""
    law: str = ""
    has_no_snr: bool = False

    @property
    def is_of_a_metric(self) -> bool:
        return self.metric_units is not None

    @property
    def column(self) -> str:
        """That of the quantity's mean."""
        return self.quantity if self.is_of_a_metric else "rate"

    @property
    def units(self) -> str:
        return self.metric_units or "bit/s/Hz"

    @property
    def name(self) -> str:
        """Of its files."""
        if self.kind == MEAN:
            return self.quantity
        name = f"{self.kind}_{self.axis}" if self.axis else self.kind
        return f"{self.quantity}.{name}" if self.is_of_a_metric else name

    @property
    def title(self) -> str:
        if not self.is_of_a_metric and self.name in _TITLES:
            return _TITLES[self.name]
        words, units = self.quantity.replace("_", " "), f" in {self.units}" * (self.units != "1")
        if self.kind == DIFFERENCE:
            ending = f",{units}" if units else ""
            return f"Paired differences of the mean {words} along {self.axis}{ending}"
        if self.kind == PERCENTILES:
            return f"Percentiles of the per-user {words}{units}"
        return f"Mean {words}{units}"


def compared_axes(ds: xr.Dataset) -> list[str]:
    """Those whose values are alternatives on the same drops."""
    return [
        d for d in keys_of(ds.rate) if ds.sizes[d] > 1 and (d == "precoder" or d not in FIXED_DIMS)
    ]


def _quantities(ds: xr.Dataset) -> dict[str, str | None]:
    """With their `metric_units`."""
    return {"rate": None} | {name: units_of(ds, name) for name in metrics_in(ds)}


def tables_of_cells(ds: xr.Dataset) -> dict[str, Table]:
    """By name, in the order of a report."""
    ds, found = cells(ds), []
    setting = what_is_rated(ds)
    for name, units in _quantities(ds).items():
        found.append(Table(MEAN, rate_table(ds, name), setting, name, units))
        for dim in compared_axes(ds):
            rows = difference_table(ds, dim, quantity=name)
            found.append(Table(DIFFERENCE, rows, setting, name, units, dim))
    found += [Table(ERROR, error_table(ds), setting), Table(SPEEDUP, speedup_table(ds), setting)]
    return _by_name(found, ds)


def tables_of_users(users: xr.Dataset, metrics: list[str]) -> dict[str, Table]:
    """`metrics` are all that the store has."""
    setting, found = what_is_rated(users), []
    for name, units in _quantities(users).items():
        rows = user_quantiles(per_user(users, name), list(_LEVELS), interval_at=0.05)
        found.append(Table(PERCENTILES, rows.rename(columns=_LEVELS), setting, name, units))
    for name in (name for name in OVER_USERS if name not in metrics):
        found.append(Table(MEAN, rate_table(users, name), setting, name))
    return _by_name(found, users)


def _by_name(tables: list[Table], ds: xr.Dataset) -> dict[str, Table]:
    tables = [one._replace(law=law_of(ds), has_no_snr=has_no_snr(ds)) for one in tables]
    return {one.name: one._replace(rows=most_accurate_first(one.rows, ds.attrs)) for one in tables}
