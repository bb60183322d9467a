"""The index sets of a network formulation, and the numbers that follow from its data alone."""

import functools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from math import inf
from typing import Any, Literal

import pyomo.environ as pyo
from pyomo.core.expr import is_constant

from hovtcs.models.contract.arrays import Array
from hovtcs.models.contract.columns import Netted
from hovtcs.models.inputs.errors import InputError
from hovtcs.models.inputs.networks.records import MAX_PAIRS, Link, some
from hovtcs.models.inputs.networks.roads import Ends, Roads, read_roads, setting_of
from hovtcs.models.inputs.networks.schemes import Corridor
from hovtcs.models.inputs.networks.schemes import units as units
from hovtcs.models.inputs.networks.tolls import read_tolls
from hovtcs.models.inputs.scenario import ClassKeys
from hovtcs.models.travel.choices import modes, sharing
from hovtcs.models.travel.routes import Cheapest, Way, least_sums

_MAX_CHOICES, _MAX_STREAMS = 3 * MAX_PAIRS, 600_000  # each takes about as much memory as the pairs do
_NEW_COPY = "Start from a new copy, with `hovtcs new FILE.py --network`."
_THROUGH = ' If it may, set columns = {is_centroid = "", node_type = ""}.'
_CARPOOLS_FAVOURED = 0.75  # of the gene that sets one charge against the other


@dataclass(frozen=True)
class Arc:
    link: Link
    lanes: Literal["general", "managed"]
    corridor: str | None
    edge: Link  # the link as routes see it: managed lanes have nodes of their own where there is no access


def network_model(s: Any) -> Any:
    """A model with empty blocks, and these attributes. k is a class, o a mode, a an arc and w a pair.

    roads, corridors[name], tolls[link], groups[k], traffic[k], shares[k], commuters, modes[o]: the data
    policy; has_lanes: whether it has managed lanes; charges[name]: those that it levies
    open_to[k]: its modes, of which those take the first who take no other; barred[k, o]: the links closed to it
    arcs[a], with a = (link, lanes); pairs[w], with w = (origin, destination); pairs_of[k]; persons[k, *w]
    streams: each (k, o, *a) that has a flow; users[a]: its (k, o); choices: each (k, o, *w) but of first modes
    further_modes: each (k, o) of those; persons_of[k]: an Array of the persons in each of its pairs
    link, lane, population: Sets of the links' names, of the corridors' arcs and of each (k, *w)
    """
    if s.policy == "credits" and setting_of(s, "charges") and s.credit_supply is None:
        raise InputError(
            'Under the policy "credits", [[charges]] are in credits and need credit_supply. Set it; or set '
            'policy = "tolls" to charge money.'
        )
    roads = read_roads(s)
    tolls = read_tolls(roads.network, functools.partial(setting_of, s), roads.remarks)
    if roads.network.distance_factor and setting_of(s, "operating_cost"):
        roads.warnings.append("Length counts twice, by operating_cost and by <DISTANCE FACTOR>. Drop one.")
    m = _model(s, roads)
    m.tolls = tolls
    return m


def new_model(s: Any) -> Any:
    """For released copies: all classes have cars and the same trips, no tolls, and only converted lanes."""
    _refuse_later_keys(s)
    roads = read_roads(s)
    if roads.network.distance_factor or roads.network.toll_factor:
        roads.warnings.append(
            f"This copy of the formulation uses no <DISTANCE FACTOR> or <TOLL FACTOR>. {_NEW_COPY}"
        )
    if any(each.pce != 1 for each in roads.traffic.values()):
        roads.warnings.append(f"This copy of the formulation uses no pce of use_definition.csv. {_NEW_COPY}")
    if any(link.columns.get("toll") not in (None, "", 0) for link in roads.links):
        said = 'The links have tolls, which are charged only if this copy of the formulation adds link["toll"].'
        roads.warnings.append(said)
    return _model(s, roads)


def _refuse_later_keys(s: Any) -> None:
    for entry in (each for each in s.classes if each.traffic_keys):
        raise InputError(
            f"This copy of the formulation cannot give a class '{entry.traffic_keys[0]}'. {_NEW_COPY}"
        )
    later = ['the policy "tolls"'] * (s.policy == "tolls") + ["[[charges]]"] * bool(setting_of(s, "charges"))
    plain = {"add": False, "most_managed_lanes": None, "toll_per": "link", "access": None}
    for entry in s.corridors if s.network else ():
        later += [f"a corridor's '{key}'" for key, value in plain.items() if getattr(entry, key) != value]
    if later:
        raise InputError(f"This copy of the formulation does not know {later[0]}. {_NEW_COPY}")


