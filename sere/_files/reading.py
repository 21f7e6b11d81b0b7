"""What a user's files say about a deployment, and an account of what was read."""

import logging
import re
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sere import _checks
from sere._files import coordinates, grids, plausibility
from sere._files.channels import read_channels
from sere._files.correlation import fitted, read_correlation
from sere._files.heights import HEIGHT, checked_heights
from sere._files.matrices import MAX_GAIN_BYTES, GainOptions, read_gains
from sere._files.named_positions import NamedPositions, checked_position_columns
from sere._files.numbers import parse_number
from sere._files.selection import Selection, checked_near, checked_where
from sere._files.sources import Source
from sere._files.table import DEGREES, METRES, Table
from sere._files.tables import read_table
from sere._nodes.deployment import Deployment, checked_antennas
from sere._types import Indices, Positions, Vector

_File = str | PathLike[str] | None
_MOST_PAIRED = 2000


def read_deployment(
    users: _File,
    stations: _File,
    *,
    antennas: ArrayLike | None = None,
    gains: _File = None,
    gains_unit: str | None = None,
    gains_variable: str | None = None,
    gains_rows: str | None = None,
    gains_columns: Any = None,
    gains_missing: Any = None,
    setups_axis: Any = None,
    position_columns: Any = None,
    users_variable: str | None = None,
    stations_variable: str | None = None,
    near: Any = None,
    where: Any = None,
    crs: Any = None,
    merge_sites: bool = False,
    correlation: _File = None,
    gains_axes: Any = None,
    correlation_variable: str | None = None,
    correlation_axes: Any = None,
    heights: Any = False,
    channels: Any = None,
    channels_variable: str | None = None,
    channels_axes: Any = None,
) -> Deployment:
    """`Network.from_files` describes the arguments."""
    if stations is None and gains is None and channels is None:
        raise ValueError("give a table of stations, or a gain matrix, or channels")
    if channels is not None and (gains is not None or correlation is not None):
        raise ValueError("your own channels replace gains and correlation; leave those out")
    if channels is not None and (near is not None or where or merge_sites):
        raise ValueError("near, where and merge_sites do not go with your own channels")
    heights = checked_heights("heights", heights)
    selection = Selection(
        None if near is None else checked_near("near", near),
        {} if where is None else checked_where("where", where),
    )
    if crs is not None:
        grids.transformer(crs := f"EPSG:{crs}" if str(crs).isdecimal() else str(crs))
    if stations is None and users is None and (selection or merge_sites):
        raise ValueError(
            "near, where and merge_sites choose among the rows of tables, and none is given"
        )
    named = None
    if position_columns is not None:
        named = NamedPositions(checked_position_columns("position_columns", position_columns))
    files = {"stations": (stations, stations_variable), "users": (users, users_variable)}
    needs_positions = gains is None and channels is None
    tables = {
        role: read_table(
            _path(file), role, variable, crs, selection, needs_positions, named, heights
        )
        for role, (file, variable) in files.items()
        if file is not None
    }
    selection.require_all_applied()
    if named and not named.is_used:
        names = " and ".join(map(repr, named.names))
        raise ValueError(f"{stations or gains}: position_columns: no table has both {names}")
    if heights and not any(table.has(HEIGHT) for table in tables.values()):
        column = repr(heights) if isinstance(heights, str) else "named z, height or altitude"
        raise ValueError(
            f"{stations or users or gains or channels}: heights: no table has a column {column}, "
            "or a third coordinate"
        )
    said, matrix = {role: list(table.notes) for role, table in tables.items()}, None
    setups = None
    station_table, user_table = tables.get("stations"), tables.get("users")
    if gains is not None:
        source = Source.of(_path(gains), MAX_GAIN_BYTES)
        options = GainOptions(
            gains_unit,
            gains_variable,
            gains_rows,
            gains_columns,
            gains_missing,
            setups_axis,
            gains_axes,
        )
        stack, account = read_gains(source, options, bool(tables))
        stack = _fitted(source, stack, user_table, station_table, options)
        matrix, setups = np.ascontiguousarray(stack[0]), stack if len(stack) > 1 else None
    points: dict[str, Positions] = {}
    if station_table and (needs_positions or (_located(user_table) and _located(station_table))):
        found, columns = coordinates.positions(list(tables.values()))
        points = dict(zip(tables, found, strict=True))
        for role, used in zip(tables, columns, strict=True):
            said[role].insert(1, used)
            _checks.positions(f"{tables[role].name}: positions", points[role], _checks.MAX_USERS)
        said["stations"] += plausibility.check_stations(station_table, found[0], user_table is None)
        if user_table:
            plausibility.check_users(user_table, found[1], found[0])
    if correlation is not None:
        fading = Source.of(_path(correlation), MAX_GAIN_BYTES)
        matrices = read_correlation(fading, correlation_variable, correlation_axes)
    if antennas is None and station_table and station_table.has("antennas"):
        antennas = _antennas(station_table)
    if channels is not None:
        own = read_channels(channels, channels_variable, channels_axes, antennas)
        antennas, matrix, setups = own.antennas, own.gains, own.setups
        _require_a_row_each(own, user_table, station_table)
    elif antennas is None:
        antennas = 1 if correlation is None or merge_sites else matrices.shape[-1]
    count = len(station_table.rows) if station_table else np.shape(matrix)[1]  # type: ignore[arg-type]
    labels = _subnetworks(station_table, user_table)
    nodes = Deployment(
        checked_antennas(antennas, count),
        points.get("stations"),
        points.get("users"),
        *labels,
        matrix,
        setups=setups,
        may_lack_units=bool(points) and any(map(coordinates.lacks_units, tables.values())),
        user_heights_m=_heights(user_table) if "users" in points else None,
        station_heights_m=_heights(station_table) if points else None,
    )
    if merge_sites:
        nodes = _merged(nodes, station_table)
        said["stations"].append(f"merged into {len(nodes.antennas):,} sites")
    lines = [f"{role}: {tables[role].name}: {'; '.join(notes)}" for role, notes in said.items()]
    lines += [f"gains: {source}: {account}"] if gains is not None else []
    if channels is not None:
        fields = "channels", "channel_setups", "channel_checksums"
        nodes = replace(nodes, **{name: getattr(own, name) for name in fields})
        lines += own.notes
    if correlation is not None:
        nodes = replace(nodes, correlation=fitted(fading, matrices, nodes))
        lines.append(f"correlation: {fading}: matrices of shape {matrices.shape}")
    lines = [re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", line) for line in (*lines, _totals(nodes))]
    for line in lines:
        logging.getLogger("sere").info("%s", line)
    return replace(nodes, notes=tuple(lines))


def _totals(nodes: Deployment) -> str:
    users = "users dropped at random" if nodes.K is None else f"{nodes.K:,} users"
    text = f"read: {users}, {len(nodes.antennas):,} stations with {nodes.antennas.sum():,} antennas"
    if (stations_m := nodes.stations_m) is None:
        return text
    from scipy.spatial.distance import pdist

    sites, (width, height) = np.unique(stations_m, axis=0), np.ptp(stations_m, axis=0)
    text += f"; the stations span {width:,.0f} x {height:,.0f} m"
    text += (
        f", at most {pdist(sites).max(initial=0):,.0f} m apart"
        if len(sites) <= _MOST_PAIRED
        else ""
    )
    text += f"; {len(stations_m) - len(sites):,} co-located rows of stations"
    if len(sites) < len(stations_m):
        text += f" (merge_sites would make {len(sites):,} stations)"
    if nodes.users_m is not None:
        text += f", {len(nodes.users_m) - len(np.unique(nodes.users_m, axis=0)):,} of users"
    return text


def _merged(nodes: Deployment, table: Table | None) -> Deployment:
    """One station for the rows at one position, in the order of their first rows."""
    if nodes.stations_m is None or table is None:
        raise ValueError("merge_sites needs the positions of stations and users")
    if nodes.setups is not None:
        raise ValueError("merge_sites does not go with a stack of gain matrices")
    _, firsts, site = np.unique(
        nodes.stations_m + 0.0, axis=0, return_index=True, return_inverse=True
    )
    leader, kept = firsts[site.ravel()], np.sort(firsts)
    heights = nodes.station_heights_m
    shared = {"subnetwork": nodes.station_subnetwork, "gains": nodes.gains, "height": heights}
    for what, values in shared.items():
        same = True if values is None else np.atleast_2d(values == values[..., leader]).all(axis=0)
        for index in np.flatnonzero(np.logical_not(same)).tolist():
            raise ValueError(
                f"{table.where(index)}: its {what} is not that of an earlier row "
                "at this position; leave merge_sites out"
            )
    return replace(
        nodes,
        antennas=np.bincount(leader, nodes.antennas)[kept].astype(np.int64),
        stations_m=nodes.stations_m[kept],
        station_heights_m=None if heights is None else heights[kept],
        station_subnetwork=None
        if nodes.station_subnetwork is None
        else nodes.station_subnetwork[kept],
        gains=None if nodes.gains is None else np.ascontiguousarray(nodes.gains[:, kept]),
    )


def _path(file: object) -> Path:
    if not isinstance(file, str | PathLike):
        raise ValueError(f"expected the path of a file, not {type(file).__name__}")
    return Path(file).expanduser()


def _located(table: Table | None) -> bool:
    return table is not None and (table.has(*METRES) or table.has(*DEGREES))


def _fitted(
    source: Source, stack: Vector, users: Table | None, stations: Table | None, options: GainOptions
) -> Vector:
    """Each matrix has an entry for every row of the tables, and keeps those that they kept."""
    matrix = stack[0]
    sides = list(zip((users, stations), matrix.shape, strict=True))
    expected = tuple(table.total if table else size for table, size in sides)
    if expected != matrix.shape:
        fits = all(
            table is None or table.total == size
            for table, size in zip((users, stations), matrix.shape[::-1], strict=True)
        )
        hint = ""
        if options.axes is not None:
            hint = "; is gains_axes right?"
        elif fits:
            rows = "users" if options.rows == "stations" else "stations"
            hint = f"; it looks transposed, so set gains_rows to {rows}"
        if len(stack) > 1 and options.axes is None:
            hint += f"; is setups_axis right, with {len(stack):,} setups?"
        raise ValueError(
            f"{source}: its shape is {matrix.shape}, but the tables "
            f"give (user, station) = {expected}{hint}"
        )
    if all(table is None or len(table.rows) == size for table, size in sides):
        return stack
    kept = (table.places if table else range(size) for table, size in sides)
    return stack[np.ix_(range(len(stack)), *kept)]


def _require_a_row_each(channels: Deployment, users: Table | None, stations: Table | None) -> None:
    counts = {"users": (users, channels.K), "stations": (stations, len(channels.antennas))}
    for role, (table, count) in counts.items():
        if table and len(table.rows) != count:
            raise ValueError(
                f"{table.name} has {len(table.rows):,} {role}, and the channels have {count:,}; "
                "are channels_axes and antennas right?"
            )


def _heights(table: Table | None) -> Vector | None:
    if table is None or not table.has(HEIGHT):
        return None
    most = _checks.MAX_COORDINATE_M
    return _checks.finite(f"{table.name}: heights", table.numbers(HEIGHT)[:, 0], -most, most)


def _antennas(table: Table) -> Vector:
    counts = table.numbers("antennas")[:, 0]
    for index in np.flatnonzero(
        (counts < 1) | (counts > _checks.MAX_ANTENNAS) | (counts % 1 != 0)
    ).tolist():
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
        raise ValueError(f"{users.name}: no station shares a value of its 'subnetwork' column")
    numbers = {key: m for m, key in enumerate(sorted({*station_keys, *user_keys}))}
    station_labels, user_labels = (
        np.array([numbers[key] for key in keys]) if keys else None
        for keys in (station_keys, user_keys)
    )
    return station_labels, user_labels
