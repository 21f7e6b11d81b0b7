"""Clusterings compared at what they ask of a processor: the users of their largest subnetwork."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from pipeline._axes import METHOD, REALIZATION
from pipeline._errors import InputError
from pipeline._report.curves import (
    NothingToDrawError,
    left_out_note,
    mark_left_out,
    narrow,
    rows_at,
)
from pipeline._report.names import naming
from pipeline._report.ranking import methods_in
from pipeline._report.style import Look, finish, panels, styled
from pipeline._report.tables import keys_of, mean_table, quantity_of
from pipeline._types import Array

_CLUSTERING, _ALONG = "clustering", ("M", "search_max_users")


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