def _model(s: Any, roads: Roads) -> Any:
    m = pyo.ConcreteModel()
    for name in ("upper", "lower", "report", "detail", "identified", "warn", "note"):
        m.add_component(name, pyo.Block())
    m.multiplier, m.coding = pyo.Suffix(), {}
    m.corridors = {corridor.name: corridor for corridor in roads.corridors}
    m.groups = {group.name: group for group in s.groups}
    _add_modes(m, s, roads)
    m.policy, m.has_lanes = s.policy, s.policy in ("hov", "hot", "credits")
    m.charges = {each.name: each for each in roads.charges if m.has_lanes or s.policy == "tolls"}
    managed = {link: each.name for each in roads.corridors for link in each.links if m.has_lanes}
    m.arcs = {(link.name, "general"): Arc(link, "general", managed.get(link), link) for link in roads.links}
    for link, name in managed.items():
        m.arcs[link.name, "managed"] = Arc(link, "managed", name, _managed_edge(link, m.corridors[name], roads))
    _require_few_enough(m, roads)
    m.barred = {
        (k, o): frozenset(link.name for link in roads.links if not each.may_use(link, m.modes[o].size))
        for k, each in roads.traffic.items()
        for o in m.open_to[k]
        if o != "outside"
    }
    m.roads = roads = _with_routes(m, s, roads)
    m.traffic, m.pairs = roads.traffic, {(pair.origin, pair.destination): pair for pair in roads.pairs}
    m.pairs_of = {k: list(each.trips) for k, each in m.traffic.items()}
    m.persons = {(k, *w): each.factor * n for k, each in m.traffic.items() for w, n in each.trips.items()}
    m.commuters = sum(pair.persons for pair in roads.pairs)
    m.shares = {k: each.factor * sum(each.trips.values()) / m.commuters for k, each in m.traffic.items()}
    admitted = [(k, o) for k, o in m.barred if s.policy == "hot" or not m.modes[o].tolled]
    m.users = {a: admitted if arc.lanes == "managed" else list(m.barred) for a, arc in m.arcs.items()}
    m.streams = [(*user, *a) for a, users in m.users.items() for user in users]
    m.further_modes = [(k, o) for k in m.groups for o in m.open_to[k][1:]]
    m.choices = [(k, o, *w) for k, o in m.further_modes for w in m.pairs_of[k]]
    m.persons_of = {k: Array([each.factor * n for n in each.trips.values()]) for k, each in m.traffic.items()}
    m.link, m.population = (
        pyo.Set(initialize=[link.name for link in roads.links]),
        pyo.Set(initialize=list(m.persons)),
    )
    m.lane = pyo.Set(dimen=2, initialize=[a for a, arc in m.arcs.items() if arc.corridor])
    warnings = list(roads.warnings)
    if s.policy in ("hov", "hot") and not managed:
        warnings.append(f"Policy {s.policy} has no lanes to manage. Add [[corridors]].")
    if s.policy == "tolls" and not m.charges:
        warnings.append("Policy tolls has nothing to charge. Add [[charges]].")
    for block, texts in ((m.warn, warnings), (m.note, roads.notes)):
        for number, text in enumerate(texts):
            block.add_component(f"of_the_files_{number}", pyo.Expression(expr=1, doc=text))
    return m


def _managed_edge(link: Link, corridor: Corridor, roads: Roads) -> Link:
    def own(node: str, end: str) -> str:
        if corridor.access is None or node in corridor.access:
            return node
        # No file has such a name. At a centroid the lanes in and out do not even meet.
        return f"{node}\0{corridor.name}\0{end * (node in roads.closed_to_through)}"

    return replace(link, tail=own(link.tail, "out"), head=own(link.head, "in"))


def _add_modes(m: Any, s: Any, roads: Roads) -> None:
    chosen = modes(s)
    m.modes, m.open_to = {mode.name: mode for mode in chosen}, {}
    for k, group in m.groups.items():
        persons = roads.traffic[k].persons_a_vehicle
        own = (
            [sharing(s, persons)]
            if persons
            else [o for o in chosen if group.can_carpool or o.mode != "carpool"]
        )
        m.modes |= {mode.name: mode for mode in own}
        m.open_to[k] = [mode.name for mode in own]


