"""A folder in the General Modeling Network Specification."""

import contextlib
import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from hovtcs.models.inputs.errors import InputError, brief
from hovtcs.models.inputs.networks.places import NODE, points_in
from hovtcs.models.inputs.networks.records import (
    Link,
    Network,
    Places,
    Point,
    plain_id,
    require_few_links,
    some,
)
from hovtcs.models.inputs.networks.sources import Source
from hovtcs.models.inputs.networks.tables import Table, is_empty
from hovtcs.models.inputs.networks.units import METRES, METRES_A_MINUTE, doubt_lengths, unit_of

_CARS = {"all", "any", "auto", "automobile", "car", "cars", "drive", "motor_vehicle", "sov", "vehicle"}
_NO_CARS = re.compile(r"walk|ped|foot|bi(ke|cycle)|bus|transit|rail|tram|truck|hov|taxi|none|parking|shoulder")
_TIME, _B, _POWER = ("free_flow_time", "vdf_fftt"), ("vdf_alpha", "bpr_alpha"), ("vdf_beta", "bpr_beta")
_DELAY = re.compile(r"(vdf_|bpr_)?(alpha|beta|fftt)\w{0,3}|b|power")
_TRUTH = {"true": True, "t": True, "yes": True, "1": True, "false": False, "f": False, "no": False, "0": False}


def read_folder(source: Source, setting: Callable[[str], Any]) -> Network:
    """`setting` gives a scenario's key, and is asked only for those that the files leave open."""
    for name in (name for name in ("link.csv", "node.csv") if name not in source.files):
        raise InputError(f"{source.path} has no {name}. Name a GMNS folder, or a TNTP file of links.")
    config, table = _config(source), Table(source.part("link.csv"))
    table.require_header(["from_node_id"], ["to_node_id"])
    require_few_links(table.path, len(table.rows))
    length, speed = (
        unit_of(setting(key) or config.get(column), units, key, key if setting(key) else str(source.path))
        for key, column, units in (
            ("length_unit", "long_length", METRES),
            ("speed_unit", "speed", METRES_A_MINUTE),
        )
    )
    nodes = _Nodes(Table(source.part("node.csv")))
    reader = _Links(table, nodes, _car_uses(source), METRES[length] / METRES_A_MINUTE[speed], setting)
    if not reader.links:
        raise InputError(f"{table.path} has no link that is open to cars. Check its rows and allowed_uses.")
    require_few_links(table.path, len(reader.links))
    code = re.search(r"\d{4,6}", config.get("crs", ""))
    places = Places(
        nodes.points, int(code[0]) if code else 4326 if "wgs" in config.get("crs", "").lower() else None
    )
    doubts = doubt_lengths(table.path, reader.links, places, length, is_confirmed=bool(setting("length_unit")))
    closed = [f"{len(names):,} {why}" for why, names in reader.closed.items()]
    notes = [f"Links that are closed to cars and left out: {some(closed)}."] * bool(closed)
    notes += ["No node has the node_type centroid, so traffic may pass through zones."] * (not nodes.centroids)
    assumed = [f"In link.csv, these links {what}: {some(names, 3)}." for what, names in reader.doubts.items()]
    unused = [name for name in table.header if _DELAY.fullmatch(name) and name not in (*_TIME, *_B, *_POWER)]
    assumed += [
        f"In link.csv, {some(unused)} is not used. Name such columns {_TIME[0]}, {_B[0]} and {_POWER[0]}."
    ] * bool(unused)
    return Network(reader.links, frozenset(nodes.centroids), places, nodes.zones, [*doubts, *assumed], notes)


def _config(source: Source) -> dict[str, str]:
    if "config.csv" not in source.files:
        return {}
    table = Table(source.part("config.csv"))
    table.require_header(["long_length", "speed", "crs", "dataset_name"])
    return next(({k: v for k, v in cells.items() if not is_empty(v)} for _, cells in table.records()), {})


def _uses(text: str) -> set[str]:
    return {re.sub(r"\s+", "_", word.strip()) for word in re.split(r"[,;|]", text.lower())} - {""}


def _car_uses(source: Source) -> set[str]:
    """With the groups that hold a car, however deep."""
    cars, groups = set(_CARS), {}
    if "use_group.csv" in source.files:
        table = Table(source.part("use_group.csv"))
        table.require_header(["use_group"], ["uses"])
        groups = {name: _uses(c["uses"]) for _, c in table.records() for name in _uses(c["use_group"])}
    for _ in groups:
        cars |= {name for name, members in groups.items() if members & cars}
    return cars


