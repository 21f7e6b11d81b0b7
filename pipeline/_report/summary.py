"""The opening of a report: what was run, and what was found."""

from collections.abc import Iterator
from typing import Any

import xarray as xr

from pipeline._axes import METHOD, REALIZATION, RICIAN_KEYS, shown
from pipeline._config.schema import DEFAULTS, MODEL_KEYS, MONTE_CARLO
from pipeline._config.validation import validate
from pipeline._report.catalogue import ERROR, MEAN, PERCENTILES, SPEEDUP, Table
from pipeline._report.names import ROUGH, decimals_for, in_words, is_placeholder
from pipeline._report.ranking import leading_rows
from pipeline._report.stored_config import has_central_users, law_of, what_is_rated
from pipeline._report.tables import keys_of

_MOST_LISTED = 12
_HEADINGS = {
    METHOD: "Methods",
    "precoder": "Precoders",
    "scheme": "Schemes",
    "snr_db": "SNR (dB)",
    "M": "Subnetworks M",
    "beta": "Antennas per user β",
    "K": "Users K",
}


def what_was_run(ds: xr.Dataset, content: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """Headings and their text: the store's axes, and the latest request's other keys."""
    config = validate(content)
    for dim in keys_of(ds):
        labels = ds[dim].values.tolist()
        names = [in_words(dim, label, alone=True) for label in labels]
        if len(names) > _MOST_LISTED:
            names = [f"{len(names):,} values, from {names[0]} to {names[-1]}"]
        if len(labels) > 1 or not is_placeholder(dim, labels[0]):
            yield _HEADINGS.get(dim, dim), " · ".join(names)
    samples = f", each with {config.sweep.fading_samples:,} fading samples in Monte Carlo"
    yield "Realizations", f"{ds.sizes[REALIZATION]:,}" + samples * (MONTE_CARLO in ds[METHOD])
    if config.meets_a_tolerance:
        each = f", and each user's to {100 * config.user_rtol:g}% of it" if config.user_rtol else ""
        yield "Tolerance of Auto", f"the mean rate to {100 * config.rtol:g}%{each}"
    physics = {key: value for key, value in config.physics().items() if key not in config.swept}
    changed = {key: value for key, value in physics.items() if value != DEFAULTS.get(key, None)}
    model = [key for key in changed if key.partition(".")[0] in (*MODEL_KEYS, "own")]
    nodes = [key for key in changed if key.startswith("network.") and key != "network.kind"]

    def listed(keys: list[str]) -> list[str]:
        return [f"{key.removeprefix('network.')} = {shown(physics[key])}" for key in keys]

    network = listed([key for key in nodes if physics[key] or key in RICIAN_KEYS])
    yield "Network", " · ".join(filter(None, [*network, law_of(ds)]))
    if setting := what_is_rated(ds):
        yield "Rates", setting
    yield "Model", " · ".join(listed(model)) or "the defaults"
    if "users" not in config.swept:
        yield "Users rated", "those of the central subnetwork" if has_central_users(ds) else "all"


def _span(of: Table, column: str, ds: xr.Dataset) -> str:
    """The range of a column, with each setting by the most accurate method that has a value."""
    table, keys = of.rows.dropna(subset=column), keys_of(ds)
    if table.empty:
        return ""
    digits = decimals_for(table[column], 3) if of.is_of_a_metric else 2
    rows = leading_rows(table, keys, ds.attrs).sort_values(column)
    varied = [key for key in keys if len(set(map(shown, rows[key]))) > 1]

    def value(row: Any) -> str:
        where = ", ".join(in_words(key, row[key]) for key in varied)
        number = f"{ROUGH if row.get('rough') else ''}{row[column]:.{digits}f}"
        number += f" ± {row['error']:.2f}" if row.get("error", 0) > 0 else ""
        return f"{number} ({where})" if where else number

    ends = value(rows.iloc[0]), value(rows.iloc[-1])
    said = f"is {ends[0]}" if len(rows) == 1 else "runs from {} to {}".format(*ends)
    method = "" if METHOD in varied else f", by {in_words(METHOD, rows[METHOD].iloc[0])}"
    return f"{said}{f' {of.units}' * (of.units != '1')}{method}."


def findings(ds: xr.Dataset, tables: dict[str, Table]) -> Iterator[str]:
    """A few sentences, each of which a table below bears out."""
    mean = "The central users' mean rate" if has_central_users(ds) else "The mean rate"
    spans = {"rate": ("rate", mean), PERCENTILES: ("p5", "The users' 5th percentile")}
    for table in (one for one in tables.values() if one.is_of_a_metric and one.kind == MEAN):
        spans[table.name] = table.column, f"The mean {table.quantity.replace('_', ' ')}"
    speeds = tables[SPEEDUP].rows
    for name, (column, subject) in spans.items():
        if name in tables and (span := _span(tables[name], column, ds)):
            yield f"{subject} {span}"
    for method, rows in tables[ERROR].rows.query("realizations > 0").groupby(METHOD):
        low, high = 100 * rows.signed_error.min(), 100 * rows.signed_error.max()
        apart = f"{low:+z.1f}%" + (f" to {high:+z.1f}%" if len(rows) > 1 else "")
        speed = speeds.speedup[speeds[METHOD] == method].median()
        if rows.signed_error.isna().any():
            apart += ", where it has not broken down"
        yield (
            f"The mean rate of “{in_words(METHOD, method)}” differs from Monte Carlo's by {apart}. "
            f"It is typically {speed:,.{0 if speed >= 10 else 1}f} times as fast."
        )
