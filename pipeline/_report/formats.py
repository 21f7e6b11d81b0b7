"""Tables as CSV (full precision), and for people as text, Markdown and LaTeX."""

import itertools
import math
import re
import unicodedata
from collections.abc import Callable, Iterable
from typing import Any

import pandas as pd
import xarray as xr

from pipeline._axes import SCHEME, shown
from pipeline._report.catalogue import DIFFERENCE, ERROR, MEAN, SPEEDUP, Table, tables_of_cells
from pipeline._report.names import ROUGH, as_a_setting, decimals_for, in_words
from pipeline._report.tables import has_errors
from pipeline._runs.files import write_files
from pipeline._store.folder import Folder

_SMALL_GREEK = "αβγδεζηθικλμνξπρστυφχψω"
_GREEK = {
    letter: unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
    for letter in _SMALL_GREEK
}
_GREEK |= {letter: _GREEK[letter.lower()].title() for letter in "ΓΔΘΛΞΠΣΦΨΩ"}
_ESCAPES = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_ESCAPES |= {
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
}
_ESCAPES |= {character: f"\\{character}" for character in "&%$#_{}"} | {"*": "{*}"}
_ESCAPES |= {ROUGH: r"$\approx$", "±": r"$\pm$", "−": "$-$", "≤": r"$\le$", "≥": r"$\ge$"}
_ESCAPES |= {letter: f"$\\{name}$" for letter, name in _GREEK.items()}
_TRANSLATION = str.maketrans(_ESCAPES)
_FIRST_VALUES = ("estimate", "seconds", "p5", "mean")
LEFT_ALIGNED = ("method", "precoder", SCHEME, "baseline")
COUNTS = ("infeasible", "failed", "pending", "left_out", "non_finite", "warned")
_MOST_PRINTED_ROWS = 120


def escaped(text: str) -> str:
    return text.translate(_TRANSLATION)


def tabular(align: str, head: Iterable[Iterable[str]], body: Iterable[Iterable[str]]) -> str:
    """The cells are LaTeX already."""
    first, rest = ([" & ".join(row) + r" \\" for row in rows] for rows in (head, body))
    lines = [rf"\begin{{tabular}}{{{align}}}", r"\hline", *first, r"\hline", *rest, r"\hline"]
    return "\n".join([*lines, r"\end{tabular}", ""])


def _shown(values: Any, form: str, scale: float = 1.0) -> list[str]:
    return [format(value * scale, form) if math.isfinite(value) else "n/a" for value in values]


def _interval(table: pd.DataFrame, form: str, scale: float = 1.0) -> list[str]:
    ends = zip(_shown(table.ci_low, form, scale), _shown(table.ci_high, form, scale), strict=True)
    return ["n/a" if low == "n/a" else f"{low} to {high}" for low, high in ends]


def _marked(rows: pd.DataFrame, column: str, form: str) -> list[str]:
    rough = rows.get("rough", [0] * len(rows))
    return [
        (ROUGH if n else "") + one for one, n in zip(_shown(rows[column], form), rough, strict=True)
    ]


def _keys(table: Table) -> list[str]:
    first = (*_FIRST_VALUES, table.column)
    return list(itertools.takewhile(lambda column: column not in first, table.rows.columns))


def _axis_of(table: Table, column: str) -> str:
    return table.axis if column == "baseline" else column


def varied(table: Table) -> list[str]:
    """The columns that tell rows apart, and always the value that is compared."""
    keys, rows = _keys(table), table.rows
    return [key for key in keys if len(set(map(shown, rows[key]))) > 1 or key == table.axis]


def shared(table: Table) -> str:
    """What holds for all rows, and so has no column in `readable`."""
    words, rows, columns = [table.setting], table.rows, varied(table)
    for key in (key for key in _keys(table) if len(rows) and key not in columns):
        dim, label = _axis_of(table, key), rows[key].iloc[0]
        if key == "baseline":
            words.append(f"against {in_words(dim, label)}")
        else:
            words.append(as_a_setting(dim, label, table.has_no_snr))
    words.append(table.law)
    if rows.realizations.nunique() == 1:
        count = rows.realizations.iloc[0]
        words.append(f"{count:,} realization" + ("s" if count != 1 else ""))
    return ", ".join(filter(None, words))


