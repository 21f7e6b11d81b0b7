"""`position_columns`: the two columns that the user names as a position."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from sere._files.table import DEGREES, METRES, letters_of

_LATITUDE = re.compile(r"(?i)(^|[\W_])(lat|breite|szer)|lat$")
_LONGITUDE = re.compile(r"(?i)(^|[\W_])(lo?ng?|l(ä|ae|a)nge|dł|dl)|lo?ng?$")
_NORTHING = re.compile(r"(?i)north|nord|hoch")


def checked_position_columns(name: str, value: Any) -> list[str]:
    names = value.split(",") if isinstance(value, str) else value
    found = [str(one).strip() for one in names] if isinstance(names, Iterable) else []
    if len(found) != 2 or len(set(map(letters_of, found)) - {""}) != 2:
        raise ValueError(
            f"{name} must be two headings, of x and y or of longitude and latitude, not {value!r}"
        )
    return found


@dataclass
class NamedPositions:
    """They hold in each table that has both. The one that points east comes first."""

    names: list[str]
    is_used: bool = False

    def places(self, header: list[str]) -> dict[str, int]:
        """By meaning; empty if this is no header that has them."""
        letters = list(map(letters_of, header[:1000]))
        if not all(letters_of(name) in letters for name in self.names):
            return {}
        east, north = self.names
        if any(kind.search(east) and not kind.search(north) for kind in (_LATITUDE, _NORTHING)):
            east, north = north, east
        self.is_used = True
        meanings = DEGREES if _LONGITUDE.search(east) and _LATITUDE.search(north) else METRES
        return dict(
            zip(meanings, (letters.index(letters_of(one)) for one in (east, north)), strict=True)
        )
