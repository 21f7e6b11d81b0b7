"""Any stored quantity against any axis."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from pipeline._axes import METHOD, REALIZATION, shown
from pipeline._config.schema import MONTE_CARLO
from pipeline._errors import InputError
from pipeline._report.curves import (
    NothingToDrawError,
    left_out_note,
    line_style,
    mark_left_out,
    narrow,
    rough_note,
    rows_at,
)
from pipeline._report.names import as_text, axis_title, naming, quantity_title
from pipeline._report.ranking import methods_in
from pipeline._report.shading import error_note, shade_errors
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
from pipeline._report.tables import keys_of, mean_table, quantity_of, require_axis, units_of

_FILLS = ("full", "left", "bottom", "right", "top")
_DECADES_FOR_LOG, _LETTERS_ACROSS = 2, 40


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
    shown_dims = [require_axis(values, dim) for dim in (axis, color, panel) if dim]
    if len(set(shown_dims)) < len(shown_dims):
        raise InputError("axis, color and panel must be different axes")
    axis, color, panel = (dim and require_axis(values, dim) for dim in (axis, color, panel))  # type: ignore[assignment]
    kept, title = narrow(values, but=[METHOD, *shown_dims])
    table, total = mean_table(kept), kept.sizes[REALIZATION]
    note, table = left_out_note(table.realizations, total), table.query("realizations > 0")
    if table.empty:
        raise NothingToDrawError("no finished cells to draw")
    styled_by = METHOD if METHOD in keys_of(values) and METHOD not in shown_dims else None
    methods: list[Any] = methods_in(table, ds.attrs) if styled_by else [None]
    looks = [(one, Look.of(i)) for i, one in enumerate(_levels(table, color, len(COLOURS)))]
    labels, faces = list(table[axis].drop_duplicates()), _levels(table, panel, MOST_PANELS)
    numeric = table[axis].dtype.kind in "iuf" and table[axis].notna().all()

    def style(method: str | None, look: Look) -> dict[str, Any]:
        return _style(method, methods, look, bool(color)) | (
            {} if numeric else {"linestyle": "none"}
        )

    figure, all_axes = panels([naming(panel, face) if panel else "" for face in faces], 1.9, 3.0)
    series = [(method, *pair) for pair in looks for method in methods]
    for axes, face in zip(all_axes, faces, strict=True):
        for place, (method, level, look) in enumerate(series):
            rows = rows_at(rows_at(rows_at(table, panel, face), color, level), styled_by, method)
            x = rows[axis].to_numpy()
            if not numeric:  # side by side, around each name
                x = np.array([list(map(shown, labels)).index(shown(one)) for one in x], float)
                x += 0.6 * (place - (len(series) - 1) / 2) / len(series)
            half = (rows.ci_high - rows["mean"]).to_numpy()
            axes.errorbar(x, rows["mean"].to_numpy(), half, elinewidth=0.6, **style(method, look))
            ring = style(method, look)["color"]
            shade_errors(axes, x, rows["mean"], rows, ring)
            mark_left_out(axes, x, rows["mean"], rows.realizations, total, ring)
        _scale(axes, axis, labels, numeric)
    handles = [
        Line2D([], [], label=naming(METHOD, method), **style(method, Look("0.25", "-", "o")))
        for method in methods
        if len(methods) > 1
    ]
    for level, look in looks if color else ():
        own: dict[str, Any] = style(methods[0], look) | (
            {"linestyle": "none"} if len(methods) > 1 else {}
        )
        handles.append(Line2D([], [], label=naming(str(color), level), **own))
    title += f"; {naming(METHOD, methods[0])}" if len(methods) == 1 and methods[0] else ""
    note += rough_note(table) + error_note(table)
    return finish(
        figure,
        axis_title(axis, ds[axis].attrs),
        f"Mean {as_text(quantity_title(quantity, units_of(ds, quantity)))}",
        handles,
        f"{title}; 95% intervals{note}".lstrip("; "),
    )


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
