"""Means against an axis: any quantity, the paper's curves, differences and clusterings."""

from collections.abc import Callable, Iterable
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from pipeline._axes import METHOD, REALIZATION, shown
from pipeline._config.schema import AUTO, MONTE_CARLO
from pipeline._errors import InputError
from pipeline._report.catalogue import methods_in
from pipeline._report.names import as_a_setting, as_text, axis_title, naming, quantity_title
from pipeline._report.percentiles import user_quantiles
from pipeline._report.stored_config import has_no_snr, what_is_rated
from pipeline._report.style import (
    COLOURS,
    METHOD_MARKERS,
    MOST_PANELS,
    Look,
    finish,
    panels,
    spread,
    styled,
)
from pipeline._report.tables import (
    cells,
    difference_table,
    ends_of,
    error_table,
    errors_in,
    first_asked_for,
    has_errors,
    keys_of,
    mean_table,
    quantity_of,
    rate_table,
    require_axis,
    units_of,
)
from pipeline._types import Array
from sere._internal import METHODS

SHADED = "; shaded: Auto's error"
_DASHES = dict(zip(METHODS, ["-", "--", ":", "-."] * len(METHODS), strict=False)) | {AUTO: "-."}
_FILLS = ("full", "left", "bottom", "right", "top")
_DECADES_FOR_LOG, _LETTERS_ACROSS = 2, 40
_LOWEST_ERROR, _HIGHEST_ERROR = 1e-3, 1e3
_CLUSTERING, _ALONG = "clustering", ("M", "search_max_users")


def error_note(table: pd.DataFrame) -> str:
    """For a figure's title."""
    return SHADED if has_errors(table) else ""


def shade_errors(
    axes: Axes, x: Any, y: Any, rows: pd.DataFrame, colour: Any, along: str = "y"
) -> None:
    """A broad pale bar for each row's error."""
    if has_errors(rows):
        style: Any = {f"{along}err": rows["error"].to_numpy(), "elinewidth": 7, "alpha": 0.3}
        axes.errorbar(np.asarray(x), np.asarray(y), fmt="none", ecolor=colour, **style)


def shade_cdf(axes: Axes, users: xr.Dataset, row: pd.Series, levels: Any, colour: Any) -> None:
    """Between the curves with all users at the low and at the high ends of their intervals."""
    if row[METHOD] != AUTO or "error" not in users:
        return
    labels = {dim: list(map(shown, users[dim].values)) for dim in keys_of(users)}
    ends = ends_of(users.isel({dim: [labels[dim].index(shown(row[dim]))] for dim in labels}))
    low, high = (user_quantiles(one, levels)[levels].to_numpy(float)[0] for one in ends)
    axes.fill_betweenx(levels, low, high, color=colour, alpha=0.25, lw=0)


class NothingToDrawError(InputError):
    pass


