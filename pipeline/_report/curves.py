"""Any quantity against any axis, and the paper's curves of rates, errors and times."""

from collections.abc import Callable, Iterable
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
from pipeline._report.names import as_a_setting, as_text, axis_title, naming, quantity_title
from pipeline._report.ranking import methods_in
from pipeline._report.shading import error_note, shade_errors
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
    error_table,
    keys_of,
    mean_table,
    quantity_of,
    rate_table,
    require_axis,
    units_of,
)
from sere._internal import METHODS

_DASHES = dict(zip(METHODS, ["-", "--", ":", "-."] * len(METHODS), strict=False)) | {AUTO: "-."}
_FILLS = ("full", "left", "bottom", "right", "top")
_DECADES_FOR_LOG, _LETTERS_ACROSS = 2, 40
_LOWEST_ERROR, _HIGHEST_ERROR = 1e-3, 1e3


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
            labels: Any = axes.texts  # methods stand side by side, and one label serves them all
            said = (text for text in labels if abs(text.xy[0] - point[0]) < 0.4)
            axes.plot(*point, "o", color=colour, markerfacecolor="none", markersize=7, mew=0.6)
            if (share := f"{count}/{total}") not in [text.get_text() for text in said]:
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
