"""The column of a table that holds its nodes' heights. It counts only if the user asks."""

import re
from typing import Any

from sere._files.table import letters_of

HEIGHT = "height"
_HEADING = re.compile(
    r"(z|zpos|posz|zcoord|h|(antenna)?height(agl)?|alt|altitude)(m|metres|meters)?"
)
_FEET = re.compile(r"(?i)(^|[\W_])(ft|feet)($|[\W_])")


def checked_heights(name: str, value: Any) -> bool | str:
    if isinstance(value, str) and value.strip().lower() in ("true", "false"):
        return value.strip().lower() == "true"
    if isinstance(value, bool) or (isinstance(value, str) and letters_of(value)):
        return value
    raise ValueError(f"{name} must be true, false or the heading of a column, not {value!r}")


def place_of_heights(
    source: object, header: list[str], wanted: bool | str
) -> tuple[dict[str, int], list[str]]:
    """The column's place under `HEIGHT`, if it is to be used; and notes for the user."""
    letters = [letters_of(heading[:100]) for heading in header]
    if isinstance(wanted, str):
        places = [place for place, one in enumerate(letters) if one == letters_of(wanted)]
    else:
        places = [place for place, one in enumerate(letters) if _HEADING.fullmatch(one)]
    shown = " and ".join(repr(header[place][:40]) for place in places)
    if not wanted:
        return {}, [f"the heights in {shown} are not used without heights=true"] if places else []
    if not places:
        return {}, ["no heights, so the path loss has its own"]
    if len(places) > 1:
        raise ValueError(f"{source}: {shown} may both be heights; set heights to one's heading")
    if _FEET.search(header[places[0]]):
        raise ValueError(f"{source}: {shown} is in feet, and heights must be in metres")
    return {HEIGHT: places[0]}, [f"heights from {shown}, in metres"]
