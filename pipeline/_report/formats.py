"""Tables as CSV (full precision), and for people as text, Markdown and LaTeX."""

import itertools
import math
import re
from collections.abc import Callable
from typing import Any

import pandas as pd
import xarray as xr

from pipeline._axes import FIXED_DIMS, SCHEME, shown
from pipeline._report.names import ROUGH, in_words, is_placeholder
from pipeline._report.tables import (
    cells,
    difference_table,
    error_table,
    has_errors,
    keys_of,
    rate_table,
    speedup_table,
)
from pipeline._store.format.folder import Folder

_TITLES = {
    "rate": "Mean rate in bit/s/Hz",
    "error": "Error against Monte Carlo",
    "speedup": "Speed-up over the tuned Monte Carlo, on one thread",
    "sum_rate": "A network's sum rate in bit/s/Hz",
    "least_rate": "The rate of a network's weakest user in bit/s/Hz",
    "percentiles": "Percentiles of the per-user rate in bit/s/Hz",
}
DIFFERENCE = "difference_"
_FIRST_VALUES = ("rate", "estimate", "seconds", "p5", "mean")
LEFT_ALIGNED = ("method", "precoder", SCHEME, "baseline")
_MOST_PRINTED_ROWS = 120
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", ROUGH: r"$\approx$"}
_LATEX |= {character: f"\\{character}" for character in "&%$#_{}"} | {"[": "{[}", "]": "{]}"}


def _shown(values: Any, form: str, scale: float = 1.0) -> list[str]:
    return [format(value * scale, form) if math.isfinite(value) else "n/a" for value in values]


def _interval(table: pd.DataFrame, form: str, scale: float = 1.0) -> list[str]:
    ends = zip(_shown(table.ci_low, form, scale), _shown(table.ci_high, form, scale), strict=True)
    return ["n/a" if low == "n/a" else f"{low} to {high}" for low, high in ends]


def _marked(table: pd.DataFrame, column: str) -> list[str]:
    rough = table.get("rough", [0] * len(table))
    return [
        (ROUGH if n else "") + one
        for one, n in zip(_shown(table[column], ".3f"), rough, strict=True)
    ]


def title(name: str) -> str:
    axis = name.removeprefix(DIFFERENCE)
    return _TITLES.get(name, f"Paired differences of the mean rate along {axis}, in bit/s/Hz")


def _keys(table: pd.DataFrame) -> list[str]:
    return list(itertools.takewhile(lambda column: column not in _FIRST_VALUES, table.columns))


def _axis_of(name: str, column: str) -> str:
    return name.removeprefix(DIFFERENCE) if column == "baseline" else column


def _varied(name: str, table: pd.DataFrame) -> list[str]:
    """The columns that tell rows apart, and always the value that is compared."""
    keys = _keys(table)
    return [key for key in keys if len(set(map(shown, table[key]))) > 1 or name == DIFFERENCE + key]


def shared(name: str, table: pd.DataFrame) -> str:
    """What holds for all rows, and so has no column in `readable`."""
    words, varied = [], _varied(name, table)
    for key in (key for key in _keys(table) if len(table) and key not in varied):
        dim, label = _axis_of(name, key), table[key].iloc[0]
        if key == "baseline" or not is_placeholder(dim, label):
            words.append(("against " if key == "baseline" else "") + in_words(dim, label))
    if table.realizations.nunique() == 1:
        count = table.realizations.iloc[0]
        words.append(f"{count:,} realization" + ("s" if count != 1 else ""))
    return ", ".join(words)


def _caption(name: str, table: pd.DataFrame) -> str:
    return f"{title(name)}: {shared(name, table)}".rstrip(": ")


