"""A scenario's network, trips and corridors, read and checked against each other."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from hovtcs.models.inputs.cells import tidy
from hovtcs.models.inputs.errors import InputError, brief, suggestion
from hovtcs.models.inputs.networks import gmns, tntp
from hovtcs.models.inputs.networks.places import read_places
from hovtcs.models.inputs.networks.records import Link, Network, Places, Trips, plain_id, some
from hovtcs.models.inputs.networks.sources import Source, open_source
from hovtcs.models.inputs.networks.trips import read_trips

_KEPT = 4  # files, since a comparison or a fit builds many models from the same


@dataclass(frozen=True)
class Pair:
    origin: str  # zones, as the trips name them
    destination: str
    start: str  # their nodes
    end: str
    persons: float


@dataclass(frozen=True)
class Corridor:
    name: str
    links: Sequence[Link]
    lanes: int | None
    cost: float  # of one managed lane


@dataclass(frozen=True)
class Roads:
    links: Sequence[Link]
    pairs: Sequence[Pair]
    corridors: Sequence[Corridor]
    closed_to_through: frozenset[str]
    places: Places
    warnings: Sequence[str]
    notes: Sequence[str]

    def __deepcopy__(self, _: Any) -> Self:
        return self

    def find(self, name: str) -> list[Link]:
        """By id, or all from one node to another as tail-head. An undirected link's id gives both ways."""
        by_id, by_ends = (table.get(name.strip()) or table.get(tidy(name)) for table in self._spellings)
        if by_id and by_ends and not set(by_id) <= set(by_ends) and not set(by_ends) <= set(by_id):
            raise InputError(f"{brief(name)} is one link's id and another's ends. Name it the other way.")
        if not (found := by_id or by_ends):
            turned = "-".join(name.split("-")[::-1])
            hint = (
                f"There is only {turned}."
                if turned in self._spellings[1]
                else "Write tail-head or a link's id."
            )
            raise InputError(f"The network has no link {brief(name)} that is open to cars. {hint}")
        return found

    @functools.cached_property
    def _spellings(self) -> tuple[dict[str, list[Link]], dict[str, list[Link]]]:
        by_id, by_ends = dict[str, list[Link]](), dict[str, list[Link]]()
        for link in self.links:
            for name in {link.id, link.name} - {f"{link.tail}-{link.head}"} | {link.id}:
                by_id.setdefault(name, []).append(link)
            by_ends.setdefault(f"{link.tail}-{link.head}", []).append(link)
        return by_id, by_ends


def roads_of(model: Any) -> Roads | None:
    """Those that a network formulation was built on."""
    return roads if isinstance(roads := getattr(model, "roads", None), Roads) else None


def read_roads(s: Any) -> Roads:
    """`s` is asked only for the keys that its files leave open, so that the others are warned of."""
    if s.network is None:
        raise InputError("This formulation needs a network. Set 'network' and 'trips' in the scenario.")
    source = open_source(s.network)
    network: Network = _read(gmns.read_folder if source.is_folder else _read_tntp, source, s)
    if s.trips is None and "demand.csv" not in source.files:
        raise InputError("'network' needs 'trips'. Name a TNTP, CSV or OMX file.")
    trips = _read(_read_trips, source.part("demand.csv") if s.trips is None else open_source(s.trips), s)
    pairs, remarks = _pairs(network, trips, s.trips_scale)
    places = network.places if s.nodes is None else _placed(network, open_source(s.nodes))
    if any(not isinstance(toll := link.columns.get("toll", 0), str) and toll for link in network.links):
        remarks.append(
            'The links have tolls, which are charged only if a copy of the formulation adds link["toll"].'
        )
    warnings = [*network.warnings, *trips.warnings, *remarks]
    roads = Roads(network.links, pairs, (), network.closed_to_through, places, warnings, network.notes)
    corridors = _corridors(roads, s)
    return replace(
        roads, corridors=corridors, warnings=[*warnings, *filter(None, map(_doubt_lanes, corridors))]
    )


def _read_tntp(source: Source, _: Any) -> Network:
    return tntp.read_links(source)


def _read_trips(source: Source, setting: Callable[[str], Any]) -> Trips:
    return read_trips(source, lambda: setting("trips_matrix"))


_known: dict[tuple[Any, Source], tuple[dict[str, Any], Any]] = {}