_USUAL: dict[str, Callable[[list[Any]], Any]] = {
    "precoder": lambda values: "rzf" if "rzf" in values else values[0],
    "clustering": lambda values: "kmeans" if "kmeans" in values else values[0],
    "snr_db": lambda values: values[np.nan_to_num(np.abs(np.subtract(values, 120))).argmin()],
    "beta": lambda values: values[len(values) // 2],
    "K": max,
}


def narrow(ds: xr.Dataset, but: Iterable[str]) -> tuple[xr.Dataset, str]:
    """One value along every other axis, and a title that names them, the link and the bound."""
    places, words = {}, []
    for dim in (dim for dim in keys_of(ds) if dim not in but):
        values = ds[dim].values.tolist()
        place = values.index(_USUAL[dim](values)) if dim in _USUAL else 0
        places[dim] = [place]
        words.append(as_text(as_a_setting(dim, values[place], has_no_snr(ds))))
    ds = ds.isel(places)
    return ds, ", ".join(filter(None, [what_is_rated(ds), *words]))


def rows_at(table: pd.DataFrame, dim: str | None, label: Any) -> pd.DataFrame:
    return table[table[dim].map(shown) == shown(label)] if dim else table


def line_style(method: str, joined: bool, coloured: bool) -> dict[str, Any]:
    style: dict[str, Any] = {"linestyle": _DASHES.get(method, "-")}
    if method == MONTE_CARLO:
        style = {"marker": "D", "linestyle": "-" if joined else "none", "linewidth": 0.6}
        style |= {"markerfacecolor": "none", "markersize": 4.5}  # so that lines show through
    if coloured:
        style["color"] = (
            "black" if method == MONTE_CARLO else COLOURS[list(METHODS).index(method) % 6]
        )
    return style


def mark_left_out(axes: Axes, x: Any, y: Any, used: Any, total: int, colour: Any) -> None:
    """Ring each mean that rests on fewer than all realizations, and say on how many."""
    for *point, count in zip(x, y, used, strict=True):
        if count < total and np.isfinite(point[1]):
            axes.plot(*point, "o", color=colour, markerfacecolor="none", markersize=7, mew=0.6)
            labels: Any = axes.texts  # curves share one label at each x, with the fewest
            near = [text for text in labels if abs(text.xy[0] - point[0]) < 0.4]
            if all(count < int(text.get_text().split("/")[0]) for text in near):
                for text in near:
                    text.remove()
                share = f"{count}/{total}"
                axes.annotate(share, tuple(point), (5, 4), textcoords="offset points", fontsize=6)


def left_out_note(used: pd.Series, total: int) -> str:
    """For a figure's title."""
    note = f"; ringed: only n/{total} realizations" if used.between(1, total - 1).any() else ""
    return note + ("; no point where none is done" if (used == 0).any() else "")


def rough_note(table: pd.DataFrame) -> str:
    is_rough = "rough" in table and bool(table.rough.any())
    return "; the estimates may be over 3% off" if is_rough else ""


def _levels(table: pd.DataFrame, dim: str | None, most: int) -> list[Any]:
    return spread(list(table[dim].drop_duplicates()), most) if dim else [None]


def _style(method: str | None, methods: list[Any], look: Look, has_colours: bool) -> dict[str, Any]:
    """Markers are hollow wherever they may coincide."""
    if len(methods) == 1:
        return look._asdict() | {"markerfacecolor": "none", "markersize": 4.5}
    assert method
    style = line_style(method, joined=False, coloured=not has_colours)
    if not has_colours:
        return style | {"marker": METHOD_MARKERS.get(method, "o")}
    fill = (
        {} if method == MONTE_CARLO else {"fillstyle": _FILLS[methods.index(method) % len(_FILLS)]}
    )
    return style | fill | {"color": look.color, "marker": look.marker}


def _scale(axes: Axes, axis: str, labels: list[Any], numeric: bool) -> None:
    if not numeric:
        names = [naming(axis, one, alone=True) for one in labels]
        is_crowded = len(names) * max(map(len, names)) > _LETTERS_ACROSS
        slant: Any = (
            {"rotation": 30, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
        )
        axes.set_xticks(range(len(labels)), names, **slant)
        axes.set_xlim(-0.5, len(labels) - 0.5)
        axes.grid(visible=False, axis="x")
    elif min(labels) > 0 and max(labels) >= min(labels) * 10**_DECADES_FOR_LOG:
        axes.set_xscale("log")
    elif len(labels) <= 6:
        axes.set_xticks(labels)


def _draw(
    table: pd.DataFrame,
    ds: xr.Dataset,
    axis: str,
    color: str | None,
    panel: str | None,
    ylabel: str,
    title: str,
) -> Figure:
    """The column `mean` of a table of `ds`, with bars from `ci_low` to `ci_high`."""
    total = ds.sizes[REALIZATION]
    title += left_out_note(table.realizations, total) + rough_note(table) + error_note(table)
    if (table := table[table.realizations > 0]).empty:
        raise NothingToDrawError("no finished cells to draw; errors also need Monte Carlo")
    styled_by = METHOD if METHOD in table and METHOD not in (axis, color, panel) else None
    methods: list[Any] = methods_in(table, ds.attrs) if styled_by else [None]
    looks = [(one, Look.of(i)) for i, one in enumerate(_levels(table, color, len(COLOURS)))]
    labels, faces = list(table[axis].drop_duplicates()), _levels(table, panel, MOST_PANELS)
    numeric = table[axis].dtype.kind in "iuf" and table[axis].notna().all()

    def style(method: str | None, look: Look) -> dict[str, Any]:
        found = _style(method, methods, look, bool(color))
        return found if numeric else found | {"linestyle": "none"}

    figure, all_axes = panels([naming(panel, face) if panel else "" for face in faces], 1.9, 3.0)
    series = [(method, *pair) for pair in looks for method in methods]
    for axes, face in zip(all_axes, faces, strict=True):
        for place, (method, level, look) in enumerate(series):
            rows = rows_at(rows_at(rows_at(table, panel, face), color, level), styled_by, method)
            x, y, own = rows[axis].to_numpy(), rows["mean"].to_numpy(), style(method, look)
            if not numeric:  # side by side, around each name
                x = np.array([list(map(shown, labels)).index(shown(one)) for one in x], float)
                x += 0.6 * (place - (len(series) - 1) / 2) / len(series)
            axes.errorbar(x, y, (rows.ci_high - y).to_numpy(), elinewidth=0.6, **own)
            shade_errors(axes, x, y, rows, own["color"])
            mark_left_out(axes, x, y, rows.realizations, total, own["color"])
        _scale(axes, axis, labels, numeric)
    handles = [
        Line2D([], [], label=naming(METHOD, method), **style(method, Look("0.25", "-", "o")))
        for method in methods
        if len(methods) > 1
    ]
    for level, look in looks if color else ():
        own = style(methods[0], look) | ({"linestyle": "none"} if len(methods) > 1 else {})
        handles.append(Line2D([], [], label=naming(str(color), level), **own))
    if len(methods) == 1 and methods[0]:
        setting, mark, notes = title.partition(";")
        title = f"{setting}; {naming(METHOD, methods[0])}{mark}{notes}"
    return finish(figure, axis_title(axis, ds[axis].attrs), ylabel, handles, title.lstrip("; "))


@styled
def quantity_vs_axis(
    ds: xr.Dataset,
    axis: str,
    quantity: str = "rate",
    *,
    color: str | None = None,
    panel: str | None = None,
) -> Figure:
    """The mean of any variable over realizations, with 95% intervals, against any axis.

    Args:
        ds: from `open_results`; a group's values are averaged over its users or stations first.
        quantity: a variable or metric, or for the group "users" also "sum_rate" or "least_rate".
        color, panel: other axes. Methods differ by marker and line, unless one is `method`.
    """
    values = quantity_of(ds, quantity)
    axis = require_axis(values, axis)
    color, panel = (dim and require_axis(values, dim) for dim in (color, panel))
    dims = [dim for dim in (axis, color, panel) if dim]
    if len(set(dims)) < len(dims):
        raise InputError("axis, color and panel must be different axes")
    kept, title = narrow(values, but=[METHOD, *dims])
    ylabel = f"Mean {as_text(quantity_title(quantity, units_of(ds, quantity)))}"
    return _draw(mean_table(kept), kept, axis, color, panel, ylabel, f"{title}; 95% intervals")


def _by_size(ds: xr.Dataset, axis: str) -> dict[str, Any]:
    """As in the paper: a panel for each M, and against K a colour for each β."""
    has_colours = axis == "K" and ds.sizes["beta"] > 1
    return {"color": "beta" if has_colours else None, "panel": "M" if ds.sizes["M"] > 1 else None}


def rate_vs_users(ds: xr.Dataset) -> Figure:
    """Mean rate against K: lines for the estimates, markers for Monte Carlo."""
    ds = cells(ds)
    return quantity_vs_axis(ds, "K", **_by_size(ds, "K"))


def rate_vs_snr(ds: xr.Dataset) -> Figure:
    """Mean rate against SNR, on a scale that ignores a broken-down iteration."""
    ds = cells(ds)
    figure = quantity_vs_axis(ds, "snr_db", **_by_size(ds, "snr_db"))
    table = rate_table(narrow(ds, but=(METHOD, "M", "snr_db"))[0])
    fragile = [name for name, method in METHODS.items() if method.may_break_down]
    sound = table[~table.method.isin(fragile)]
    if (highest := sound[["rate", "ci_high"]].max(axis=None)) > 0:
        figure.axes[0].set_ylim(0, 1.15 * highest)
    return figure


def time_vs_users(ds: xr.Dataset) -> Figure:
    """Mean compute time per network against K, on one thread."""
    ds = cells(ds)
    figure = quantity_vs_axis(ds, "K", "seconds", **_by_size(ds, "K"))
    figure.axes[0].set_yscale("log")
    for axes in (axes for axes in figure.axes if axes.get_ylabel()):
        axes.set_ylabel("Time per network (s)")
    return figure


def _errors_along(
    ds: xr.Dataset, axis: str
) -> tuple[pd.DataFrame, xr.Dataset, dict[str, Any], str]:
    """Their table in percent, and what it is of."""
    ds = cells(ds)
    by_size = _by_size(ds, axis)
    ds, title = narrow(ds, but=(METHOD, axis, *by_size.values()))
    table = error_table(ds).drop(columns="error").rename(columns={"signed_error": "mean"})
    table[["mean", "ci_low", "ci_high"]] *= 100
    return table, ds, by_size, title


@styled
def error_vs_users(ds: xr.Dataset) -> Figure:
    """Signed relative error against K, with 95% intervals."""
    table, ds, by_size, title = _errors_along(ds, "K")
    title += "; 95% intervals"
    figure = _draw(table, ds, "K", **by_size, ylabel="Relative error (%)", title=title)
    for axes in figure.axes:
        axes.axhline(0, color="0.5", linewidth=0.5, zorder=1)
    return figure


@styled
def error_vs_snr(ds: xr.Dataset) -> Figure:
    """Size of the relative error against SNR. A result that is not finite stands at the top."""
    table, ds, by_size, title = _errors_along(ds, "snr_db")
    size = table["mean"].abs().fillna(np.inf).clip(_LOWEST_ERROR, _HIGHEST_ERROR)
    table = table.assign(mean=size, ci_high=np.nan)
    if (size[table.realizations > 0] == _HIGHEST_ERROR).any():
        title += f"; at {_HIGHEST_ERROR:g}%: more, or not finite"
    figure = _draw(table, ds, "snr_db", **by_size, ylabel="|Relative error| (%)", title=title)
    figure.axes[0].set_yscale("log")
    return figure


@styled
def paired_differences(
    ds: xr.Dataset, axis: str = "scheme", baseline: Any = None, quantity: str = "rate"
) -> Figure:
    """Each value of an axis less a baseline, with 95% intervals, as `difference_table` has them.

    Args:
        baseline: by default the value that the store had first, such as a config's first scheme.
    """
    values = quantity_of(ds, quantity)
    dim = require_axis(values, axis)
    baseline = first_asked_for(ds, dim) if baseline is None else baseline
    kept, title = narrow(values, but=(METHOD, dim))
    as_rates = kept[["value", *errors_in(kept)]].rename(value="rate")
    table = difference_table(as_rates.where(kept["used"]).assign_attrs(ds.attrs), dim, baseline)
    if (table := table[table.realizations > 0]).empty:
        raise NothingToDrawError("no realization is done at both values")
    labels = list(dict.fromkeys(map(shown, table[dim])))
    by_method = dim != METHOD and METHOD in table
    methods = methods_in(table, ds.attrs) if by_method else [""]
    figure, (axes,) = panels([""], 0, min(1.7 + 0.3 * len(labels), 12))
    handles, total = [], kept.sizes[REALIZATION]
    for place, method in enumerate(methods):
        rows = table[table[METHOD] == method] if by_method else table
        y = rows[dim].map(shown).map(labels.index) + 0.5 * (place + 0.5) / len(methods) - 0.25
        colour = line_style(method, joined=False, coloured=True)["color"] if method else "black"
        style: dict[str, Any] = {
            "marker": METHOD_MARKERS.get(method, "o"),
            "color": colour,
            "ls": "none",
        }
        half = (rows.ci_high - rows.difference).to_numpy()
        axes.errorbar(rows.difference.to_numpy(), y.to_numpy(), xerr=half, elinewidth=0.8, **style)
        shade_errors(axes, rows.difference, y, rows, colour, along="x")
        handles += [Line2D([], [], label=naming(METHOD, method), **style)] if method else []
    fewest = table.realizations.groupby(table[dim].map(shown)).min()
    names = [
        naming(dim, one, alone=True) + (f" ({fewest[one]}/{total})" if fewest[one] < total else "")
        for one in labels
    ]
    axes.set_yticks(range(len(labels)), names)
    axes.set_ylim(len(labels) - 0.5, -0.5)
    axes.grid(visible=False, axis="y")
    axes.axvline(0, color="0.3", linewidth=0.6)
    title = f"Against {naming(dim, baseline)}; {title}; 95% paired intervals".replace("; ;", ";")
    title += "; (n/N): realizations used" if (fewest < total).any() else ""
    title += rough_note(mean_table(kept)) if "rough" in kept else ""
    title += error_note(table)
    xlabel = f"Difference in {as_text(quantity_title(quantity, units_of(ds, quantity)))}"
    figure.suptitle(fill(title, 52))  # over the whole figure, since long names narrow the axes
    return finish(figure, xlabel, "", handles, "")


def _largest(labels: Array) -> int:
    return int(np.bincount(labels[labels >= 0].astype(int)).max(initial=0))


@styled
def rate_vs_largest_subnetwork(users: xr.Dataset) -> Figure:
    """The mean rate against the users of the largest subnetwork, with a curve for each clustering.

    A point is one value of M and of `search.max_users`. Both of its coordinates are means over
    the realizations. Of several methods it shows the most accurate.

    Args:
        users: from `open_results(path, group="users")`.
    """
    if not {"label", "rate"} <= set(getattr(users, "data_vars", ())):
        raise InputError('expected a Dataset from open_results(path, group="users")')
    rates = quantity_of(users, "rate")[["value", "used"]]
    every = mean_table(rates)
    method = methods_in(every[every.realizations == every.realizations.max()], users.attrs)[0]
    rates, title = narrow(rates.sel({METHOD: [method]}), but=[_CLUSTERING, *_ALONG])
    labels = users.label.sel({d: rates[d].values for d in keys_of(users.label) if d in users.dims})
    sizes = xr.apply_ufunc(_largest, labels.load(), input_core_dims=[["user"]], vectorize=True)
    sizes = sizes.reset_coords(drop=True).broadcast_like(rates.value)
    table = mean_table(rates).assign(largest=mean_table(rates.assign(value=sizes))["mean"])
    note = left_out_note(table.realizations, total := rates.sizes[REALIZATION])
    if (table := table.query("realizations > 0").sort_values("largest")).empty:
        raise NothingToDrawError("no finished cells to draw")
    figure, (axes,) = panels([""], 1.9, 3.0)
    dim, handles = _CLUSTERING if _CLUSTERING in table else None, []
    for place, name in enumerate(rates[dim].values.tolist() if dim else [None]):
        rows = rows_at(table, dim, name)
        style: Any = Look.of(place)._asdict() | {"markerfacecolor": "none", "markersize": 4.5}
        half = (rows.ci_high - rows["mean"]).to_numpy()
        label = naming(_CLUSTERING, name, alone=True)
        points = rows.largest.to_numpy(), rows["mean"].to_numpy(), half
        handles.append(axes.errorbar(*points, elinewidth=0.6, label=label, **style))
        mark_left_out(axes, *points[:2], rows.realizations, total, style["color"])
    names = "Users of the largest subnetwork", "Mean rate (bit/s/Hz)"
    return finish(figure, *names, handles if dim else [], f"{title}; 95% intervals{note}")
