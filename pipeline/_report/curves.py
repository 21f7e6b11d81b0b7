"""Rates, errors and times along one axis of a sweep."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from pipeline._axes import METHOD, shown
from pipeline._config.schema import AUTO, MONTE_CARLO
from pipeline._errors import InputError
from pipeline._report.names import as_a_setting, as_text, axis_title, naming
from pipeline._report.ranking import most_accurate_first
from pipeline._report.shading import error_note, shade_errors
from pipeline._report.stored_config import has_no_snr, what_is_rated
from pipeline._report.style import COLOURS, MOST_PANELS, Look, finish, panels, spread, styled
from pipeline._report.tables import (
    cells,
    error_table,
    errors_in,
    keys_of,
    rate_table,
)
from sere._internal import METHODS

_DASHES = dict(zip(METHODS, ["-", "--", ":", "-."] * len(METHODS), strict=False)) | {AUTO: "-."}
_RATE = "Mean rate (bit/s/Hz)"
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


def _draw(
    table: pd.DataFrame,
    x: str,
    y: str,
    ylabel: str,
    title: str,
    *,
    joined: bool = False,
    extra: Callable[[Axes, pd.DataFrame, str], None] | None = None,
) -> Figure:
    """Line style is the method. So is colour against SNR; against K, that and the marker are β."""
    total = max(table.realizations + table.infeasible + table.failed + table.pending, default=0)
    title, table = title + left_out_note(table.realizations, total), table[table.realizations > 0]
    if table.empty:
        raise NothingToDrawError("no finished cells to draw; errors also need Monte Carlo")
    Ms, betas = (spread(sorted(set(table[dim])), MOST_PANELS) for dim in ("M", "beta"))
    methods = list(table.method.unique())
    figure, all_axes = panels([(f"M = {M}" if max(Ms) > 1 else "") for M in Ms], 1.9, 3.0)
    by_method, looks = len(betas) == 1 and x != "K", list(map(Look.of, range(len(betas))))
    for axes, M in zip(all_axes, Ms, strict=True):
        for beta, look in zip(betas, looks, strict=True):
            for method in methods:
                rows = table[(table["M"] == M) & (table.beta == beta) & (table.method == method)]
                style = {"color": look.color, **line_style(method, joined, by_method)}
                if len(betas) > 1:
                    style["marker"] = look.marker
                elif len(rows) == 1:  # a line of one point is invisible
                    style.setdefault("marker", ".")
                style.setdefault("markersize", 2)
                axes.plot(rows[x], rows[y], **style)
                mark_left_out(axes, rows[x], rows[y], rows.realizations, total, style["color"])
                if extra and len(rows):
                    extra(axes, rows, style["color"])
    handles = [
        Line2D(
            [],
            [],
            label=naming(METHOD, method),
            **{"color": "0.25", **line_style(method, joined, by_method)},
        )
        for method in methods
    ]
    if not by_method:
        handles += [
            Line2D([], [], color=look.color, marker=look.marker, ls="none", label=f"β = {beta:g}")
            for beta, look in zip(betas, looks, strict=True)
            if beta
        ]
    return finish(figure, axis_title(x, {}), ylabel, handles, title)


def _draw_rates(table: pd.DataFrame, x: str, title: str) -> Figure:
    def shade(axes: Axes, rows: pd.DataFrame, colour: str) -> None:
        shade_errors(axes, rows[x], rows.rate, rows, colour)

    return _draw(table, x, "rate", _RATE, title + error_note(table), extra=shade)


@styled
def rate_vs_users(ds: xr.Dataset) -> Figure:
    """Mean rate against K: lines for the estimates, markers for Monte Carlo."""
    ds, title = narrow(cells(ds), but=(METHOD, "M", "beta", "K"))
    return _draw_rates(most_accurate_first(rate_table(ds), ds.attrs), "K", title)


@styled
def rate_vs_snr(ds: xr.Dataset) -> Figure:
    """Mean rate against SNR, on a scale that ignores a broken-down iteration."""
    ds, title = narrow(cells(ds), but=(METHOD, "M", "snr_db"))
    table = most_accurate_first(rate_table(ds), ds.attrs)
    figure = _draw_rates(table, "snr_db", title)
    fragile = [name for name, method in METHODS.items() if method.may_break_down]
    if (highest := table.rate[~table.method.isin(fragile)].max()) > 0:
        figure.axes[0].set_ylim(0, 1.15 * highest)
    return figure


@styled
def error_vs_users(ds: xr.Dataset) -> Figure:
    """Signed relative error against K, with 95% confidence bands."""

    def band(axes: Axes, rows: pd.DataFrame, colour: str) -> None:
        axes.fill_between(
            rows["K"], 100 * rows.ci_low, 100 * rows.ci_high, color=colour, alpha=0.18, lw=0
        )

    ds, title = narrow(cells(ds), but=(METHOD, "M", "beta", "K"))
    table = error_table(ds)
    table["percent"] = 100 * table.signed_error
    figure = _draw(table, "K", "percent", "Relative error (%)", f"{title}; 95% bands", extra=band)
    for axes in figure.axes:
        axes.axhline(0, color="0.5", linewidth=0.5, zorder=1)
    return figure


@styled
def error_vs_snr(ds: xr.Dataset) -> Figure:
    """Size of the relative error against SNR. Crosses mark results that are not finite."""

    def crosses(axes: Axes, rows: pd.DataFrame, colour: str) -> None:
        broken = rows.snr_db[~np.isfinite(rows.error)]
        axes.plot(broken, np.full(len(broken), _HIGHEST_ERROR), "x", color=colour, markersize=4)

    ds, title = narrow(cells(ds), but=(METHOD, "M", "snr_db"))
    table = error_table(ds)
    table["percent"] = (100 * table.error).clip(_LOWEST_ERROR, _HIGHEST_ERROR)
    title += "; ×: not finite" if table.non_finite.any() else ""
    figure = _draw(table, "snr_db", "percent", "|Relative error| (%)", title, extra=crosses)
    figure.axes[0].set_yscale("log")
    return figure


@styled
def time_vs_users(ds: xr.Dataset) -> Figure:
    """Mean compute time per network against K, on one thread."""
    ds, title = narrow(cells(ds), but=(METHOD, "M", "beta", "K"))
    table = rate_table(
        ds.assign(rate=ds.seconds).drop_vars(["bias", *errors_in(ds)], errors="ignore")
    )
    figure = _draw(table, "K", "rate", "Time per network (s)", title, joined=True)
    figure.axes[0].set_yscale("log")
    return figure
