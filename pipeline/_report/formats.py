"""Tables as CSV (full precision), and for people as text, Markdown and LaTeX."""

import math
import re
from collections.abc import Callable
from typing import Any

import pandas as pd
import xarray as xr

from pipeline._report.tables import KEYS, error_table, rate_table, speedup_table
from pipeline._store.folder import Folder

TITLES = {
    "rate": "Mean rate in bit/s/Hz",
    "error": "Error against Monte Carlo",
    "speedup": "Speed-up over the tuned Monte Carlo, on one thread",
    "percentiles": "Percentiles of the per-user rate in bit/s/Hz",
}
_MOST_PRINTED_ROWS = 120
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
_LATEX |= {character: f"\\{character}" for character in "&%$#_{}"} | {"[": "{[}", "]": "{]}"}


def _shown(values: Any, form: str, scale: float = 1.0) -> list[str]:
    return [format(value * scale, form) if math.isfinite(value) else "n/a" for value in values]


def _interval(table: pd.DataFrame, form: str, scale: float = 1.0) -> list[str]:
    ends = zip(_shown(table.ci_low, form, scale), _shown(table.ci_high, form, scale), strict=True)
    return ["n/a" if low == "n/a" else f"{low} to {high}" for low, high in ends]


def readable(name: str, table: pd.DataFrame) -> pd.DataFrame:
    """Rounded text under short headings."""
    text = {key: [v if isinstance(v, str) else f"{v:.10g}" for v in table[key]] for key in KEYS}
    if name == "error":
        text["estimate"] = _shown(table.estimate, ".3f")
        text["MC"] = _shown(table.monte_carlo, ".3f")
        text["error %"] = _shown(table.signed_error, "+.2f", 100)
        text["95% interval"] = _interval(table, "+.2f", 100)
        text["mean abs %"] = _shown(table.mean_abs_error, ".2f", 100)
    elif name == "speedup":
        text["ms"] = _shown(table.seconds, ",.2f", 1e3)
        text["MC ms"] = _shown(table.monte_carlo_seconds, ",.1f", 1e3)
        text["speed-up"] = _shown(table.speedup, ",.1f")
    elif name == "rate":
        text["rate"], text["95% interval"] = _shown(table.rate, ".3f"), _interval(table, ".3f")
    else:
        text |= {column: _shown(table[column], ".3f") for column in table.columns[len(KEYS) :]}
    for column in ("realizations", "infeasible", "failed", "pending", "non_finite"):
        if column in table and (column in ("realizations", "infeasible") or table[column].any()):
            text["used" if column == "realizations" else column] = list(map(str, table[column]))
    return pd.DataFrame(text, dtype=object)


def _rows(text: pd.DataFrame, escape: Callable[[str], str]) -> list[list[str]]:
    return [list(map(escape, row)) for row in (text.columns, *text.itertuples(index=False))]


def markdown(text: pd.DataFrame) -> str:
    head, *body = _rows(text, lambda cell: re.sub(r"([\\`*<>|&\[\]])", r"\\\1", cell))
    rule = [":--" if column in ("method", "precoder") else "--:" for column in text.columns]
    return "".join(f"| {' | '.join(row)} |\n" for row in (head, rule, *body))


def latex(text: pd.DataFrame) -> str:
    """A `tabular` that needs no package."""
    head, *body = (
        " & ".join(row) + r" \\"
        for row in _rows(text, lambda cell: cell.translate(str.maketrans(_LATEX)))
    )
    align = "".join("l" if column in ("method", "precoder") else "r" for column in text.columns)
    lines = [rf"\begin{{tabular}}{{{align}}}", r"\hline", head, r"\hline", *body, r"\hline"]
    return "\n".join([*lines, r"\end{tabular}", ""])


def plain(name: str, table: pd.DataFrame) -> str:
    """For a terminal: what all rows share moves into the title."""
    text = readable(name, table.head(_MOST_PRINTED_ROWS))
    shared = [key for key in ("precoder", "snr_db") if table[key].nunique() == 1]
    title = TITLES[name] + "".join(f", {key}={text[key][0]}" for key in shared)
    more = f"\n... and {len(table) - len(text):,} more rows" if len(table) > len(text) else ""
    return f"{title}\n{text.drop(columns=shared).to_string(index=False)}{more}\n"


def save_table(folder: Folder, name: str, table: pd.DataFrame) -> None:
    text = readable(name, table)
    with folder.explained("The store is safe; `sere report` writes the tables again."):
        folder.write(f"tables/{name}.csv", table.to_csv(index=False))
        folder.write(f"tables/{name}.md", markdown(text))
        folder.write(f"tables/{name}.tex", latex(text))


def save_tables(folder: Folder, ds: xr.Dataset) -> dict[str, pd.DataFrame]:
    tables = {"error": error_table(ds), "speedup": speedup_table(ds), "rate": rate_table(ds)}
    for name, table in tables.items():
        save_table(folder, name, table)
    return tables
