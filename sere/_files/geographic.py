"""GeoJSON and KML as tables. Nothing that a file refers to is ever loaded."""

import io
import json
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sere._files.sources import MAX_BYTES, Source

MAX_NESTING = 100
_MOST_PROPERTIES = 1000


class Features(NamedTuple):
    points: list[tuple[int, Any, dict[str, Any]]]
    """Each with its feature's number, its coordinates, and its properties."""
    crs: str | None
    notes: list[str]

    def properties(self) -> list[str]:
        names = dict.fromkeys(name for _, _, properties in self.points for name in properties)
        return list(names)[:_MOST_PROPERTIES]


def kind_of(source: Source) -> str | None:
    """By its first characters, after any title."""
    if source.suffix in (".xlsx", ".npy", ".npz", ".mat"):
        return None
    start = next(source.texts(), "")[:4096]
    declared = source.suffix in (".geojson", ".json", ".kml")
    if re.search(r"<\?xml|<kml|<!DOCTYPE", start) and (declared or start.lstrip().startswith("<")):
        return "KML"
    if declared or re.match(r'\s*\{\s*"\w+"\s*:.*"(Feature|FeatureCollection)"', start, re.DOTALL):
        return "KML" if source.suffix == ".kml" else "GeoJSON"
    return None


def _text(source: Source, opening: str) -> str:
    text = "".join(
        Source(
            source.path, min(source.most_bytes, MAX_BYTES), source.member, source.gzipped
        ).texts()
    )
    start = re.search(rf"(?m)^[ \t]*{opening}", text)
    return text[start.end() - 1 :] if start else text


def _features(source: Source, points: list[Any], crs: str | None, others: int) -> Features:
    if not points:
        raise ValueError(f"{source}: holds no points; export the sites as Point features")
    notes = [f"{others:,} features that are no points are left out"] if others else []
    return Features(points, crs, notes)


def read_geojson(source: Source) -> Features:
    text = _text(source, r"[{\[]")
    try:
        content = json.loads(text)
    except RecursionError:
        content = None
    except ValueError as error:
        raise ValueError(f"{source}: not valid JSON ({error})") from None
    if content is None or _depth(text) > MAX_NESTING:
        raise ValueError(f"{source}: not GeoJSON, or nested past the limit of {MAX_NESTING} levels")
    features = content.get("features", [content]) if isinstance(content, dict) else content
    if not isinstance(features, list):
        raise ValueError(f"{source}: not GeoJSON; its features must be a list")
    points, others = [], 0
    for number, feature in enumerate(features, start=1):
        feature = feature if isinstance(feature, dict) else {}
        properties = feature["properties"] if isinstance(feature.get("properties"), dict) else {}
        found = list(_points(feature.get("geometry", feature)))
        if not all(isinstance(at, list) and len(at) >= 2 for at in found):
            raise ValueError(f"{source}, feature {number}: a point needs two coordinates")
        points += [(number, at, properties) for at in found]
        others += not found
    return _features(source, points, _declared_crs(source, content), others)


def _depth(text: str) -> int:
    brackets = re.sub(r'"[^"\\]*(?:\\.[^"\\]*)*"|[^"\[\]{}]+', "", text).encode()
    return int(
        np.cumsum(np.where(np.isin(np.frombuffer(brackets, np.uint8), list(b"[{")), 1, -1)).max(
            initial=0
        )
    )


def _points(geometry: Any) -> Iterator[Any]:
    kind = str(geometry.get("type")).lower() if isinstance(geometry, dict) else None
    inner = (
        geometry.get("geometries" if kind == "geometrycollection" else "coordinates")
        if kind
        else None
    )
    if kind == "point":
        yield inner
    elif kind in ("multipoint", "geometrycollection"):
        for one in inner if isinstance(inner, list) else [None]:
            yield from [one] if kind == "multipoint" else _points(one)


def _declared_crs(source: Source, content: Any) -> str | None:
    """Only by its code, since a free definition could name files."""
    if not isinstance(content, dict) or not content.get("crs"):
        return None
    declared = json.dumps(content["crs"])
    code = re.search(r'(?i)EPSG(?:[:/]+(?:[\d.]*[:/])?|".*"code": "?)(\d{4,6})\b', declared)
    if code is None and "CRS84" not in declared.upper():
        raise ValueError(
            f"{source}: its crs is no EPSG code ({declared[:100]}); declare one, as EPSG:3857"
        )
    return None if code is None or code[1] == "4326" else f"EPSG:{code[1]}"


def read_kml(source: Source) -> Features:
    from defusedxml import DefusedXmlException, ElementTree

    text = re.sub(r"^<\?xml[^>]*>", "", _text(source, "<"))
    points, depth, number, others = [], 0, 0, 0
    try:
        for event, element in ElementTree.iterparse(
            io.StringIO(text), ("start", "end"), forbid_dtd=True
        ):
            depth += 1 if event == "start" else -1
            if depth > MAX_NESTING:
                raise ElementTree.ParseError(f"it is nested past the limit of {MAX_NESTING} levels")
            if event == "end" and element.tag.rpartition("}")[2] == "Placemark":
                number, properties = number + 1, _kml_properties(element)
                found = [
                    point.findtext("{*}coordinates", "")
                    for point in element.iterfind(".//{*}Point")
                ]
                points += [(number, [*map(str.strip, at.split(","))], properties) for at in found]
                others += not found
                element.clear()
    except DefusedXmlException:
        raise ValueError(
            f"{source}: it declares a DTD or entities, which KML has none of; remove them"
        ) from None
    except ElementTree.ParseError as error:
        raise ValueError(f"{source}: not valid KML ({error})") from None
    for number, _, _ in (point for point in points if not 2 <= len(point[1]) <= 3):
        raise ValueError(
            f"{source}, feature {number}: a point needs longitude,latitude and at most a height"
        )
    return _features(source, points, None, others)


def _kml_properties(placemark: Any) -> dict[str, Any]:
    found = {"name": placemark.findtext("{*}name")}
    found |= {
        data.get("name", ""): data.findtext("{*}value") for data in placemark.iterfind(".//{*}Data")
    }
    return found | {
        data.get("name", ""): data.text for data in placemark.iterfind(".//{*}SimpleData")
    }
