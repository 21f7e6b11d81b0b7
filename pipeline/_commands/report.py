"""`sere report`."""

import base64
import itertools
import json
import re
from argparse import Namespace
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from functools import partial
from importlib import resources
from typing import Any

import jinja2
import xarray as xr
from matplotlib.figure import Figure

from pipeline import plots
from pipeline._axes import SCHEME
from pipeline._config import yaml_files
from pipeline._errors import InputError, as_input_error
from pipeline._report.catalogue import (
    DIFFERENCE,
    ERROR,
    MEAN,
    PERCENTILES,
    SPEEDUP,
    Table,
    compared_axes,
    tables_of_users,
)
from pipeline._report.curves import NothingToDrawError
from pipeline._report.formats import files_of, save_tables, shared
from pipeline._report.names import ROUGH
from pipeline._report.page import findings, side_by_side, what_was_run
from pipeline._report.paper_table import MAX_DIGITS, latex_table
from pipeline._report.stored_config import metrics_in
from pipeline._report.style import COLUMN_IN, render
from pipeline._report.tables import (
    OVER_USERS,
    cells,
    has_errors,
    keys_of,
    status_counts,
    warnings_of,
)
from pipeline._runs.files import write_files
from pipeline._store.dataset import NoSuchGroupError, open_results
from pipeline._store.folder import Folder
from sere._internal import checks

_MOST_ROWS, _MOST_OPEN_ROWS = 1000, 30
_NOTES = {
    MEAN: "A realization is one random network. Intervals are over realizations.",
    PERCENTILES: f"Over all users of all realizations. {ROUGH} marks an estimate that may be "
    "over 3% off; the method auto measures it. The interval comes from resampling whole "
    "realizations.",
    DIFFERENCE: "Each difference is taken on the same networks. Where its interval leaves out 0, "
    "the order of the two is unlikely to be chance.",
    "sum_rate": "The mean over realizations.",
    "least_rate": f"The mean over realizations. {ROUGH} marks an estimate that may be over 3% off. "
    "An estimate's least rate is its least certain figure; check it with the method auto.",
    ERROR: "The error is (mean estimate − mean Monte Carlo) / mean Monte Carlo, over the "
    "realizations that both have done. Where Monte Carlo has a bias, that has been taken off.",
    SPEEDUP: "Times leave out compilation and clustering. A textbook Monte Carlo is several "
    "times slower than this one.",
}

_OF_ERRORS = " The error is Auto's own: how far a figure may lie from that of these very networks."

_Plot = Callable[[xr.Dataset], Figure]
_Wanted = tuple[str, _Plot, xr.Dataset, str]
"""A figure's name, how to draw it and from what, and its caption."""
# Each needs several values along its axis.
_CURVES: list[tuple[str, _Plot, str]] = [
    ("K", plots.rate_vs_users, "Mean rate against the number of users"),
    ("K", plots.error_vs_users, "Relative error against the number of users"),
    ("K", plots.time_vs_users, "Compute time against the number of users"),
    ("snr_db", plots.rate_vs_snr, "Mean rate against SNR"),
    ("snr_db", plots.error_vs_snr, "Relative error against SNR"),
]


def _along_axes(ds: xr.Dataset, quantity: str) -> Iterator[_Wanted]:
    several = [dim for dim in keys_of(ds) if ds.sizes[dim] > 1 and dim != "method"]
    several.sort(key=lambda dim: (dim not in compared_axes(ds), ds.sizes[dim]))
    with_curves = {"K", "snr_db"} & set(several) if quantity == "rate" else set()
    words, prefix = quantity.replace("_", " "), "" if quantity == "rate" else f"{quantity}."
    for axis in (dim for dim in several if dim not in with_curves):
        if axis in compared_axes(ds) or not with_curves:
            others: dict[str, Any] = dict(
                zip(("color", "panel"), (dim for dim in several if dim != axis), strict=False)
            )
            plot = partial(plots.quantity_vs_axis, axis=axis, quantity=quantity, **others)
            yield f"{quantity}_vs_{axis}", plot, ds, f"Mean {words} against {axis}"
    for axis in compared_axes(ds):
        plot = partial(plots.paired_differences, axis=axis, quantity=quantity)
        caption = f"Paired differences of the {words} along {axis}"
        yield f"{prefix}{DIFFERENCE}_{axis}", plot, ds, caption