class _Nodes:
    def __init__(self, table: Table) -> None:
        table.require_header(NODE[:1])
        self.points, self._path = points_in(table), table.path
        records = {cells["node_id"]: cells for _, cells in table.records()}
        self._known = {plain_id(node): node for node in records} | {node: node for node in records}
        self.centroids = [node for node, c in records.items() if "centroid" in c.get("node_type", "").lower()]
        self.zones: dict[str, list[str]] = {}
        for node in self.centroids or records:
            if (zone := records[node].get("zone_id", "")).lower() not in ("", "nan", "null"):
                self.zones.setdefault(plain_id(zone) if "." in zone else zone, []).append(node)

    def named(self, text: str, place: str) -> str:
        if (node := self._known.get(text) or self._known.get(plain_id(text))) is None:
            raise InputError(f"{place}: the node {brief(text)} is not in {self._path.name}. Add it there.")
        return node


class _Links:
    def __init__(
        self, table: Table, nodes: _Nodes, cars: set[str], minutes: float, setting: Callable[[str], Any]
    ) -> None:
        """`minutes` are those of one unit of length at one unit of speed."""
        self._table, self._nodes, self._minutes, self._setting = table, nodes, minutes, setting
        self.links: list[Link] = []
        self.closed: dict[str, list[str]] = defaultdict(list)  # the links' ids, by why
        self.doubts: dict[str, list[str]] = defaultdict(list)
        names: set[str] = set()
        for number, (place, cells) in enumerate(table.records(), 1):
            cells = {k: "" if is_empty(text) and not k.endswith("_id") else text for k, text in cells.items()}
            name, uses = cells.get("link_id") or str(number), _uses(cells.get("allowed_uses", ""))
            if name in names:
                raise InputError(f"{place}: the link_id {brief(name)} is repeated. Give each link its own.")
            names.add(name)
            if uses and not uses & cars:
                self.closed[f"for {', '.join(sorted(uses))}"].append(name)
                if unknown := [use for use in sorted(uses) if not _NO_CARS.search(use)]:
                    self.doubts[
                        f"are left out, as allowed_uses {brief(unknown[0])} is not known to mean cars"
                    ].append(name)
            elif self._number(cells, place, "lanes") == 0:
                self.closed["with 0 lanes"].append(name)
            else:
                self.links += self._directions(self._link(name, place, cells), cells.get("directed", ""))

    def _number(self, cells: dict[str, str], place: str, *keys: str) -> float | None:
        return next((self._table.number(cells[key], place, key) for key in keys if cells.get(key)), None)

    def _link(self, name: str, place: str, cells: dict[str, str]) -> Link:
        def number(*keys: str) -> float | None:
            return self._number(cells, place, *keys)

        tail, head = (self._nodes.named(cells[key], place) for key in ("from_node_id", "to_node_id"))
        length, speed, time = number("length"), number("free_speed"), number(*_TIME)
        if length is None or (time is None and length and not (speed or 0) > 0):
            raise InputError(f"{place}: the link needs a length, and a free_speed above 0. Add them.")
        b, power, lanes = number(*_B), number(*_POWER), number("lanes")
        if time and length and speed and not 1 / 3 < length / speed * self._minutes / time < 3:
            self.doubts[
                "have a free_flow_time, taken as minutes, that contradicts their length and speed"
            ].append(name)
        capacity = number("capacity") or 0.0
        if not capacity and "connector" in cells.get("facility_type", "").lower():
            b = 0.0
        elif lanes is None:
            self.doubts["have no `lanes`, and are given one"].append(name)
        columns: dict[str, float | str] = dict(cells)
        for key in (key for key, text in cells.items() if text[-1:].isdigit()):
            with contextlib.suppress(InputError):
                columns[key] = self._table.number(cells[key], place, key)
        return Link(
            name,
            name,
            tail,
            head,
            capacity * (lanes or 1.0),
            length,
            length / (speed or 1.0) * self._minutes if time is None else time,
            self._setting("bpr_alpha") if b is None else b,
            self._setting("bpr_beta") if power is None else power,
            place,
            columns,
            _shape(cells.get("geometry", ""), self._nodes.points.get(tail)),
        )

    def _directions(self, link: Link, directed: str) -> list[Link]:
        if not directed:
            self.doubts["leave `directed` empty, and are taken as one-way"].append(link.id)
        elif (word := plain_id(directed.lower())) not in _TRUTH:
            raise InputError(f"{link.place}: directed is {brief(directed)}. Write true or false.")
        elif not _TRUTH[word]:
            back = replace(link, name=f"{link.id}:back", tail=link.head, head=link.tail, shape=link.shape[::-1])
            return [replace(link, name=f"{link.id}:forth"), back]
        return [link]


def _shape(text: str, start: Point | None) -> list[Point]:
    """A WKT line, from the end that is nearer to `start`. It serves maps alone, so any other is no error."""
    found = re.fullmatch(r"linestring\s*[zm]*\s*\((.*)\)", text, re.IGNORECASE)
    try:
        shape = [(float(x), float(y)) for x, y, *_ in map(str.split, found[1].split(","))] if found else []
    except ValueError:
        return []
    if len(shape) < 2 or start is None or not all(abs(x) + abs(y) < 1e15 for x, y in shape):
        return []
    first, last = (abs(x - start[0]) + abs(y - start[1]) for x, y in (shape[0], shape[-1]))
    return shape if first <= last else shape[::-1]
