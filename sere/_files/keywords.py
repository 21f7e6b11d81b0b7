"""What the user says of their files: the keywords of `from_files`, and its keys and flags."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from numbers import Real
from os import PathLike
from typing import Any

from sere import _checks
from sere._files.numbers import letters_of, parse_number
from sere._keywords import Check, check_fields, keyword, number, whole

UNITS = ("linear", "amplitude", "db", "loss_db", "dbm", "db_over_noise", "snr")
GAIN_AXES = ("setup", "user", "station")
CORRELATION_AXES = ("user", "station", "antenna")
CHANNEL_AXES = (
    "setup",
    "sample",
    "subcarrier",
    "user",
    "station",
    "antenna",
    "user_antenna",
    "path",
)
_MOST_AXES, _MOST_COLUMNS = 10, 2**20
_WHICH_ARRAY = "which array of that file, if it has several."


def _exactly(name: str, value: Any, options: Sequence[str]) -> str:
    """It suggests no near spelling, since that would mean other physics."""
    if (word := str(value).strip().lower()) not in options:
        raise ValueError(f"{name} has {value!r}, which is none of {', '.join(options)}")
    return word


def _axes(name: str, value: Any, allowed: Sequence[str]) -> str:
    """From `"station,user"` or a list of names. A plural is taken too."""
    words = value.replace(",", " ").split() if isinstance(value, str) else value
    if not isinstance(words, list | tuple) or not 1 <= len(words) <= _MOST_AXES:
        raise ValueError(
            f"{name} must list the file's axes in order, from {', '.join(allowed)}; not {value!r}"
        )
    axes = [_exactly(name, str(word).strip().lower().removesuffix("s"), allowed) for word in words]
    if allowed is CORRELATION_AXES and axes.count("antenna") != 2:
        raise ValueError(f"{name} must name antenna twice, for each matrix's rows and columns")
    return ",".join(axes)


def _text(name: str, value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int) or not str(value).strip():
        raise ValueError(f"{name} must be some text, not {value!r}")
    return str(value)


def _path(name: str, value: Any) -> Any:
    if not isinstance(value, str | PathLike) or not str(value).strip():
        raise ValueError(f"{name} must be the path of a file, not {value!r:.60}")
    return value


def _as_given(name: str, value: Any) -> Any:
    return value


def _switch(name: str, value: Any) -> bool:
    return _exactly(name, value, ("true", "false")) == "true"


def _heights(name: str, value: Any) -> bool | str:
    is_a_heading = isinstance(value, str) and value.strip().lower() not in ("true", "false")
    return _text(name, value) if is_a_heading else _switch(name, value)


def _crs(name: str, value: Any) -> str:
    return f"EPSG:{value}" if _text(name, value).isdecimal() else str(value)


def _listed(value: Any) -> list[Any]:
    items = value.split(",") if isinstance(value, str) else value
    return list(islice(items, _MOST_COLUMNS)) if isinstance(items, Iterable) else [value]


def _position_columns(name: str, value: Any) -> list[str]:
    found = [str(one).strip() for one in _listed(value)]
    if len(found) != 2 or len(set(map(letters_of, found)) - {""}) != 2:
        raise ValueError(
            f"{name} must be two headings, of x and y or of longitude and latitude, not {value!r}"
        )
    return found


def _near(name: str, value: Any) -> list[float]:
    parts = [parse_number(one, ".") if isinstance(one, str) else one for one in _listed(value)]
    if len(parts) != 3:
        raise ValueError(
            f"{name} must be a latitude, a longitude and a radius in metres, not {value!r}"
        )
    return [
        _checks.number("the latitude of near", parts[0], -90, 90),
        _checks.number("the longitude of near", parts[1], -180, 360),
        _checks.number("the radius of near, in metres,", parts[2], 1, 2e7),
    ]


def _where(name: str, value: Any) -> dict[str, list[str]]:
    if not isinstance(value, Mapping) or any(isinstance(one, Mapping) for one in value.values()):
        raise ValueError(
            f"{name} must give a value, or a list of them, by column, as in {{'operator': 'A'}}"
        )
    return {
        str(column): list(map(str, one if isinstance(one, list | tuple | set) else [one]))
        for column, one in value.items()
    }


def _columns(name: str, value: Any) -> list[str]:
    if isinstance(value, Mapping) and set(value) == {"start", "stop"}:
        value = f"{value['start']}-{value['stop']}"
    found = [str(item).strip() for item in ([value] if isinstance(value, str) else _listed(value))]
    if not found or not all(found) or isinstance(value, Mapping | bool | slice):
        raise ValueError(
            f"{name} must be headings, a pattern such as 'AP*', or a range such as '2-9', "
            f"not {value!r}"
        )
    return found


def _missing(name: str, value: Any) -> str:
    """As text, which a config can hold even where it is NaN."""
    if isinstance(value, bool) or not isinstance(value, Real | str):
        raise ValueError(f"{name} must be a number, nan or a word, not {value!r}")
    found = parse_number(value, ".") if isinstance(value, str) else float(value)
    return str(value).strip() if found is None else repr(found).removesuffix(".0")


def _key(meaning: str, check: Check, word: str, config: Check | bool = True) -> Any:
    return keyword(None, meaning, check, config, flag=word)


@dataclass(frozen=True)
class Files:
    users: Any = _key("a table of users. Without one, K are dropped at random.", _path, "FILE")
    stations: Any = _key("a table with x and y, or latitude and longitude.", _path, "FILE")
    antennas: Any = _key(
        "of each station, in place of the table's column; 1 if there is neither.",
        _as_given,
        "N",
        whole(1, _checks.MAX_ANTENNAS),
    )
    users_variable: str | None = _key(_WHICH_ARRAY, _text, "NAME")
    stations_variable: str | None = _key(_WHICH_ARRAY, _text, "NAME")
    position_columns: Any = _key(
        "the headings of x and y, or of longitude and latitude.", _position_columns, "X,Y"
    )
    crs: Any = _key('of x and y, such as "EPSG:2272", if they are not metres.', _crs, "CODE")
    heights: bool | str | None = _key(
        "the heading of the heights above the ground, or false for none. By default a column z or "
        "height counts.",
        _heights,
        "HEADING",
    )
    near: Any = _key(
        "keep the rows within (latitude, longitude, radius in metres).", _near, "LAT,LON,RADIUS_M"
    )
    where: Any = _key("keep the rows with these values, by column.", _where, "COLUMN=VALUE")
    merge_sites: bool = keyword(
        False, "make one station of the rows at one position.", _switch, True, flag=""
    )
    gains: Any = _key("a table or an array of gains, in place of path loss.", _path, "FILE")
    gains_variable: str | None = _key(_WHICH_ARRAY, _text, "NAME")
    gains_axes: Any = _key(
        f"its axes in order, from {', '.join(GAIN_AXES)}.", partial(_axes, allowed=GAIN_AXES), "A,B"
    )
    gains_unit: str | None = _key(
        f"one of {', '.join(UNITS)}.", partial(_exactly, options=UNITS), "UNIT"
    )
    gains_sent_dbm: float | None = _key(
        'for received powers in "dbm", the power that was sent.', number(-200, 200), "DBM"
    )
    gains_columns: Any = _key(
        'those that are gains: headings, a pattern such as "AP*", or numbers such as "2-9".',
        _columns,
        "WHICH",
    )
    gains_missing: Any = _key("the value that means no path, such as 100.", _missing, "VALUE")
    correlation: Any = _key("an array of correlation matrices, of any scale.", _path, "FILE")
    correlation_variable: str | None = _key(_WHICH_ARRAY, _text, "NAME")
    correlation_axes: Any = _key(
        "its axes in order, such as antenna,antenna,station,user.",
        partial(_axes, allowed=CORRELATION_AXES),
        "A,B",
    )
    channels: Any = _key(
        "an array of complex amplitudes, in place of gains and fading.", _as_given, "FILE", _path
    )
    channels_variable: str | None = _key(_WHICH_ARRAY, _text, "NAME")
    channels_axes: Any = _key(
        f"its axes in order, from {', '.join(CHANNEL_AXES)}.",
        partial(_axes, allowed=CHANNEL_AXES),
        "A,B",
    )
    user_antenna: int | None = _key(
        "the one along that axis which users use, from 0.", whole(0, _checks.MAX_ANTENNAS), "I"
    )

    def __post_init__(self) -> None:
        check_fields(self)