def _wanted(ds: xr.Dataset, users: xr.Dataset | None) -> Iterator[_Wanted]:
    whole, ds = ds, cells(ds)
    for quantity in ("rate", *metrics_in(ds)):
        yield from _along_axes(ds, quantity)
    if users is not None:
        yield from _per_user(users, compared_axes(ds), metrics_in(ds))
    for precoder in ds.precoder.values:
        suffix = f"_{precoder}" if ds.sizes["precoder"] > 1 else ""
        only = {"precoder": [precoder]}
        for axis, curve, caption in _CURVES:
            if ds.sizes[axis] > 1:
                yield curve.__name__ + suffix, curve, ds.sel(only), caption
        if users is not None and SCHEME not in compared_axes(ds):
            yield f"rate_cdf{suffix}", plots.rate_cdf, users.sel(only), "Per-user rates"
    yield "network_map", plots.network_map, whole, "The first network"
    if "clustering" in compared_axes(ds):
        yield "clustering_maps", plots.clustering_maps, whole, "The first network, by clustering"


def _repeats(name: str, names: Collection[str]) -> bool:
    """Whether another figure on the page shows nearly the same. Its files are still written."""
    if re.fullmatch(r"rate_cdf(_(?!by_).*)?", name):
        return any(other.startswith("rate_cdf_by_") for other in names)
    return name.removeprefix("sum_") in names and name.startswith("sum_")


def _per_user(users: xr.Dataset, axes: list[str], metrics: list[str]) -> Iterator[_Wanted]:
    if {"clustering", "search_max_users"} & set(axes):
        curve = plots.rate_vs_largest_subnetwork
        yield curve.__name__, curve, users, "Mean rate against the largest subnetwork"
    for name, axis in itertools.product(("rate", *metrics_in(users)), axes):
        panel = next((dim for dim in axes if dim != axis), None)
        plot = partial(plots.rate_cdf_by, axis=axis, panel=panel, quantity=name)
        yield f"{name}_cdf_by_{axis}", plot, users, f"Per-user {name.replace('_', ' ')} by {axis}"
    for axis in [SCHEME] if SCHEME in axes else axes[:1]:
        for name in (name for name in OVER_USERS if name not in metrics):
            plot = partial(plots.quantity_vs_axis, axis=axis, quantity=name)
            yield f"{name}_vs_{axis}", plot, users, f"A network's {name.replace('_', ' ')}"


def _topic(table: Table) -> str:
    return table.name if table.name in OVER_USERS and not table.is_of_a_metric else table.kind


def _on_the_page(table: Table) -> dict[str, Any]:
    note = _NOTES[_topic(table)] + _OF_ERRORS * (table.kind != ERROR and has_errors(table.rows))
    text = side_by_side(table, _MOST_ROWS)
    about = {"name": table.name, "title": table.title, "note": note, "shared": shared(table)}
    return about | {"text": text, "is_long": len(text.rows) > _MOST_OPEN_ROWS}


def _save_figure(folder: Folder, name: str, figure: Figure) -> dict[str, Any]:
    png = render(figure, "png")
    write_files(folder, {f"figures/{name}.png": png, f"figures/{name}.pdf": render(figure, "pdf")})
    return {
        "name": name,
        "png": base64.b64encode(png).decode(),
        "is_wide": figure.get_figwidth() > COLUMN_IN,
    }


def main(options: Namespace) -> int:
    if options.digits is not None:
        with as_input_error():
            checks.whole("--digits", options.digits, 0, MAX_DIGITS)
    ds, folder, users = open_results(options.folder), Folder(options.folder), None
    config = json.loads(ds.attrs["config"])
    if folder.is_bare_store():
        folder = Folder(f"{folder}.report")
    if config["store"]["per_user"]:
        with suppress(NoSuchGroupError):  # a copy may have left it out
            users = open_results(options.folder, "users")
    tables = save_tables(folder, ds)
    of_users = {} if users is None else tables_of_users(users, metrics_in(ds))
    tables |= {name: table for name, table in of_users.items() if name not in tables}
    in_order = sorted(tables.values(), key=lambda table: list(_NOTES).index(_topic(table)))

    source = resources.files("pipeline._report").joinpath("report.html").read_text("utf-8")
    with folder.explained("The store is safe."):
        files = files_of(tables[name] for name in of_users)
        with suppress(InputError):  # it would be empty, or far too long for a paper
            files["tables/summary.tex"] = latex_table(ds, users=users, digits=options.digits)
        write_files(folder, files)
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
            tables=[_on_the_page(table) for table in in_order if len(table.rows)],
            config=yaml_files.dump(config),
            versions=json.loads(ds.attrs["versions"]),
        )
        (name,) = write_files(folder, {"report.html": page})
    print(f"Wrote {folder}/{name}, with tables/ and {len(figures)} figures in figures/")
    return 0
