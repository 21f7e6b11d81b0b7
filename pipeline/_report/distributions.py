"""Distributions over users, or over networks."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from pipeline._axes import METHOD, shown
from pipeline._config.schema import AUTO, MONTE_CARLO
from pipeline._report.catalogue import methods_in, most_accurate_first
from pipeline._report.curves import (
    SHADED,
    NothingToDrawError,
    line_style,
    narrow,
    rows_at,
    shade_cdf,
)
from pipeline._report.names import ROUGH, as_text, naming, quantity_title
from pipeline._report.percentiles import is_per_user, per_user, user_quantiles
from pipeline._report.style import (
    METHOD_MARKERS,
    MOST_CURVES,
    MOST_PANELS,
    Look,
    finish,
    panels,
    spread,
    staggered,
    styled,
)
from pipeline._report.tables import require_axis, units_of

_LEVELS = np.arange(201) / 200
_HOLLOW: dict[str, Any] = {"markerfacecolor": "none", "markersize": 4}


def _pooled_note(rows: pd.DataFrame) -> str:
    """For a legend, where these curves leave realizations out."""
    if not rows.left_out.any():
        return ""
    fewest = rows.loc[rows.realizations.idxmin()]
    return f" ({fewest.realizations}/{fewest.realizations + fewest.left_out} realizations)"


@styled
def rate_cdf(users: xr.Dataset) -> Figure:
    """The distribution of per-user rates, from `open_results(path, group="users")`.

    Dots and the legend give each method's 5th percentile.
    """
    users, title = narrow(per_user(users), but=(METHOD, "M"))
    table = most_accurate_first(user_quantiles(users, _LEVELS), users.attrs)
    if table.empty:
        raise NothingToDrawError("no finished cells to draw")
    title += f"; {ROUGH}: may be over 3% off" if table.rough.any() else ""
    title += SHADED if AUTO in set(table[METHOD]) else ""
    Ms = spread(sorted(set(table["M"])), MOST_PANELS)
    figure, all_axes = panels([(f"M = {M}" if max(Ms) > 1 else "") for M in Ms], 1.9, 3.0)
    for axes, M in zip(all_axes, Ms, strict=True):
        rows = table[table["M"] == M]
        for place, (index, row) in enumerate(rows.iterrows()):
            style = line_style(row[METHOD], joined=True, coloured=True) | _HOLLOW
            style["marker"] = METHOD_MARKERS.get(row[METHOD], "o")
            style["markevery"] = staggered(place, len(rows), len(_LEVELS))
            label = f"{naming(METHOD, row[METHOD])}: {ROUGH if row.rough else ''}{row[0.05]:.2f}"
            axes.plot(
                row[_LEVELS], _LEVELS, label=label + _pooled_note(table.loc[[index]]), **style
            )
            axes.plot(row[0.05], 0.05, "o", color=style["color"])
            shade_cdf(axes, users, row, _LEVELS, style["color"])
        axes.legend(title="5th percentile", loc="lower right", fontsize=7, title_fontsize=7)
    return finish(figure, "Per-user rate (bit/s/Hz)", "Share of users", [], title)


@styled
def rate_cdf_by(
    users: xr.Dataset, axis: str = "precoder", panel: str | None = None, quantity: str = "rate"
) -> Figure:
    """The distribution of per-user rates for each value of an axis, from the group "users".

    Lines are `auto`, or else the Dataset's best estimate. Where it has Monte Carlo too, the markers
    are that.

    Args:
        panel: another axis, whose values stand side by side.
        quantity: one of your metrics, "sum_rate" or "least_rate". One with a single value for each
            network is distributed over the networks.
    """
    whole, users = users, per_user(users, quantity)
    axis, panel = require_axis(users, axis), panel and require_axis(users, panel)
    users, title = narrow(users, but=(METHOD, axis, panel or axis))
    table = user_quantiles(users, _LEVELS)
    methods = methods_in(table, users.attrs)
    lined = ([one for one in methods if one != MONTE_CARLO] or methods)[:1]
    if (table := table[table[METHOD].isin([*lined, MONTE_CARLO])]).empty:
        raise NothingToDrawError("no finished cells to draw")
    has_both = table[METHOD].nunique() > 1
    faces = spread(list(table[panel].drop_duplicates()), MOST_PANELS) if panel else [None]
    figure, all_axes = panels([naming(panel, face) if panel else "" for face in faces], 1.9, 3.4)
    axes_of, handles = dict(zip(map(shown, faces), all_axes, strict=True)), []
    labels = spread(
        [one for one in users[axis].values if len(rows_at(table, axis, one))], MOST_CURVES
    )
    for place, label in enumerate(labels):
        look, rows = Look.of(place), rows_at(table, axis, label)
        style: dict[str, Any] = look._asdict() | _HOLLOW
        marked = staggered(place, len(labels), len(_LEVELS))
        for _, row in rows.iterrows():
            if (axes := axes_of.get(shown(row[panel] if panel else None))) is None:
                continue
            own: Any = {"marker": "None"} if row[METHOD] in lined else {"linestyle": "none"}
            axes.plot(row[_LEVELS], _LEVELS, markevery=marked, **style | (own if has_both else {}))
            shade_cdf(axes, users, row, _LEVELS, look.color)
        text = naming(axis, label) + (f" {ROUGH}" if rows.rough.any() else "") + _pooled_note(rows)
        handles.append(Line2D([], [], label=text, **style))
    title += (
        f"; lines: {naming(METHOD, lined[0])}, markers: Monte Carlo"
        if has_both
        else f"; {naming(METHOD, lined[0])}"
    )
    title += f"; {ROUGH}: the line's low end may be over 3% off" if table.rough.any() else ""
    title += SHADED if AUTO in lined and "error" in users else ""
    name = as_text(quantity_title(quantity, units_of(whole, quantity)))
    if is_per_user(whole, quantity):
        return finish(figure, f"Per-user {name}", "Share of users", handles, title.lstrip("; "))
    return finish(figure, f"A network's {name}", "Share of networks", handles, title.lstrip("; "))
