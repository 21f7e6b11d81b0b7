"""One compact table of schemes by metrics, for a paper."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pipeline._axes import METHOD, shown
from pipeline._errors import InputError, as_input_error
from pipeline._report.catalogue import leading_rows
from pipeline._report.formats import escaped, tabular
from pipeline._report.names import as_a_setting, decimals_for, in_words
from pipeline._report.percentiles import percentile_table
from pipeline._report.stored_config import has_no_snr, law_of, metrics_in, what_is_rated
from pipeline._report.tables import (
    cells,
    is_over_users,
    keys_of,
    mean_table,
    quantity_of,
    rate_table,
    units_of,
)
from pipeline._types import Array
from sere._internal import checks

MAX_ROWS, MAX_DIGITS = 1000, 15
_PERCENTILE = "p5"
_HEADINGS = {"rate": "mean rate", _PERCENTILE: "5th percentile", "beta": "β", "snr_db": "SNR (dB)"}
_MARKS = {
    "*": "Some networks came with a warning of accuracy.",
    r"\dagger": "Not all networks have a result.",
}


class _Column(NamedTuple):
    name: str
    units: str
    rows: pd.DataFrame
    """With the number as `value`, for each row of the table."""


def latex_table(
    ds: xr.Dataset,
    quantities: Sequence[str] | None = None,
    *,
    users: xr.Dataset | None = None,
    digits: int | Mapping[str, int] | None = None,
    intervals: bool = False,
) -> str:
    """A LaTeX `table` with a row for each scheme and a column for each metric. It needs no package.

    Each axis with several values gets a column of labels; choose fewer with `ds.sel`. Each row is
    by the most accurate method that has it: `auto`, a closed form, Monte Carlo, or the best
    estimate. The table names that method, the link and the bound. Marks show warnings and missing
    results.

    Args:
        quantities: the columns; by default the rate and all of your metrics, and with `users` also
            "p5", the users' 5th percentile. With `users` there are "sum_rate" and "least_rate" too.
        users: a dataset's group "users".
        digits: after the decimal point, for all columns or by column. By default a column's
            largest number has three digits, or up to five beside much smaller ones.
        intervals: whether to add half of each 95% interval.
    """
    whole, ds = ds, cells(ds)
    if quantities is None:
        quantities = ["rate", *([] if users is None else [_PERCENTILE]), *metrics_in(ds)]
    quantities = [quantities] if isinstance(quantities, str) else list(quantities)
    digits_of = _digits(digits, quantities)
    rates = _of_the_best_method(ds)
    keys, methods = keys_of(ds), rates[METHOD][rates.realizations > 0].unique()
    of_rates = _Column("rate", units_of(ds, "rate"), rates.rename(columns={"rate": "value"}))
    found = [
        of_rates if name == "rate" else _column(name, whole, users, rates[keys])
        for name in quantities
    ]
    varied = [key for key in keys if key != METHOD and ds.sizes[key] > 1]
    varied += [METHOD] if len(methods) > 1 else []
    labels = [[escaped(in_words(key, one, True)) for one in rates[key]] for key in varied]
    total, is_warned = ds.sizes["realization"], rates.warned.to_numpy() > 0
    marks = [_marks(one.rows, is_warned, total) for one in found]
    numbers = [
        _numbers(one.rows, digits_of.get(one.name), intervals, marked)
        for one, marked in zip(found, marks, strict=True)
    ]
    names = [_heading(name) for name in (*varied, *quantities)]
    units = [""] * len(varied) + [f"({one.units})" if one.units != "1" else "" for one in found]
    head = [map(escaped, row) for row in (names, units) if any(row)]
    shared = [
        as_a_setting(key, ds[key].item(), has_no_snr(ds))
        for key in keys
        if key not in (METHOD, *varied)
    ]
    about = ", ".join(filter(None, [what_is_rated(ds), *shared, law_of(ds)]))
    method = f", by {in_words(METHOD, methods[0])}" if len(methods) == 1 else ""
    caption = f"Over {total:,} network{'s' * (total != 1)}{method}: {about}."
    caption = escaped(caption + " ± is half the 95% interval." * intervals)
    for mark, meaning in _MARKS.items():
        caption += f" $^{{{mark}}}${meaning}" * any(mark in one for each in marks for one in each)
    align = "l" * len(varied) + "r" * len(found)
    body = tabular(align, head, zip(*labels, *numbers, strict=True))
    return f"\\begin{{table}}\n\\centering\n\\caption{{{caption}}}\n{body}\\end{{table}}\n"


def _digits(given: int | Mapping[str, int] | None, quantities: list[str]) -> dict[str, int]:
    if not quantities:
        raise InputError("give at least one quantity")
    if not isinstance(given, Mapping):
        given = {} if given is None else dict.fromkeys(quantities, given)
    for name in given.keys() - set(quantities):
        raise InputError(f"digits has no column {name!r}. {checks.suggestion(name, quantities)}")
    with as_input_error():
        return {name: checks.whole("digits", one, 0, MAX_DIGITS) for name, one in given.items()}


def _of_the_best_method(ds: xr.Dataset) -> pd.DataFrame:
    """For each setting, that method's row of the table of rates."""
    rows = np.prod([ds.sizes[key] for key in keys_of(ds) if key != METHOD])
    if rows > MAX_ROWS:
        raise InputError(
            f"{rows:,} rows is over the limit of {MAX_ROWS:,}; choose some with ds.sel"
        )
    table = rate_table(ds)
    if not table.realizations.any():
        raise InputError("no cell is finished, so there is no table")
    return leading_rows(table, keys_of(ds), ds.attrs)