def readable(name: str, table: pd.DataFrame, most_rows: int | None = None) -> pd.DataFrame:
    """Rounded text under short headings."""
    varied, counts_differ = _varied(name, table), table.realizations.nunique() > 1
    table = table.iloc[:most_rows]
    text = {key: [in_words(_axis_of(name, key), one, True) for one in table[key]] for key in varied}
    if name.startswith(DIFFERENCE):
        text["rate"] = _shown(table["mean"], ".3f")
        text["baseline's"] = _shown(table.baseline_mean, ".3f")
        text["difference"] = _shown(table.difference, "+.3f")
        text["95% interval"] = _interval(table, "+.3f")
        text["%"] = _shown(table.relative, "+.1f", 100)
    elif name == "error":
        text["estimate"] = _shown(table.estimate, ".3f")
        text["MC"] = _shown(table.monte_carlo, ".3f")
        if (table.monte_carlo_bias[table.realizations > 0] != 0).any():
            text["its bias"] = _shown(table.monte_carlo_bias, "+.3f")
        text["error %"] = _shown(table.signed_error, "+.2f", 100)
        text["95% interval"] = _interval(table, "+.2f", 100)
        text["mean abs %"] = _shown(table.mean_abs_error, ".2f", 100)
    elif name == "speedup":
        text["ms"] = _shown(table.seconds, ",.2f", 1e3)
        text["MC ms"] = _shown(table.monte_carlo_seconds, ",.1f", 1e3)
        text["speed-up"] = _shown(table.speedup, ",.1f")
    elif name != "percentiles":
        text["rate"], text["95% interval"] = _marked(table, "rate"), _interval(table, ".3f")
    else:
        text["p5"], text["its 95% interval"] = _marked(table, "p5"), _interval(table, ".3f")
        text |= {column: _shown(table[column], ".3f") for column in ("p50", "p95")}
    if name != "error" and has_errors(table):
        text["p5's error" if name == "percentiles" else "error"] = _shown(table["error"], ".3f")
    if counts_differ:
        text["used"] = list(map(str, table.realizations))
    for column in ("infeasible", "failed", "pending", "left_out", "non_finite", "warned"):
        if column in table and table[column].any():
            text[column] = list(map(str, table[column]))
    return pd.DataFrame(text, dtype=object)


def _rows(text: pd.DataFrame, escape: Callable[[str], str]) -> list[list[str]]:
    return [list(map(escape, row)) for row in (text.columns, *text.itertuples(index=False))]


def _in_markdown(text: str) -> str:
    return re.sub(r"([\\`*<>|&\[\]])", r"\\\1", text)


def markdown(text: pd.DataFrame) -> str:
    head, *body = _rows(text, _in_markdown)
    rule = [":--" if column in LEFT_ALIGNED else "--:" for column in text.columns]
    return "".join(f"| {' | '.join(row)} |\n" for row in (head, rule, *body))


def latex(text: pd.DataFrame) -> str:
    """A `tabular` that needs no package."""
    head, *body = (
        " & ".join(row) + r" \\"
        for row in _rows(text, lambda cell: cell.translate(str.maketrans(_LATEX)))
    )
    align = "".join("l" if column in LEFT_ALIGNED else "r" for column in text.columns)
    lines = [rf"\begin{{tabular}}{{{align}}}", r"\hline", head, r"\hline", *body, r"\hline"]
    return "\n".join([*lines, r"\end{tabular}", ""])


def plain(name: str, table: pd.DataFrame) -> str:
    """For a terminal: what all rows share moves into the title."""
    text = readable(name, table, _MOST_PRINTED_ROWS)
    more = f"\n... and {len(table) - len(text):,} more rows" if len(table) > len(text) else ""
    return f"{_caption(name, table)}\n{text.to_string(index=False)}{more}\n"


def csv(table: pd.DataFrame, header: bool = True) -> str:
    """A spreadsheet would run text that starts like a formula, so that gets an apostrophe."""

    def inert(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@")) else cell

    texts = {name: table[name].map(inert) for name in table if table[name].dtype.kind not in "biuf"}
    return str(table.assign(**texts).to_csv(index=False, header=header))


def mark_for_excel(text: str) -> str:
    """Without a byte-order mark Excel garbles UTF-8. Plain text needs none, and other readers may
    take it for a part of the first heading."""
    return "" if text.isascii() else "\ufeff"


def compared_axes(ds: xr.Dataset) -> list[str]:
    """Those whose values are alternatives on the same drops."""
    return [
        d for d in keys_of(ds.rate) if ds.sizes[d] > 1 and (d == "precoder" or d not in FIXED_DIMS)
    ]


def save_table(folder: Folder, name: str, table: pd.DataFrame) -> None:
    text, caption = readable(name, table), _caption(name, table)
    with folder.explained("The store is safe; `sere report` writes the tables again."):
        folder.write(f"tables/{name}.csv", mark_for_excel(rows := csv(table)) + rows)
        folder.write(f"tables/{name}.md", f"# {_in_markdown(caption)}\n\n{markdown(text)}")
        folder.write(f"tables/{name}.tex", f"% {caption}\n{latex(text)}")


def save_tables(folder: Folder, ds: xr.Dataset) -> dict[str, pd.DataFrame]:
    ds = cells(ds)
    tables = {"error": error_table(ds), "speedup": speedup_table(ds), "rate": rate_table(ds)}
    tables |= {DIFFERENCE + dim: difference_table(ds, dim) for dim in compared_axes(ds)}
    for name, table in tables.items():
        save_table(folder, name, table)
    return tables
