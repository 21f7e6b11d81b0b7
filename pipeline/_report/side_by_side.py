"""A table for the report's page: one row for each setting, and one column for each method."""

from typing import NamedTuple

from pipeline._axes import METHOD
from pipeline._report.catalogue import DIFFERENCE, ERROR, PERCENTILES, SPEEDUP, Table
from pipeline._report.formats import COUNTS, readable, varied
from pipeline._report.names import in_words

_HEADLINES = {DIFFERENCE: "difference", ERROR: "error %", SPEEDUP: "speed-up", PERCENTILES: "p5"}
_FORMS = {"95% interval": "95%: {}", "its 95% interval": "95%: {}", "%": "{}%", "ms": "{} ms"}
_FORMS |= {"MC ms": "MC {} ms", "mean abs %": "mean abs {}%"}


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