def _require_few_enough(m: Any, roads: Roads) -> None:
    """Before the model is built, which takes far longer than counting."""
    pairs = {k: len(each.trips) for k, each in roads.traffic.items()}
    counts = {
        "pairs with trips": (sum(pairs.values()), MAX_PAIRS),
        "pairs times modes": (sum(len(m.open_to[k]) * count for k, count in pairs.items()), _MAX_CHOICES),
        "links times modes": (sum(map(len, m.open_to.values())) * len(m.arcs), _MAX_STREAMS),
    }
    for what, (count, most) in counts.items():
        if count > most:
            raise InputError(
                f"There are {count:,} {what} over all classes, past the limit of {most:,}. Merge classes or "
                "zones."
            )


def _least(m: Any, roads: Roads, weights: Mapping[str, float]) -> Callable[[str, str], dict[Ends, float]]:
    """For a class and a mode, what each pair's lightest route weighs."""

    @functools.cache
    def without(barred: frozenset[str]) -> dict[Ends, float]:
        ends = ((pair.origin, pair.destination) for pair in roads.pairs)
        return dict(zip(ends, least_sums(roads, weights, barred), strict=True))

    return lambda k, o: without(m.barred[k, o])


def _with_routes(m: Any, s: Any, roads: Roads) -> Roads:
    """Without the trips that have no route by their class's first mode, if the scenario allows that."""
    least, traffic = _least(m, roads, {link.name: 1.0 for link in roads.links}), dict(roads.traffic)
    lost: dict[str, dict[Ends, float]] = {}
    for k, each in traffic.items():
        links = least(k, m.open_to[k][0])
        if own := {w: each.factor * n for w, n in each.trips.items() if links[w] == inf}:
            lost[k] = own
            traffic[k] = replace(each, trips={w: n for w, n in each.trips.items() if w not in own})
    may_skip = setting_of(s, "skip_unreachable")
    if not lost:
        return roads
    pairs = dict.fromkeys(f"{origin} to {destination}" for own in lost.values() for origin, destination in own)
    whose = f" of the class {some(lost)}" * (len(lost) < len(traffic))
    count = sum(sum(own.values()) for own in lost.values())
    said = f"There is no route for {count:,.6g} trips{whose}, from {some(pairs)}."
    if not may_skip or not all(each.trips for each in traffic.values()):
        raise InputError(
            f"{said} Add the missing links"
            + ", or set skip_unreachable = true" * (not may_skip)
            + "."
            + " A route may not pass through a zone's centroid." * bool(roads.closed_to_through)
            + _THROUGH * bool(roads.closed_to_through and roads.network.zones)
            + " Some links are closed to them." * any(m.barred[k, m.open_to[k][0]] for k in lost)
        )
    roads.warnings.append(f"{said} These pairs, {len(pairs):,} in all, are in no result.")
    return replace(roads, traffic=traffic)


def cheapest(m: Any, netted: Netted | None) -> Cheapest:
    """For resources in the order of `streams`, then `choices`."""
    places = {key: place for place, key in enumerate(m.streams) if key[2] not in m.barred[key[:2]]}
    later, end = {}, len(m.streams)
    for k, o in m.further_modes:
        later[k, o] = range(end, end := end + len(m.pairs_of[k]))
    numbers = {w: number for number, w in enumerate(m.pairs)}

    def way(k: str, o: str) -> Way:
        arcs = None if o == "outside" else [places.get((k, o, *a)) for a in m.arcs]
        return Way(arcs, later.get((k, o)))

    ways = [[way(k, o) for o in m.open_to[k]] for k in m.groups]
    members = [[numbers[w] for w in m.pairs_of[k]] for k in m.groups]
    return Cheapest(m.roads, [arc.edge for arc in m.arcs.values()], ways, netted, members)


def spent(m: Any, amounts: Mapping[Any, Any], streams: Iterable[Any] | None = None) -> Any:
    """By all persons of these streams, at these amounts a person. Most amounts are 0, and make no term."""
    paying = (
        i
        for i in (m.streams if streams is None else streams)
        if not (is_constant(amounts[i]) and amounts[i] == 0)
    )
    return sum(m.lower.flow[i] * amounts[i] for i in paying)