def _column(name: str, ds: xr.Dataset, users: xr.Dataset | None, keys: pd.DataFrame) -> _Column:
    if (name == _PERCENTILE and name not in ds) or is_over_users(ds, name):
        if users is None:
            raise InputError(f'{name} needs users=open_results(path, group="users")')
        ds = users.sel(
            {key: keys[key].drop_duplicates().to_numpy() for key in keys if key in users.dims}
        )
    if name == _PERCENTILE and name not in ds:
        table, units = percentile_table(ds).rename(columns={"rate": "value"}), units_of(ds, "rate")
    else:
        table = mean_table(quantity_of(ds, name)).rename(columns={"mean": "value"})
        units = units_of(ds, name)
    on = [key for key in keys if key in table]
    rows = table.set_index(pd.MultiIndex.from_frame(table[on].map(shown)))
    return _Column(name, units, rows.reindex(pd.MultiIndex.from_frame(keys[on].map(shown))))


def _marks(rows: pd.DataFrame, is_warned: Array, total: int) -> list[str]:
    is_doubtful = is_warned | (np.asarray(rows.get("rough", 0)) > 0)
    doubt, gap = _MARKS
    return [
        doubt * bool(doubtful) + gap * bool(count < total) if count > 0 else ""
        for doubtful, count in zip(is_doubtful, rows.realizations, strict=True)
    ]


def _usual_digits(values: pd.Series) -> int:
    """Three for the largest, and up to two more decimals so that the least shows two."""
    fewest, sizes = decimals_for(values, 3), values[values != 0].abs()
    return min(max(decimals_for([sizes.min()], 2), fewest), fewest + 2) if len(sizes) else fewest


def _numbers(
    rows: pd.DataFrame, digits: int | None, intervals: bool, marks: list[str]
) -> list[str]:
    digits, found = _usual_digits(rows.value) if digits is None else digits, []
    for value, low, high, mark in zip(rows.value, rows.ci_low, rows.ci_high, marks, strict=True):
        half = rf" \pm {(high - low) / 2:.{digits}f}" if intervals and np.isfinite(high) else ""
        # The mark takes no room, so that the decimal points stay in line.
        raised = rf"\rlap{{$^{{{mark}}}$}}" if mark else ""
        found.append(f"${value:z.{digits}f}{half}${raised}" if np.isfinite(value) else "--")
    return found


def _heading(name: str) -> str:
    words = _HEADINGS.get(name, name.removeprefix("own_").replace("_", " "))
    return words if words == "β" else words[0].upper() + words[1:]
