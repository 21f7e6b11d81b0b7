"""Numbers, angles, points and headings as people write them."""

import re
import unicodedata
from collections.abc import Iterable

_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{other}\d*)?")
    for mark, other in (",.", ".,")
}
_SPACE_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([\s'’]\d{3})+([.,]\d*)?")


def letters_of(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.casefold())


def decimal_mark(cells: Iterable[str], separator: str, may_group: bool) -> str | None:
    """The decimal mark that these cells use; None if they read both ways, as 1,234 does."""
    votes, doubtful = {".": 0, ",": 0}, set()
    for cell in cells:
        if (last := max(cell.rfind("."), cell.rfind(","))) < 0:
            continue
        mark = cell[last]
        if may_group and _GROUPED[mark].fullmatch(cell):
            doubtful.add(mark)
        else:
            votes[mark] += 1
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    usual = "," if separator == ";" else "."
    return usual if doubtful <= {usual} else None


def parse_number(cell: str, decimal: str, may_group: bool = False) -> float | None:
    other = "," if decimal == "." else "."
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-")
    if may_group and _SPACE_GROUPED.fullmatch(cell):
        cell = re.sub(r"[\s'’]", "", cell)
    if may_group and _GROUPED[other].fullmatch(cell):
        cell = cell.replace(other, "")
    if other in cell or "_" in cell:
        return None
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return None


_PART = r"(\d{1,3}(?:[.,]\d+)?)"
_SECONDS = rf"{_PART} ?(?:\"|″|”|''|′′|s)?"
_MINUTES = rf"{_PART}(?: ?['′’m:\- ] ?(?:{_SECONDS})?)?"
_ANGLE = re.compile(rf"([NSEW]?) ?([-+]?) ?{_PART}(?: ?[°ºo˚d:\- ] ?(?:{_MINUTES})?)? ?([NSEW]?)")


def parse_angle(cell: str, hemispheres: str) -> float | None:
    """Degrees, minutes and seconds, with a sign or one of the `hemispheres`, "NS" or "EW"."""
    found = _ANGLE.fullmatch(" ".join(cell.replace("−", "-").split())) if len(cell) < 60 else None
    if not found:
        return None
    before, sign, *parts, after = found.groups()
    numbers = [float(part.replace(",", ".")) for part in parts if part]
    side, fractions = before + after, any(number % 1 for number in numbers[:-1])
    if len(side) > 1 or side not in hemispheres or fractions or max([0, *numbers[1:]]) > 60:
        return None
    if sign == "-" and side == hemispheres[0]:
        return None
    degrees = sum(number / 60**place for place, number in enumerate(numbers))
    return -degrees if sign == "-" or side == hemispheres[1] else degrees


_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_DECIMAL = r"[-+]?\d{1,3}\.\d+"
_WKT = re.compile(
    rf"(?i)(?:SRID=4326;)?(?:MULTI)?POINT ?Z?M? ?\(+ ?({_NUMBER}) +({_NUMBER})(?: +{_NUMBER})* ?\)+"
)
_COMPLEX = re.compile(rf"\(? ?({_NUMBER}) ?([-+]) ?({_NUMBER}) ?[ij] ?\)?")
_PAIR = re.compile(rf"\(? ?({_DECIMAL}) ?[,;] ?({_DECIMAL}) ?\)?")
_LISTED = re.compile(
    rf"""["']coordinates["'] ?: ?[\[(] ?({_NUMBER}) ?, ?({_NUMBER})(?: ?, ?{_NUMBER})? ?[\])]"""
)
_KEYED = [
    re.compile(rf"""(?i)[{{,] ?["']?(?:{names})["']? ?[:=] ?["']?({_NUMBER})["']? ?(?=[,}}])""")
    for names in ("lon|lng|long|longitude", "lat|latitude")
]


def parse_height(cell: str) -> str:
    """Of a point in WKT; empty if it has none."""
    numbers = re.findall(_NUMBER, cell.partition("(")[2])
    return numbers[2] if len(numbers) > 2 and not re.search(r"(?i)POINT ?M", cell) else ""


def parse_point(cell: str) -> tuple[str, float, float] | None:
    """Its form, and its two numbers with x or the longitude first. A "pair" is read as lat, lon."""
    if len(cell) > 500 or len(cell) < 4:
        return None
    cell = " ".join(cell.split())
    if found := _WKT.fullmatch(cell):
        return "WKT", float(found[1]), float(found[2])
    if found := _COMPLEX.fullmatch(cell):
        return "complex", float(found[1]), float(found[3]) * (-1 if found[2] == "-" else 1)
    if found := _PAIR.fullmatch(cell):
        return "pair", float(found[2]), float(found[1])
    if cell[:1] + cell[-1:] == "{}":
        if len(listed := _LISTED.findall(cell)) == 1:
            return "mapping", float(listed[0][0]), float(listed[0][1])
        longitudes, latitudes = (pattern.findall(cell) for pattern in _KEYED)
        if len(longitudes) == len(latitudes) == 1:
            return "mapping", float(longitudes[0]), float(latitudes[0])
    return None