def along(m: Any, corridor: str, lanes: str, values: Any) -> Any:
    """Summed over a corridor's links."""
    return sum(values[a] for link in m.corridors[corridor].links if (a := (link.name, lanes)) in m.arcs)


def unit(m: Any, paid_in: str, pers: Iterable[str]) -> str:
    """Of amounts that are each for a link or by length."""
    by_length, pers = f"{paid_in} a {m.roads.network.length_unit or 'unit of length'}", set(pers)
    return (
        paid_in if "length" not in pers else by_length if "link" not in pers else f"{paid_in}, or {by_length}"
    )


def everyone_alone(s: Any) -> Any:
    """The scenario with no policy, in which nobody changes mode and all have one value of time."""
    classes = [
        ClassKeys(**entry.model_dump(exclude_unset=True) | {"can_carpool": False, "value_of_time": None})
        for entry in s.classes
    ]
    if not any(entry.traffic_keys for entry in classes):
        classes = [ClassKeys(name="all", share=1.0, can_carpool=False)]
    plain = {"policy": "general", "classes": classes, "value_of_time_classes": 1, "value_of_time_sigma": 0.0}
    return s.model_copy(update=plain | {"outside_time": None})


def weights(m: Any, s: Any) -> dict[str, float]:
    try:
        found = {link.name: link[s.credit_weight] for link in m.roads.links}
    except InputError as error:
        raise InputError(f"credit_weight: {error}") from None
    for link in (link for link in m.roads.links if not 0 <= found[link.name] < float("inf")):
        raise InputError(f"{link.place}: {s.credit_weight} is the credit_weight, so it must be at least 0.")
    return found


@dataclass(frozen=True)
class Scheme:
    supply: float
    allowance: Mapping[tuple[str, str, str], float]  # to each person of a class and pair
    usual_price: float
    decode: Callable[[float, float], tuple[float, float]]

    @property
    def given(self) -> dict[Ends, float]:
        """By pair, where all classes get the same."""
        return {(origin, destination): credits for (_, origin, destination), credits in self.allowance.items()}


def scheme(m: Any, s: Any, weights: Mapping[str, float], supply: float | None) -> Scheme:
    """By default the supply lets everyone take their lightest route at a charge of 1."""
    lightest = _least(m, m.roads, weights)
    quickest = _least(m, m.roads, {link.name: link.free_flow_time for link in m.roads.links})

    def total(least: Any, k: str, o: str) -> float:
        own = least(k, o)
        return sum(m.persons[k, *w] * own[w] for w in m.pairs_of[k])

    own = {(k, o, d): m.traffic[k].toll_factor * lightest(k, m.open_to[k][0])[o, d] for k, o, d in m.persons}
    needed = sum(m.persons[i] * weight for i, weight in own.items())
    if not (supply := supply or needed):
        raise InputError(
            f"By credit_weight = {s.credit_weight!r} every pair has a route that costs no credits, so the "
            "supply would be 0. Name another column, or set credit_supply."
        )
    minutes = sum(total(quickest, k, m.open_to[k][0]) for k in m.groups) or m.commuters
    needs = [
        [(m.modes[o].mode, m.traffic[k].toll_factor * total(lightest, k, o) / needed) for o in m.open_to[k]]
        for k in (m.groups if needed and "outside" not in m.modes else ())
    ]
    return Scheme(
        supply,
        {i: weight * supply / needed if needed else supply / m.commuters for i, weight in own.items()},
        sum(m.shares[k] * group.value_of_time for k, group in m.groups.items()) / 60 * minutes / supply,
        functools.partial(_charges, supply / (needed or supply), needs),
    )


def _charges(
    even: float, needs: list[list[tuple[str, float]]], slack: float, mix: float
) -> tuple[float, float]:
    """Two genes to (κ1, κ2). At no `slack` they are the highest for which the credits can go round.

    That is `even` if both are alike. `needs` has, for each class, each mode's least share of the credits that
    all need. It is empty if there is no such limit.
    """
    solo, carpool = min(1.0, (1 - mix) / (1 - _CARPOOLS_FAVOURED)), min(1.0, mix / _CARPOOLS_FAVOURED)
    fewest = sum(min((solo if mode == "solo" else carpool) * need for mode, need in own) for own in needs)
    level = even / max(fewest + (0.3 if needs else 0.7) * slack / max(1 - slack, 1e-6), 1e-3)
    return level * solo, level * carpool
