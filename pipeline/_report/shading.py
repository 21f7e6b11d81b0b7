"""How figures show the errors of the method `auto`."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from pipeline._axes import METHOD, shown
from pipeline._config.schema import AUTO
from pipeline._report.percentiles import user_quantiles
from pipeline._report.tables import ends_of, has_errors, keys_of

SHADED = "; shaded: Auto's error"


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
