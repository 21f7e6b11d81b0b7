"""Joining the rows or columns of a table of gains to the users or stations of the same names."""

import re
from dataclasses import dataclass
from functools import cached_property
from os.path import commonprefix

from sere._files.numbers import letters_of
from sere._files.tables import Table, key_of

_HEADING = re.compile(
    r"(?i)((user|ue|ap|bs|station|site)[ _]?)?(id|index|idx|no\.?|nr\.?|number|name|#)?|unnamed: 0"
)


@dataclass(frozen=True)
class Names:
    heading: str
    cells: list[str]

    @cached_property
    def keys(self) -> list[tuple[float, str]]:
        return list(map(key_of, self.cells))

    @cached_property
    def distinct(self) -> set[tuple[float, str]]:
        return set(self.keys)

    @property
    def are_numbers(self) -> bool:
        return not any(text for _, text in self.keys)


def heads_names(heading: str) -> bool:
    return bool(_HEADING.fullmatch(heading))


def counts_up(cells: list[str]) -> bool:
    runs = ([str(start + i) for i in range(len(cells))] for start in (0, 1))
    return len(cells) > 1 and cells in runs


def names_in(table: Table) -> list[Names]:
    """Each column that has no other meaning."""
    places = (place for place in range(len(table.header)) if place not in table.columns.values())
    return [Names(table.header[i], [row[i] for _, row in table.rows]) for i in places]


def _shared(own: Names, other: Names, total: int) -> int:
    """How many of a table's names the gains have. Numbers could agree by chance, so all must."""
    count = len(own.distinct & other.distinct)
    if not other.are_numbers:
        return count
    is_headed_alike = bool(own.heading) and letters_of(own.heading) == letters_of(other.heading)
    is_whole = count == len(own.distinct) and len(other.cells) == total
    return count if is_whole and (is_headed_alike or not counts_up(other.cells)) else 0


def best_match(table: Table, edge: list[Names]) -> tuple[Names, Names] | None:
    """A column of the table, and the names at this edge of the gains. Words beat numbers."""
    pairs = ((own, other) for other in edge for own in names_in(table))
    ranked = [(_shared(*pair, table.total), pair) for pair in pairs]
    ranked = [(count, pair) for count, pair in ranked if count]
    return max(ranked, key=lambda one: (not one[1][1].are_numbers, one[0]))[1] if ranked else None


def joined(table: Table, edge: list[Names]) -> tuple[list[int], str] | None:
    """Each row's place along that edge, and the column that says so; None to go by order."""
    if (match := best_match(table, edge)) is None:
        _require_no_other_order(table, edge)
        return None
    own, keys = match[0].keys, match[1].keys
    places = {key: place for place, key in enumerate(keys)}
    if len(set(own)) < len(own) or len(places) < len(keys):
        if own == [keys[place] for place in table.places if place < len(keys)]:
            return None  # as for the sectors of one site, in the same order
        raise ValueError(f"{table.name}: a name stands twice, here or among those of the gains")
    for index, key in enumerate(own):
        if key not in places:
            raise ValueError(
                f"{table.where(index)}: the gains have the names of other rows, but not this "
                f"one's, {match[0].cells[index][:40]!r}"
            )
    return [places[key] for key in own], match[0].heading


def _distinctive(cells: list[str]) -> list[str]:
    """Without what all of them start and end with, as `gain_` and `(dB)`."""
    words = list(map(letters_of, cells))
    for _ in ("the start", "the end"):
        shared = commonprefix(words)  # noqa: RUF071  (of letters, as it is meant here)
        words = [word.removeprefix(shared)[::-1] for word in words]
    return words


def _require_no_other_order(table: Table, edge: list[Names]) -> None:
    """Names that are only alike, as AP.1 and AP 1, may or may not be meant as the same."""
    for own in names_in(table) if edge else ():
        is_an_index = own.heading.lower() in ("", "index", "unnamed: 0")  # left over from pandas
        if own.are_numbers and (is_an_index or not heads_names(own.heading)):
            continue
        for other in edge:
            ours, theirs = _distinctive(own.cells), _distinctive(other.cells)
            if ours != theirs and sorted(ours) == sorted(theirs):
                raise ValueError(
                    f"{table.name}: its column {own.heading[:40]!r} starts {own.cells[:4]}, and "
                    f"the gains have {other.cells[:4]}. Those may be the same names in another "
                    "order; give both files the same names in words, or the same order"
                )
