"""The nodes' coordinates, from a TNTP, CSV or GeoJSON file."""

import json
import math
import re

from hovtcs.models.inputs.errors import InputError
from hovtcs.models.inputs.networks.records import Places, Point, folded, plain_id
from hovtcs.models.inputs.networks.sources import Source
from hovtcs.models.inputs.networks.tables import Table, is_empty, read_number
from hovtcs.models.inputs.networks.tntp import lines_of, text_of, words_of

NODE = ("node_id", "node", "id", "n", "nodeid")
_X, _Y = ("x_coord", "x", "lon", "longitude", "lng"), ("y_coord", "y", "lat", "latitude")


def read_places(source: Source) -> Places:
    if source.data.startswith(b"PK") or source.path.suffix.lower() == ".csv":
        table = Table(source)
        table.require_header(NODE, _X, _Y)
        return Places(points_in(table))
    if text_of(source).lstrip().startswith("{"):
        return _from_geojson(source)
    points: dict[str, Point] = {}
    order = [1, 2]
    for place, line in lines_of(source):
        words = words_of(line.lstrip("~"))
        if line[0].isdigit():
            if len(words) < 3:
                raise InputError(f"{place} is no node. Write its number, then x, then y.")
            x, y = (read_number(words[i], place, "a coordinate") for i in order)
            points[plain_id(words[0])] = _point(x, y, place)
        elif len(words) > 2 and folded(words[1]) in _Y:
            order = [2, 1]
    return Places(points)


def points_in(table: Table) -> dict[str, Point]:
    node, x, y = (table.column(names) for names in (NODE, _X, _Y))
    points: dict[str, Point] = {}
    for place, cells in table.records() if node and x and y else ():
        assert node and x and y
        if cells[node] in points:
            raise InputError(f"{place}: the node {cells[node]} is repeated. Keep one row.")
        if not (is_empty(cells[x]) or is_empty(cells[y])):
            points[cells[node]] = _point(
                table.number(cells[x], place, x), table.number(cells[y], place, y), place
            )
    return points


def _from_geojson(source: Source) -> Places:
    try:
        whole, points = json.loads(text_of(source)), {}
        for feature in whole["features"]:
            known = {"id": feature.get("id")} | {folded(k): v for k, v in (feature["properties"] or {}).items()}
            node = next(str(known[key]) for key in NODE if known.get(key) is not None)
            x, y, *_ = feature["geometry"]["coordinates"]
            points[plain_id(node)] = _point(float(x), float(y), f"{source.path}, node {node}")
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, StopIteration, RecursionError):
        raise InputError(
            f"{source.path} is no GeoJSON of nodes. Each feature must be a point with an id or node_id."
        ) from None
    code = re.search(r"EPSG:+(\d+)", json.dumps(whole.get("crs")))
    return Places(points, int(code[1]) if code else None)


def _point(x: float, y: float, place: str) -> Point:
    if not math.isfinite(x + y):
        raise InputError(f"{place}: a coordinate is not finite. Correct it.")
    return x, y
