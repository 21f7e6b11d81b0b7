"""Choosing rows of a long list by place and by value, while it is read."""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from sere import _checks
from sere._files import coordinates
from sere._files.numbers import parse_number
from sere._files.table import DEGREES, METRES, Table, letters_of
from sere._types import Array

_METRES_PER_DEGREE = 110_000  # less than any, so that a box holds its circle
_MOST_SEEN = 12


def checked_near(name: str, value: Any) -> tuple[float, float, float]:
    parts = value.split(",") if isinstance(value, str) else value
    if not isinstance(parts, tuple | list | np.ndarray) or len(parts) != 3:
        raise ValueError(
            f"{name} must be a latitude, a longitude and a radius in metres, not {value!r}"
        )
    parts = [parse_number(part.strip(), ".") if isinstance(part, str) else part for part in parts]
    return (
        _checks.number("the latitude of near", parts[0], -90, 90),
        _checks.number("the longitude of near", parts[1], -180, 360),
        _checks.number("the radius of near, in metres,", parts[2], 1, 2e7),
    )


def checked_where(name: str, value: Any) -> dict[str, list[str]]:
    if not isinstance(value, Mapping) or any(isinstance(one, Mapping) for one in value.values()):
        raise ValueError(
            f"{name} must give a value, or a list of them, by column, as in {{'operator': 'A'}}"
        )
    return {
        str(column): [
            str(one) for one in (wanted if isinstance(wanted, list | tuple | set) else [wanted])
        ]
        for column, wanted in value.items()
    }


@lru_cache(4096)
def _key(text: str) -> Any:
    """Letter case and the spelling of a number do not count."""
    number = parse_number(text.strip(), ".")
    return text.strip().casefold() if number is None or not abs(number) < 2**53 else number


@dataclass
class Selection:
    near: tuple[float, float, float] | None = None
    where: dict[str, list[str]] = field(default_factory=dict)
    columns_seen: set[str] = field(default_factory=set)

    def __bool__(self) -> bool:
        return bool(self.near or self.where)

    def require_all_applied(self) -> None:
        seen = set(map(letters_of, self.columns_seen))
        for column in (column for column in self.where if letters_of(column) not in seen):
            raise ValueError(
                f"where: no table has the column {column!r}. "
                f"{_checks.suggestion(column, sorted(self.columns_seen))}"
            )


class Filter:
    """A selection at work on one table, which counts what it leaves out."""

    def __init__(self, selection: Selection, header: list[str], places: dict[str, int]) -> None:
        selection.columns_seen.update(filter(None, header))
        self._near, self.skipped = selection.near, Counter[str]()
        letters = list(map(letters_of, header))
        self._tests = [
            (letters.index(letters_of(column)), set(map(_key, wanted)))
            for column, wanted in selection.where.items()
            if letters_of(column) in letters
        ]
        self.values_seen: set[str] = set()
        self._box = self._box_of(places)
        self.is_active = bool(self._box or self._tests)

    def _box_of(self, places: dict[str, int]) -> Callable[[list[str]], bool] | None:
        """Whether a row of plain degrees lies far from the circle."""
        if not self._near or not places.keys() >= set(DEGREES) or "latitude minutes" in places:
            return None
        latitude, longitude, radius = self._near
        across, down = places["longitude"], places["latitude"]
        height = radius / _METRES_PER_DEGREE
        width = height / max(math.cos(math.radians(min(abs(latitude) + height, 90))), 1e-9)
        width = width if width < 45 else math.inf

        def is_outside(cells: list[str]) -> bool:
            try:
                return (
                    abs(float(cells[down]) - latitude) > height
                    or abs((float(cells[across]) - longitude + 180) % 360 - 180) > width
                )
            except (ValueError, IndexError):  # left to the careful reading
                return False

        return is_outside

    def rejects(self, cells: list[str]) -> bool:
        if self._box and self._box(cells):
            self.skipped["not near"] += 1
            return True
        for place, wanted in self._tests:
            cell = cells[place] if place < len(cells) else ""
            if _key(cell) not in wanted:
                self.skipped["not matching where"] += 1
                if len(self.values_seen) < _MOST_SEEN:
                    self.values_seen.add(cell.strip()[:40])
                return True
        return False

    def nearby(self, table: Table) -> Table:
        if not self._near:
            return table
        if not (table.has(*DEGREES) or table.crs):
            raise ValueError(
                f"{table.name}: near needs latitude and longitude, or x and y with a crs"
            )
        columns = DEGREES if table.has(*DEGREES) else METRES
        placed: Array = np.array(
            [all(pair) for pair in zip(*(table.cells[one] for one in columns), strict=True)]
        )
        table = table.only(placed)
        inside = (
            coordinates.distances_m(coordinates.degrees_of(table), self._near[1::-1])
            <= self._near[2]
        )
        self.skipped += Counter(
            {"without a position": int((~placed).sum()), "not near": int((~inside).sum())}
        )
        return table.only(inside)
