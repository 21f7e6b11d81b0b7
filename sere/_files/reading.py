"""What a user's files say about a deployment, and an account of what was read."""

import logging
import re
from dataclasses import replace
from itertools import islice

import numpy as np

from sere import _checks
from sere._files import coordinates
from sere._files.channels import normalized, read_channels, read_correlation
from sere._files.gains import read_gains
from sere._files.keywords import Files
from sere._files.layouts import table_in
from sere._files.numbers import letters_of
from sere._files.sources import MAX_BYTES, Row, Source
from sere._files.tables import (
    DEGREES,
    HEIGHT,
    METRES,
    Body,
    Table,
    is_height,
    key_of,
    require_metres,
    with_columns,
)
from sere._nodes.deployment import Deployment, checked_antennas
from sere._nodes.realism import are_above_the_sea
from sere._types import Indices, Vector

MAX_FILTERED_BYTES = 2**33
_ROWS_AT_ONCE, _MOST_PAIRED = 100_000, 2000
_WHICH_HEIGHTS = "set heights to the heading of those above the ground, or to false for none"


def read_deployment(files: Files) -> Deployment:
    _require_a_network(files)
    given = {"station": files.stations, "user": files.users}
    tables = {role: _read_table(files, role) for role in given if given[role] is not None}
    _require_all_used(files, list(tables.values()))
    stations, users = tables.get("station"), tables.get("user")
    antennas, lines = files.antennas, list[str]()
    if antennas is None and stations and stations.has("antennas"):
        antennas = _antennas(stations)
    if files.channels is not None:
        nodes = read_channels(files, antennas)
        _require_a_row_each(nodes, tables)
        antennas, lines = nodes.antennas, list(nodes.notes)
    elif files.gains is not None:
        stack, line = read_gains(files, tables)
        nodes = Deployment(np.ones(stack.shape[2], int), gains=stack[0])
        nodes, lines = replace(nodes, setups=stack if len(stack) > 1 else None), [line]
    else:
        assert stations
        nodes = Deployment(np.ones(len(stations.places), int))
    said = {role: list(table.notes) for role, table in tables.items()}
    is_located = [one.has(*METRES) or one.has(*DEGREES) for one in tables.values()]
    if stations and (nodes.gains is None or is_located == [True, True]):
        nodes = _with_positions(nodes, tables, said)
    labels = _subnetworks(stations, users)
    nodes = replace(nodes, station_subnetwork=labels[0], user_subnetwork=labels[1])
    if antennas is not None:
        nodes = replace(nodes, antennas=checked_antennas(antennas, len(nodes.antennas)))
    if files.merge_sites:
        nodes = _merged(nodes, stations)
        said["station"].append(f"merged into {len(nodes.antennas):,} sites")
    if files.correlation is not None:
        matrices = read_correlation(files, nodes.K, len(nodes.antennas))
        if antennas is None and not files.merge_sites:
            nodes = replace(nodes, antennas=nodes.antennas * matrices.shape[-1])
        nodes = replace(nodes, correlation=normalized(files, matrices, nodes.antennas))
        lines.append(f"correlation: {files.correlation}: matrices of shape {matrices.shape}")
    lines = [f"{role}s: {tables[role].name}: {'; '.join(said[role])}" for role in said] + lines
    lines = [re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", line) for line in (*lines, _totals(nodes))]
    for line in lines:
        logging.getLogger("sere").info("%s", line)
    return replace(nodes, notes=tuple(lines))


def _require_a_network(files: Files) -> None:
    chooses_rows = files.near or files.where or files.merge_sites
    if files.stations is None and files.gains is None and files.channels is None:
        raise ValueError("give a table of stations, or a gain matrix, or channels")
    if files.channels is not None and (files.gains is not None or files.correlation is not None):
        raise ValueError("your own channels replace gains and correlation; leave those out")
    if files.channels is not None and chooses_rows:
        raise ValueError("near, where and merge_sites do not go with your own channels")
    if files.stations is None and files.users is None and chooses_rows:
        raise ValueError(
            "near, where and merge_sites choose among the rows of tables, and none is given"
        )
    if files.crs:
        coordinates.transformer(files.crs)


def _read_table(files: Files, role: str) -> Table:
    most_bytes = MAX_FILTERED_BYTES if files.near or files.where else MAX_BYTES
    source = Source.of(getattr(files, f"{role}s"), most_bytes)
    table = _with_heights(with_columns(table_in(source, f"{role}s", files)), files.heights)
    body = Body(table, files.where or {}, coordinates.quick_test_of_distance(table, files))
    found, rows, places = iter(body), list[Row](), list[int]()
    while batch := list(islice(found, _ROWS_AT_ONCE)):
        part = replace(table, rows=[row for _, row in batch], places=[place for place, _ in batch])
        if not rows:
            table = coordinates.with_crs(part, files.crs)
        part = replace(table, rows=part.rows, places=part.places)
        part = coordinates.nearby(part, files.near, body.skipped) if files.near else part
        rows, places = rows + list(part.rows), places + part.places
        if len(rows) > _checks.MAX_USERS:
            raise ValueError(
                f"{source}: over the limit of {_checks.MAX_USERS:,} rows; choose fewer with near "
                "or where"
            )
    skipped = ", ".join(f"{count:,} {why}" for why, count in body.skipped.items() if count)
    if not body.count:
        raise ValueError(f"{source}: a table needs rows under its header")
    if not rows:
        seen = f", whose column has values such as {', '.join(sorted(body.values_seen))}"
        seen += "; if those look garbled, save the file as UTF-8" * (not seen.isascii())
        raise ValueError(
            f"{source}: no row is left ({skipped}); check near=(lat, lon, radius_m) and where"
            + seen * bool(body.values_seen)
        )
    said = f"{len(rows):,} {table.unit}s kept, " + (
        f"skipped {skipped}" if skipped else "none skipped"
    )
    table = replace(table, rows=rows, places=places, total=body.count, notes=(said, *table.notes))
    if table.has(*METRES) and not table.crs:
        require_metres(table, table.heading("x"), "or give its crs")
    if not table.has(HEIGHT) or files.heights is True:
        return table
    return table if _is_named(table.heading(HEIGHT), files.heights) else _with_plain_heights(table)


def _is_named(heading: str, wanted: bool | str | None) -> bool:
    return isinstance(wanted, str) and letters_of(heading) == letters_of(wanted)


def _with_heights(table: Table, wanted: bool | str | None) -> Table:
    places = [place for place, heading in enumerate(table.header) if _is_named(heading, wanted)]
    places = places or [place for place, heading in enumerate(table.header) if is_height(heading)]
    shown = " and ".join(repr(table.header[place][:40]) for place in places)
    if not places or wanted is False:
        return table
    if len(places) > 1:
        raise ValueError(f"{table.name}: {shown} may both be heights; {_WHICH_HEIGHTS}")
    require_metres(table, table.header[places[0]], "or set heights=false")
    return replace(table, columns=table.columns | {HEIGHT: places[0]})


def _with_plain_heights(table: Table) -> Table:
    """For heights that the user has not spoken of."""
    heading = table.heading(HEIGHT)
    if not any(cell.strip("0.,") for cell in table.cells(HEIGHT)):  # as maps on the ground have
        return replace(table, columns={k: v for k, v in table.columns.items() if k != HEIGHT})
    if letters_of(heading).startswith("alt") or are_above_the_sea(table.numbers(HEIGHT)):
        raise ValueError(f"{table.name}: {heading!r} may count from the sea; {_WHICH_HEIGHTS}")
    return table


def _require_all_used(files: Files, tables: list[Table]) -> None:
    headings = [heading for table in tables for heading in table.header if heading]
    named = {"where": list(files.where or ()), "position_columns": files.position_columns or []}
    named["heights"] = [files.heights] if isinstance(files.heights, str) else []
    for key, columns in named.items():
        for column in (c for c in columns if letters_of(c) not in map(letters_of, headings)):
            raise ValueError(
                f"{files.stations or files.users or files.gains}: {key}: no table has the column "
                f"{column!r}; there are {', '.join(headings):.500}"
            )
    if files.heights is True and not any(table.has(HEIGHT) for table in tables):
        raise ValueError(
            f"{files.stations or files.users or files.gains}: heights: no table has a column named "
            "z, height or altitude. A third coordinate of GeoJSON counts from the sea, and so does "
            "KML's unless it is relativeToGround; give the heights above the ground as a property"
        )


def _with_positions(
    nodes: Deployment, tables: dict[str, Table], said: dict[str, list[str]]
) -> Deployment:
    found, columns = coordinates.positions(list(tables.values()))
    points, heights = dict(zip(tables, found, strict=True)), {}
    for (role, table), used in zip(tables.items(), columns, strict=True):
        said[role].insert(1, used)
        _checks.positions(f"{table.name}: positions", points[role], _checks.MAX_USERS)
        if table.has(HEIGHT):
            most, given = _checks.MAX_COORDINATE_M, table.numbers(HEIGHT)[:, 0]
            heights[role] = _checks.finite(f"{table.name}: heights", given, -most, most)
            said[role].append(f"heights from {table.heading(HEIGHT)!r}, in metres")
    said["station"] += coordinates.check_stations(tables["station"], found[0], len(tables) == 1)
    if "user" in tables:
        coordinates.check_users(tables["user"], found[1], found[0])
    return replace(
        nodes,
        stations_m=points["station"],
        users_m=points.get("user"),
        station_heights_m=heights.get("station"),
        user_heights_m=heights.get("user"),
        may_lack_units=any(map(coordinates.lacks_units, tables.values())),
    )


def _totals(nodes: Deployment) -> str:
    users = "users dropped at random" if nodes.K is None else f"{nodes.K:,} users"
    stations = f"{len(nodes.antennas):,} station" + "s" * (len(nodes.antennas) > 1)
    text = f"read: {users}, {stations} with {nodes.antennas.sum():,} antennas"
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
    shared = {"subnetwork": nodes.station_subnetwork, "gain": nodes.gains, "height": heights}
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


def _require_a_row_each(channels: Deployment, tables: dict[str, Table]) -> None:
    for role, table in tables.items():
        count = channels.K if role == "user" else len(channels.antennas)
        if table.total != count:
            raise ValueError(
                f"{table.name} has {table.total:,} {role}s, and the channels have {count:,}; "
                "are channels_axes and antennas right?"
            )


def _antennas(table: Table) -> Vector:
    counts = table.numbers("antennas")[:, 0]
    for index in np.flatnonzero(
        (counts < 1) | (counts > _checks.MAX_ANTENNAS) | (counts % 1 != 0)
    ).tolist():
        raise table.error(index, "antennas", f"{counts[index]:g} is not a positive whole number")
    return counts


def _subnetworks(
    stations: Table | None, users: Table | None
) -> tuple[Indices | None, Indices | None]:
    """Labels may be any numbers or names; they are numbered from 0 in sorted order."""
    station_keys, user_keys = (
        list(map(key_of, table.texts("subnetwork"))) if table and table.has("subnetwork") else []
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
