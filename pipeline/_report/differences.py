"""The figure of paired differences."""

from textwrap import fill
from typing import Any

import xarray as xr
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from pipeline._axes import METHOD, REALIZATION, shown
from pipeline._report.curves import NothingToDrawError, line_style, narrow, rough_note
from pipeline._report.names import as_text, naming, quantity_title
from pipeline._report.ranking import methods_in
from pipeline._report.shading import error_note, shade_errors
from pipeline._report.style import METHOD_MARKERS, finish, panels, styled
from pipeline._report.tables import (
    difference_table,
    errors_in,
    first_asked_for,
    mean_table,
    quantity_of,
    require_axis,
    units_of,
)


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
