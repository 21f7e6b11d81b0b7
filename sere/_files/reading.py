"""What a user's files say about a deployment."""

from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from sere._files import coordinates
from sere._files.matrices import read_gains
from sere._files.tables import DEGREES, METRES, Table, read_table
from sere._files.text import parse_number
from sere._nodes.deployment import Deployment, checked_antennas
from sere._types import Indices, Vector

_File = str | PathLike[str] | None


def read_deployment(
    users: _File,
    stations: _File,
    antennas: ArrayLike | None = None,
    gains: _File = None,
    gains_unit: str | None = None,
    gains_variable: str | None = None,
) -> Deployment:
    if stations is None and gains is None:
        raise ValueError("give a table of stations, or a gain matrix")
    user_table, station_table = (
        None if file is None else read_table(_path(file), needs_positions=gains is None)
        for file in (users, stations)
    )
    matrix = None if gains is None else read_gains(_path(gains), gains_unit, gains_variable)
    users_m = stations_m = None
    if station_table and (matrix is None or (_located(user_table) and _located(station_table))):
        users_m, stations_m = coordinates.positions(user_table, station_table)
    if matrix is not None:
        _check_matrix(gains, matrix, user_table, station_table)
    if antennas is None:
        antennas = (
            _antennas(station_table) if station_table and station_table.has("antennas") else 1
        )
    count = len(stations_m) if stations_m is not None else np.shape(matrix)[1]  # type: ignore[arg-type]
    labels = _subnetworks(station_table, user_table)
    return Deployment(checked_antennas(antennas, count), stations_m, users_m, *labels, matrix)


def _path(file: object) -> Path:
    if not isinstance(file, str | PathLike):
        raise ValueError(f"expected the path of a file, not {type(file).__name__}")
    return Path(file).expanduser()


def _located(table: Table | None) -> bool:
    return table is not None and (table.has(*METRES) or table.has(*DEGREES))


def _check_matrix(file: _File, matrix: Vector, users: Table | None, stations: Table | None) -> None:
    expected = tuple(
        len(table.rows) if table else size
        for table, size in zip((users, stations), matrix.shape, strict=True)
    )
    if expected != matrix.shape:
        hint = "; transpose it" if expected == matrix.shape[::-1] else ""
        raise ValueError(
            f"{file}: its shape is {matrix.shape}, but the tables give (user, station) = "
            f"{expected}{hint}"
        )


def _antennas(table: Table) -> Vector:
    counts = table.numbers("antennas")[:, 0]
    for index in np.flatnonzero((counts < 1) | (counts % 1 != 0)).tolist():
        raise table.error(index, "antennas", f"{counts[index]:g} is not a positive whole number")
    return counts


def _label_key(text: str) -> tuple[float, str]:
    value = parse_number(text.replace(",", "."), ".")
    return (value, "") if value is not None and np.isfinite(value) else (np.inf, text.casefold())


def _subnetworks(
    stations: Table | None, users: Table | None
) -> tuple[Indices | None, Indices | None]:
    """Labels may be any numbers or names; they are numbered from 0 in sorted order."""
    station_keys, user_keys = (
        list(map(_label_key, table.texts("subnetwork")))
        if table and table.has("subnetwork")
        else []
        for table in (stations, users)
    )
    if users and user_keys and set(user_keys).isdisjoint(station_keys):
        raise ValueError(f"{users.path}: no station shares a value of its 'subnetwork' column")
    numbers = {key: m for m, key in enumerate(sorted({*station_keys, *user_keys}))}
    station_labels, user_labels = (
        np.array([numbers[key] for key in keys]) if keys else None
        for keys in (station_keys, user_keys)
    )
    return station_labels, user_labels
