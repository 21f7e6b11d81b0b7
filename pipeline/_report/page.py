"""The report's words: what was run, what was found, and tables with a column for each method."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import xarray as xr

from pipeline._axes import METHOD, REALIZATION, RICIAN_KEYS, shown
from pipeline._config.schema import DEFAULTS, MODEL_KEYS, MONTE_CARLO
from pipeline._config.validation import validate
from pipeline._report.catalogue import (
    DIFFERENCE,
    ERROR,
    MEAN,
    PERCENTILES,
    SPEEDUP,
    Table,
    leading_rows,
)
from pipeline._report.formats import COUNTS, readable, varied
from pipeline._report.names import ROUGH, decimals_for, in_words, is_placeholder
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
_HEADLINES = {DIFFERENCE: "difference", ERROR: "error %", SPEEDUP: "speed-up", PERCENTILES: "p5"}
_FORMS = {"95% interval": "95%: {}", "its 95% interval": "95%: {}", "%": "{}%", "ms": "{} ms"}
_FORMS |= {"MC ms": "MC {} ms", "mean abs %": "mean abs {}%"}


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


class Entry(NamedTuple):
    headline: str
    details: tuple[str, ...] = ()


class SideBySide(NamedTuple):
    keys: list[str]
    columns: list[str]
    headline: str
    """What the first number of an entry is; empty where each number has its own column."""
    rows: list[tuple[list[str], list[Entry]]]
    left_out: int


def side_by_side(table: Table, most_rows: int) -> SideBySide:
    keys = [key for key in varied(table) if key != METHOD]
    if METHOD not in varied(table):
        text = readable(table, most_rows)
        columns = [str(one) for one in text.columns if one not in keys]
        rows = [(list(row[keys]), list(map(Entry, row[columns]))) for _, row in text.iterrows()]
        return SideBySide(keys, columns, "", rows, len(table.rows) - len(text))
    settings = table.rows.groupby(keys or (lambda _: 0), sort=False, dropna=False).ngroup()
    left_out = max(settings.max() + 1 - most_rows, 0)
    text = readable(table._replace(rows=table.rows[settings < most_rows]))
    methods = [in_words(METHOD, one) for one in table.rows[METHOD].unique()]
    keys = [key for key in keys if key in text]
    values = [str(one) for one in text.columns if one not in (*keys, METHOD)]
    headline = _HEADLINES.get(table.kind, values[0])
    values.sort(key=lambda name: "95%" not in name)  # the interval is the headline's
    found: dict[tuple[str, ...], dict[str, Entry]] = {}
    for row in text.to_dict("records"):
        details = tuple(
            _FORMS.get(name, f"{name} {{}}").format(row[name])
            for name in values
            if name != headline and row[name] != "n/a" and (name not in COUNTS or row[name] != "0")
        )
        entries = found.setdefault(tuple(row[key] for key in keys), {})
        entries[row[METHOD]] = Entry(row[headline], details)
    rows = [
        (list(labels), [entries.get(one, Entry("n/a")) for one in methods])
        for labels, entries in found.items()
    ]
    return SideBySide(keys, methods, headline, rows, left_out)
