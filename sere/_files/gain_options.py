"""The options of a gain matrix: which columns are gains, and which value means no path."""

import math
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from fnmatch import fnmatchcase
from numbers import Real
from typing import Any

from sere import _checks
from sere._files.numbers import parse_number

_MOST_COLUMNS = 2**20
_SPELLINGS_OF_NAN = re.compile(r"(?i)\.?nan|#?n/?a|null|none|-+|\?|")


def checked_columns(name: str, value: Any) -> list[str]:
    """Each item is a heading, a pattern, a column number from 1, or a range such as 2-9."""
    if isinstance(value, Mapping) and set(value) == {"start", "stop"}:
        value = f"{value['start']}-{value['stop']}"
    elif isinstance(value, range) and value.step == 1:
        value = f"{value.start}-{value.stop - 1}"
    items = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    found = [str(item).strip() for item, _ in zip(items, range(_MOST_COLUMNS), strict=False)]
    if not found or not all(found) or isinstance(value, Mapping | bool | slice):
        raise ValueError(
            f"{name} must be headings, a pattern such as 'AP*', or a range such as '2-9', "
            f"not {value!r}"
        )
    return found


def chosen_columns(where: object, wanted: list[str], headings: list[str]) -> list[int]:
    """The chosen columns' places, in the order given. A missing heading is an empty text."""
    places: list[int] = []
    for item in wanted:
        found = _matching(item, headings)
        if not found and "," in item:
            found = chosen_columns(where, [part.strip() for part in item.split(",")], headings)
        if not found:
            names = [heading[:40] for heading in headings if heading][:30]
            hint = _checks.suggestion(item, names) if names else ""
            raise ValueError(
                f"{where}: gains_columns has {item!r}, which is none of its {len(headings):,} "
                f"columns; numbers count from 1. {hint}"
            )
        places += found
    return list(dict.fromkeys(places))


def _matching(item: str, headings: list[str]) -> list[int]:
    folded, item = [heading.casefold() for heading in headings], item.casefold()

    def place(word: str) -> int | None:
        if (word := word.strip()).isdecimal():  # a number, even among headings that are numbers
            return int(word) - 1 if len(word) < 9 and 1 <= int(word) <= len(folded) else None
        return folded.index(word) if word and word in folded else None

    if (one := place(item)) is not None:
        return [one]
    for dash in re.finditer(r"-|:|\.\.", item):
        first, last = place(item[: dash.start()]), place(item[dash.end() :])
        if first is not None and last is not None:
            return list(range(first, last + 1))
    if found := [i for i, heading in enumerate(folded) if heading and fnmatchcase(heading, item)]:
        return found
    with suppress(re.error):
        return [i for i, heading in enumerate(folded) if heading and re.fullmatch(item, heading)]
    return []


def as_ranges(places: list[int]) -> str:
    """What `gains_columns` takes for these places."""
    held = set(places)
    firsts = [place + 1 for place in places if place - 1 not in held]
    lasts = [place + 1 for place in places if place + 1 not in held]
    return ",".join(f"{a}-{b}" if b > a else f"{a}" for a, b in zip(firsts, lasts, strict=True))


def checked_missing(name: str, value: Any) -> str:
    """As text, which a config can hold even where it is NaN."""
    if isinstance(value, Real) and not isinstance(value, bool):
        return f"{float(value):.17g}"
    if not isinstance(value, str):
        raise ValueError(f"{name} must be a number, nan or a word, not {value!r}")
    number = parse_number(value.strip(), ".")
    return value.strip() if number is None else f"{number:.17g}"


def missing_number(missing: str) -> float:
    """The number that means no path. For a word it is NaN, since such cells are read as NaN."""
    number = parse_number(missing, ".")
    return math.nan if number is None else number


def is_blank(cell: str) -> bool:
    """Whether it is one of the ways in which programs write that there is no number."""
    return bool(_SPELLINGS_OF_NAN.fullmatch(cell))


def is_missing(cell: str, missing: str | None) -> bool:
    """For the cells that are no numbers."""
    if missing is None:
        return False
    return cell.casefold() == missing.casefold() or (is_blank(missing) and is_blank(cell))