def _caption(table: Table) -> str:
    return f"{table.title}: {shared(table)}".rstrip(": ")


def number_form(table: Table) -> str:
    """A metric may be of any size."""
    if not table.is_of_a_metric:
        return ".3f"
    values = next(table.rows[one] for one in (table.column, "mean", "p95") if one in table.rows)
    return f".{decimals_for(values, 4)}f"


def _values(table: Table, rows: pd.DataFrame) -> dict[str, list[str]]:
    form, name = number_form(table), table.column.replace("_", " ")
    if table.kind == DIFFERENCE:
        return {
            name: _shown(rows["mean"], form),
            "baseline's": _shown(rows.baseline_mean, form),
            "difference": _shown(rows.difference, f"+{form}"),
            "95% interval": _interval(rows, f"+{form}"),
            "%": _shown(rows.relative, "+.1f", 100),
        }
    if table.kind == ERROR:
        is_biased = (rows.monte_carlo_bias[rows.realizations > 0] != 0).any()
        return {
            "estimate": _shown(rows.estimate, form),
            "MC": _shown(rows.monte_carlo, form),
            **({"its bias": _shown(rows.monte_carlo_bias, f"+{form}")} if is_biased else {}),
            "error %": _shown(rows.signed_error, "+.2f", 100),
            "95% interval": _interval(rows, "+.2f", 100),
            "mean abs %": _shown(rows.mean_abs_error, ".2f", 100),
        }
    if table.kind == SPEEDUP:
        return {
            "ms": _shown(rows.seconds, ",.2f", 1e3),
            "MC ms": _shown(rows.monte_carlo_seconds, ",.1f", 1e3),
            "speed-up": _shown(rows.speedup, ",.1f"),
        }
    if table.kind == MEAN:
        return {name: _marked(rows, table.column, form), "95% interval": _interval(rows, form)}
    found = {"p5": _marked(rows, "p5", form), "its 95% interval": _interval(rows, form)}
    return found | {column: _shown(rows[column], form) for column in ("p50", "p95")}


def readable(table: Table, most_rows: int | None = None) -> pd.DataFrame:
    """Rounded text under short headings."""
    rows = table.rows.iloc[:most_rows]
    text = {k: [in_words(_axis_of(table, k), one, True) for one in rows[k]] for k in varied(table)}
    text |= _values(table, rows)
    if table.kind != ERROR and has_errors(rows):
        text["p5's error" if "p5" in rows else "error"] = _shown(rows["error"], ".3f")
    if table.rows.realizations.nunique() > 1:
        text["used"] = list(map(str, rows.realizations))
    for column in COUNTS:
        if column in rows and rows[column].any():
            text[column] = list(map(str, rows[column]))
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
    head, *body = _rows(text, escaped)
    align = "".join("l" if column in LEFT_ALIGNED else "r" for column in text.columns)
    return tabular(align, [head], body)


def plain(table: Table) -> str:
    """For a terminal: what all rows share moves into the title."""
    text, count = readable(table, _MOST_PRINTED_ROWS), len(table.rows)
    more = f"\n... and {count - len(text):,} more rows" if count > len(text) else ""
    return f"{_caption(table)}\n{text.to_string(index=False)}{more}\n"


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


def files_of(tables: Iterable[Table]) -> dict[str, str]:
    files = {}
    for table in tables:
        text, caption, name = readable(table), _caption(table), f"tables/{table.name}"
        files[f"{name}.csv"] = mark_for_excel(rows := csv(table.rows)) + rows
        files[f"{name}.md"] = f"# {_in_markdown(caption)}\n\n{markdown(text)}"
        files[f"{name}.tex"] = f"% {caption}\n{latex(text)}"
    return files


def save_tables(folder: Folder, ds: xr.Dataset) -> dict[str, Table]:
    tables = tables_of_cells(ds)
    with folder.explained("The store is safe; `sere report` writes the tables again."):
        write_files(folder, files_of(tables.values()))
    return tables
