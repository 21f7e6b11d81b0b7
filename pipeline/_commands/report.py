"""`sere report`."""

import base64
import json
import re
from argparse import Namespace
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from functools import partial
from importlib import resources
from typing import Any

import jinja2
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from pipeline import plots
from pipeline._axes import SCHEME
from pipeline._config import yaml_files
from pipeline._report.curves import NothingToDrawError
from pipeline._report.formats import (
    DIFFERENCE,
    LEFT_ALIGNED,
    compared_axes,
    readable,
    save_table,
    save_tables,
    shared,
    title,
)
from pipeline._report.names import ROUGH
from pipeline._report.percentiles import per_user, user_quantiles
from pipeline._report.style import COLUMN_IN, render
from pipeline._report.summary import findings, what_was_run
from pipeline._report.tables import (
    OVER_USERS,
    cells,
    has_errors,
    keys_of,
    rate_table,
    status_counts,
    warnings_of,
)
from pipeline._store.format.folder import Folder
from pipeline._store.reading.dataset import NoSuchGroupError, open_results

_MOST_ROWS = 1000
_PERCENTILES = {0.05: "p5", 0.5: "p50", 0.95: "p95"}
_NOTES = {
    "rate": "A realization is one random network. Intervals are over realizations.",
    "percentiles": f"Over all users of all realizations. {ROUGH} marks an estimate that may be "
    "over 3% off; the method auto measures it. The interval comes from resampling whole "
    "realizations.",
    DIFFERENCE: "Each difference is taken on the same networks. Where its interval leaves out 0, "
    "the order of the two is unlikely to be chance.",
    "sum_rate": "The mean over realizations.",
    "least_rate": f"The mean over realizations. {ROUGH} marks an estimate that may be over 3% off. "
    "An estimate's least rate is its least certain figure; check it with the method auto.",
    "error": "The error is (mean estimate − mean Monte Carlo) / mean Monte Carlo, over the "
    "realizations that both have done. Where Monte Carlo has a bias, that has been taken off.",
    "speedup": "Times leave out compilation and clustering. A textbook Monte Carlo is several "
    "times slower than this one.",
}

_OF_ERRORS = " The error is Auto's own: how far a figure may lie from that of these very networks."

_Plot = Callable[[xr.Dataset], Figure]
# Each needs several values along its axis.
_CURVES: list[tuple[str, _Plot, str]] = [
    ("K", plots.rate_vs_users, "Mean rate against the number of users"),
    ("K", plots.error_vs_users, "Relative error against the number of users"),
    ("K", plots.time_vs_users, "Compute time against the number of users"),
    ("snr_db", plots.rate_vs_snr, "Mean rate against SNR"),
    ("snr_db", plots.error_vs_snr, "Relative error against SNR"),
]


def _wanted(
    ds: xr.Dataset, users: xr.Dataset | None
) -> Iterator[tuple[str, _Plot, xr.Dataset, str]]:
    whole, ds = ds, cells(ds)
    several = [dim for dim in keys_of(ds) if ds.sizes[dim] > 1 and dim != "method"]
    several.sort(key=lambda dim: (dim not in compared_axes(ds), ds.sizes[dim]))
    for axis in (dim for dim in several if dim not in ("K", "snr_db")):
        if axis in compared_axes(ds) or not {"K", "snr_db"} & set(several):
            others: dict[str, Any] = dict(
                zip(("color", "panel"), (dim for dim in several if dim != axis), strict=False)
            )
            plot = partial(plots.quantity_vs_axis, axis=axis, **others)
            yield f"rate_vs_{axis}", plot, ds, f"Mean rate against {axis}"
    for axis in compared_axes(ds):
        plot = partial(plots.paired_differences, axis=axis)
        yield f"{DIFFERENCE}{axis}", plot, ds, f"Paired differences along {axis}"
    users = None if users is None else per_user(users)
    if users is not None:
        yield from _per_user(users, compared_axes(ds))
    for precoder in ds.precoder.values:
        suffix = f"_{precoder}" if ds.sizes["precoder"] > 1 else ""
        only = {"precoder": [precoder]}
        for axis, curve, caption in _CURVES:
            if ds.sizes[axis] > 1:
                yield curve.__name__ + suffix, curve, ds.sel(only), caption
        if users is not None and SCHEME not in compared_axes(ds):
            yield f"rate_cdf{suffix}", plots.rate_cdf, users.sel(only), "Per-user rates"
    yield "network_map", plots.network_map, whole, "The first network"


