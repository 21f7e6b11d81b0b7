"""`sere report`."""

import base64
import json
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import suppress
from importlib import resources
from typing import Any

import jinja2
import xarray as xr
from matplotlib.figure import Figure

from pipeline import plots
from pipeline._config import yaml_files
from pipeline._report.curves import NothingToDrawError
from pipeline._report.formats import TITLES, readable, save_table, save_tables
from pipeline._report.style import render
from pipeline._report.tables import user_quantiles
from pipeline._store.folder import Folder
from pipeline._store.layout import Status
from pipeline._store.reader import Results

_MOST_ROWS = 1000
_PERCENTILES = {0.05: "p5", 0.5: "p50", 0.95: "p95"}
_NOTES = {
    "error": "Error is (mean estimate − mean Monte Carlo) / mean Monte Carlo, over the "
    "realizations where both are done.",
    "speedup": "Times leave out compilation and clustering. A textbook Monte Carlo is several "
    "times slower than this one.",
    "rate": "Intervals are over network realizations.",
    "percentiles": "Users are pooled over realizations.",
}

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
    yield "network_map", plots.network_map, ds, "The network"
    for precoder in ds.precoder.values:
        suffix, only = f"_{precoder}" * (ds.sizes["precoder"] > 1), {"precoder": [precoder]}
        for axis, plot, caption in _CURVES:
            if ds.sizes[axis] > 1:
                yield plot.__name__ + suffix, plot, ds.sel(only), caption
        if users is not None:
            yield f"rate_cdf{suffix}", plots.rate_cdf, users.sel(only), "Per-user rates"


def _save_figure(folder: Folder, name: str, figure: Figure) -> dict[str, Any]:
    png = render(figure, "png")
    folder.write(f"figures/{name}.png", png)
    folder.write(f"figures/{name}.pdf", render(figure, "pdf"))
    return {
        "name": name,
        "png": base64.b64encode(png).decode(),
        "width": round(135 * figure.get_figwidth()),
    }


def main(options: Namespace) -> int:
    folder = Folder(options.folder)
    results = Results(folder)
    ds = results.dataset()
    users = results.dataset("users") if "users" in results.layout.groups() else None
    tables = save_tables(folder, ds)
    if users is not None:
        tables["percentiles"] = user_quantiles(users, list(_PERCENTILES)).rename(
            columns=_PERCENTILES
        )
        save_table(folder, "percentiles", tables["percentiles"])

    source = resources.files("pipeline._report").joinpath("report.html").read_text("utf-8")
    with folder.explained("The store is safe."):
        figures = []
        for name, plot, data, caption in _wanted(ds, users):
            with suppress(NothingToDrawError):
                figures.append(_save_figure(folder, name, plot(data)) | {"caption": caption})
        page = jinja2.Template(source, autoescape=True).render(
            name=folder.root.rstrip("/").rpartition("/")[2],
            counts={state.name.lower(): int((ds.status == state).sum()) for state in Status},
            users=results.config["users"],
            figures=figures,
            tables=[
                {
                    "name": name,
                    "title": TITLES[name],
                    "note": _NOTES[name],
                    "text": readable(name, table.head(_MOST_ROWS)),
                    "left_out": max(len(table) - _MOST_ROWS, 0),
                }
                for name, table in tables.items()
                if len(table)
            ],
            config=yaml_files.dump(results.config),
            versions=json.loads(results.attrs["versions"]),
        )
        folder.write("report.html", page)
    print(f"Wrote {folder}/report.html, with tables/ and {len(figures)} figures in figures/")
    return 0
