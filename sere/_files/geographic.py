"""GeoJSON and KML as tables. Nothing that a file refers to is ever loaded."""

import json
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from sere._files.sources import Source
from sere._files.tables import DEGREES, METRES, Table, meaning

_MOST_PROPERTIES = 1000


class _Feature(NamedTuple):
    points: list[Any]
    properties: dict[str, Any]


def table_in(source: Source) -> Table | None:
    """None for any other kind of file, as told by its name or its first characters."""
    start = "" if source.suffix == ".xlsx" else next(source.texts(), "")[:4096]
    is_kml = source.suffix == ".kml" or re.match(r"\s*<(\?xml|kml|!DOCTYPE)", start)
    is_json = source.suffix in (".geojson", ".json") or re.match(r'\s*\{\s*"\w+"\s*:', start)
    if not (is_kml or is_json):
        return None
    text, kind = "".join(source.texts()), "KML" if is_kml else "GeoJSON"
    opening = re.search(r"(?m)^[ \t]*(?=<)" if is_kml else r"(?m)^[ \t]*(?=[{\[])", text)
    text = text[opening.end() :] if opening else text  # after any title
    try:
        features, crs = (_of_kml if is_kml else _of_geojson)(text)
    except (ValueError, SyntaxError, RecursionError, TypeError, AttributeError) as error:
        raise ValueError(f"{source}: not valid {kind} ({error})") from None
    return _table_of(source, features, crs, kind)


def _table_of(source: Source, features: list[_Feature], crs: str | None, kind: str) -> Table:
    def text(value: Any) -> str:
        return "" if value is None or isinstance(value, list | dict) else str(value).strip()

    every = dict.fromkeys(name for feature in features for name in feature.properties)
    names = [name for name in every if (meaning(name) or "antennas") in ("antennas", "subnetwork")]
    names, rows = names[:_MOST_PROPERTIES], []
    for number, (points, properties) in enumerate(features, start=1):
        for point in points:
            if not isinstance(point, list) or not 2 <= len(point) <= 3 + (kind != "KML"):
                raise ValueError(f"{source}, feature {number}: a point needs two coordinates")
            rows.append((number, list(map(text, [*point[:2], *map(properties.get, names)]))))
    if not rows:
        raise ValueError(f"{source}: holds no points; export the sites as Point features")
    others = sum(not feature.points for feature in features)
    return Table(
        str(source),
        [*(METRES if crs else DEGREES), *names],
        rows,
        unit="feature",
        crs=crs,
        points_from=f"its {kind} points",
        notes=(f"{others:,} features that are no points are left out",) * bool(others),
    )


def _of_geojson(text: str) -> tuple[list[_Feature], str | None]:
    """A third coordinate counts from the sea (RFC 7946), so it is no height of ours."""
    content = json.loads(text)
    content = content if isinstance(content, dict) else {"features": content}
    features = [
        _Feature(list(_points(one.get("geometry", one))), dict(one.get("properties") or {}))
        for one in content.get("features", [content])
    ]
    # Only by its code, since a free definition could name files.
    declared = json.dumps(content.get("crs") or "CRS84")
    code = re.search(r'(?i)EPSG(?:[:/]+(?:[\d.]*[:/])?|".*"code": "?)(\d{4,6})\b', declared)
    if code is None and "CRS84" not in declared.upper():
        raise ValueError(f"its crs is no EPSG code, such as EPSG:3857, but {declared[:100]}")
    return features, None if code is None or code[1] == "4326" else f"EPSG:{code[1]}"


def _points(geometry: Any) -> Iterator[Any]:
    kind = str((geometry or {}).get("type")).lower()
    if kind == "point":
        yield geometry.get("coordinates")
    elif kind == "multipoint":
        yield from geometry.get("coordinates")
    elif kind == "geometrycollection":
        yield from (point for one in geometry.get("geometries") for point in _points(one))


def _of_kml(text: str) -> tuple[list[_Feature], None]:
    """A third coordinate is a height only where it counts from the ground."""
    from defusedxml import ElementTree

    root, features = ElementTree.fromstring(re.sub(r"^<\?xml[^>]*>", "", text), forbid_dtd=True), []
    for mark in root.iterfind(".//{*}Placemark"):
        found = {"name": mark.findtext("{*}name")}
        found |= {d.get("name", ""): d.findtext("{*}value") for d in mark.iterfind(".//{*}Data")}
        found |= {data.get("name", ""): data.text for data in mark.iterfind(".//{*}SimpleData")}
        points = [p.findtext("{*}coordinates", "").split(",") for p in mark.iterfind(".//{*}Point")]
        if mark.findtext(".//{*}Point/{*}altitudeMode", "").strip() == "relativeToGround":
            found["z"] = "".join(points[0][2:3])
        features.append(_Feature(points, found))
    return features, None