def _repeats(name: str, names: Collection[str]) -> bool:
    """Whether another figure on the page shows nearly the same. Its files are still written."""
    if re.fullmatch(r"rate_cdf(_(?!by_).*)?", name):
        return any(other.startswith("rate_cdf_by_") for other in names)
    return name.removeprefix("sum_") in names and name.startswith("sum_")


def _per_user(users: xr.Dataset, axes: list[str]) -> Iterator[tuple[str, _Plot, xr.Dataset, str]]:
    for axis in axes:
        panel = next((dim for dim in axes if dim != axis), None)
        plot = partial(plots.rate_cdf_by, axis=axis, panel=panel)
        yield f"rate_cdf_by_{axis}", plot, users, f"Per-user rates by {axis}"
    for axis in [SCHEME] if SCHEME in axes else axes[:1]:
        for name in OVER_USERS:
            plot = partial(plots.quantity_vs_axis, axis=axis, quantity=name)
            yield f"{name}_vs_{axis}", plot, users, title(name)


def _place(table: str) -> int:
    """Rates come before the methods' errors and speeds."""
    return list(_NOTES).index(DIFFERENCE if table.startswith(DIFFERENCE) else table)


def _note(name: str, table: pd.DataFrame) -> str:
    note = _NOTES[DIFFERENCE if name.startswith(DIFFERENCE) else name]
    return note + (_OF_ERRORS if name != "error" and has_errors(table) else "")


def _save_figure(folder: Folder, name: str, figure: Figure) -> dict[str, Any]:
    png = render(figure, "png")
    folder.write(f"figures/{name}.png", png)
    folder.write(f"figures/{name}.pdf", render(figure, "pdf"))
    return {
        "name": name,
        "png": base64.b64encode(png).decode(),
        "is_wide": figure.get_figwidth() > COLUMN_IN,
    }


def main(options: Namespace) -> int:
    ds, folder, users = open_results(options.folder), Folder(options.folder), None
    config = json.loads(ds.attrs["config"])
    if folder.is_bare_store():
        folder = Folder(f"{folder}.report")
    if config["store"]["per_user"]:
        with suppress(NoSuchGroupError):  # a copy may have left it out
            users = open_results(options.folder, "users")
    tables = save_tables(folder, ds)
    if users is not None:
        of_users = {name: rate_table(users, name) for name in OVER_USERS}
        quantiles = user_quantiles(users, list(_PERCENTILES), interval_at=0.05)
        for name, table in (
            {"percentiles": quantiles.rename(columns=_PERCENTILES)} | of_users
        ).items():
            save_table(folder, name, tables.setdefault(name, table))

    source = resources.files("pipeline._report").joinpath("report.html").read_text("utf-8")
    with folder.explained("The store is safe."):
        figures = []
        for name, plot, data, caption in _wanted(ds, users):
            with suppress(NothingToDrawError):
                figures.append(_save_figure(folder, name, plot(data)) | {"caption": caption})
        figures.sort(key=lambda one: not one["name"].startswith("rate_cdf_by_"))
        names, run = [one["name"] for one in figures], cells(ds)
        page = jinja2.Template(source, autoescape=True).render(
            name=folder.root.rstrip("/").rpartition("/")[2],
            counts={state.name.lower(): count for state, count in status_counts(ds).items()},
            run=list(what_was_run(run, config)),
            findings=list(findings(run, tables)),
            warnings=warnings_of(ds),
            figures=[one for one in figures if not _repeats(one["name"], names)],
            left_aligned=LEFT_ALIGNED,
            tables=[
                {
                    "name": name,
                    "title": title(name),
                    "note": _note(name, table),
                    "text": readable(name, table, _MOST_ROWS),
                    "shared": shared(name, table),
                    "left_out": max(len(table) - _MOST_ROWS, 0),
                }
                for name, table in sorted(tables.items(), key=lambda item: _place(item[0]))
                if len(table)
            ],
            config=yaml_files.dump(config),
            versions=json.loads(ds.attrs["versions"]),
        )
        folder.write("report.html", page)
    print(f"Wrote {folder}/report.html, with tables/ and {len(figures)} figures in figures/")
    return 0
