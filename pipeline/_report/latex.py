"""Text as LaTeX that needs no package."""

import unicodedata
from collections.abc import Iterable

from pipeline._report.names import ROUGH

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


def escaped(text: str) -> str:
    return text.translate(_TRANSLATION)


def tabular(align: str, head: Iterable[Iterable[str]], body: Iterable[Iterable[str]]) -> str:
    """The cells are LaTeX already."""
    first, rest = ([" & ".join(row) + r" \\" for row in rows] for rows in (head, body))
    lines = [rf"\begin{{tabular}}{{{align}}}", r"\hline", *first, r"\hline", *rest, r"\hline"]
    return "\n".join([*lines, r"\end{tabular}", ""])