def _read(reader: Any, source: Source, s: Any) -> Any:
    """Anew only if the file has changed, or a key that the reader asked for."""
    asked, found = _known.pop((reader, source), ({}, None))
    if found is None or any(s[key] != value for key, value in asked.items()):
        asked = {}
        found = reader(source, lambda key: asked.setdefault(key, s[key]))
    _known[reader, source] = asked, found
    for old in list(_known)[:-_KEPT]:
        del _known[old]
    return found


def _pairs(network: Network, trips: Trips, scale: float) -> tuple[list[Pair], list[str]]:
    between = {zones: persons for zones, persons in trips.persons.items() if zones[0] != zones[1]}
    nodes, remarks = _zone_nodes(network, trips, list(dict.fromkeys(z for zones in between for z in zones)))
    pairs = [Pair(o, d, nodes[o], nodes[d], scale * n) for (o, d), n in between.items() if nodes[o] != nodes[d]]
    if not pairs:
        raise InputError(f"{trips.path} has no trips from one zone to another. Check the file.")
    if len(pairs) < len(trips.persons):
        within = scale * sum(trips.persons.values()) - sum(pair.persons for pair in pairs)
        remarks.append(f"{within:,.6g} trips stay within their zone. They use no link, and are in no result.")
    return pairs, remarks


def _zone_nodes(network: Network, trips: Trips, zones: list[str]) -> tuple[dict[str, str], list[str]]:
    """By zone_id where that picks one node for each zone. Otherwise a zone is the node with its id."""
    ends = [end for link in network.links for end in (link.tail, link.head)]
    by_zone = _matched(zones, {zone: nodes[0] for zone, nodes in network.zones.items() if len(nodes) == 1})
    if len(by_zone) == len(zones):
        return by_zone, []
    by_node = _matched(zones, dict(zip(ends, ends, strict=True)))
    strays = [zone for zone, node in by_node.items() if node not in network.zones.get(zone, [node])]
    by_own_id = 2 * len(strays) <= len(by_node) and len(by_node) >= len(by_zone)
    if lost := [zone for zone in zones if zone not in (by_node if by_own_id else by_zone)]:
        unknown = set(lost)
        count = sum(n for pair, n in trips.persons.items() if not unknown.isdisjoint(pair))
        several = " Of a zone's several nodes, give one the node_type centroid." * (lost[0] in network.zones)
        nearest = "" if several or lost[0].isdecimal() else f" {suggestion(lost[0], dict.fromkeys(ends))[:200]}"
        raise InputError(
            f"{trips.path} has {count:,.6g} trips for zones that are no node on a road: {some(lost)}. Correct "
            f"the zones, or add their links.{several}{nearest}"
        )
    said = f"Zones are taken as the nodes with the same id, though zone_id puts some elsewhere: {some(strays)}."
    return by_node, [said] * bool(strays)


def _matched(names: list[str], known: Mapping[str, Any]) -> dict[str, Any]:
    """Exactly; or else as numbers, since a spreadsheet turns 007 into 7."""
    loosely = {plain_id(name): value for name, value in known.items()}
    found = {name: known.get(name, loosely.get(plain_id(name))) for name in names}
    return {name: value for name, value in found.items() if value is not None}


def _placed(network: Network, source: Source) -> Places:
    places, ends = read_places(source), [end for link in network.links for end in (link.tail, link.head)]
    if not (points := _matched(ends, places.points)):
        raise InputError(f"{source.path} places none of the network's nodes. Check that it belongs to them.")
    return Places(points, places.epsg)


def _doubt_lanes(corridor: Corridor) -> str | None:
    stated = {link.name: link.columns.get("lanes") for link in corridor.links if corridor.lanes}
    if other := [
        name for name, lanes in stated.items() if isinstance(lanes, float) and lanes != corridor.lanes
    ]:
        return (
            f"The corridor {brief(corridor.name)} has lanes = {corridor.lanes}, so a managed lane takes that "
            f"part of each link. But the file gives other lanes for {some(other)}."
        )
    return None


def _corridors(roads: Roads, s: Any) -> list[Corridor]:
    corridors, owners = [], dict[Link, str]()
    for entry in s.corridors:
        try:
            links = list(dict.fromkeys(link for name in entry.links for link in roads.find(str(name))))
        except InputError as error:
            raise InputError(f"The corridor {brief(entry.name)}: {error}") from None
        for link in links:
            if owners.setdefault(link, entry.name) != entry.name:
                raise InputError(
                    f"The link {link.name} is in the corridors {brief(owners[link])} and {brief(entry.name)}. "
                    "Keep it in one."
                )
        corridors.append(Corridor(entry.name, links, entry.lanes or s.lanes, entry.cost))
    return corridors
