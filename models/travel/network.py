"""The index sets of a network formulation, and the numbers that follow from its data alone."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import pyomo.environ as pyo

from hovtcs.models.contract.columns import Netted
from hovtcs.models.inputs.errors import InputError
from hovtcs.models.inputs.networks.records import Link
from hovtcs.models.inputs.networks.roads import read_roads
from hovtcs.models.inputs.scenario import ClassKeys
from hovtcs.models.travel.choices import modes
from hovtcs.models.travel.routes import Cheapest, Way, least_sums

MAX_UNKNOWNS = 200_000
_CARPOOLS_FAVOURED = 0.75  # of the gene that sets one charge against the other


@dataclass(frozen=True)
class Arc:
    link: Link
    lanes: Literal["general", "managed"]
    corridor: str | None


def new_model(s: Any) -> Any:
    """A model with empty blocks, and these attributes. k is a class, o a mode, a an arc and w a pair.

    roads, corridors[name], groups[k], shares[k], commuters, modes[o], open_to[k]: the data
    arcs[a], with a = (link, lanes); pairs[w], with w = (origin, destination); persons[k, *w]
    streams: each (k, o, *a) that may be driven; users[a]: its (k, o); choices: each (k, o, *w) but solo
    link, lane, population: Sets of the links' names, of the corridors' arcs and of each (k, *w)
    """
    m = pyo.ConcreteModel()
    for name in ("upper", "lower", "report", "detail", "identified", "warn", "note"):
        m.add_component(name, pyo.Block())
    m.multiplier, m.coding = pyo.Suffix(), {}
    roads = m.roads = read_roads(s)
    m.corridors = {corridor.name: corridor for corridor in roads.corridors}
    m.groups, m.modes = {g.name: g for g in s.groups}, {mode.name: mode for mode in modes(s)}
    m.shares = {k: group.commuters / s.commuters for k, group in m.groups.items()}
    m.open_to = {
        k: [o for o, each in m.modes.items() if group.can_carpool or each.mode != "carpool"]
        for k, group in m.groups.items()
    }
    managed = {link: each.name for each in roads.corridors for link in each.links if s.policy != "general"}
    m.arcs = {(link.name, "general"): Arc(link, "general", managed.get(link)) for link in roads.links}
    m.arcs |= {(link.name, "managed"): Arc(link, "managed", name) for link, name in managed.items()}
    m.pairs = {(pair.origin, pair.destination): pair for pair in roads.pairs}
    _require_few_enough(m)
    m.free_flow_times = least_sums(roads, {link.name: link.free_flow_time for link in roads.links})
    m.commuters = sum(pair.persons for pair in roads.pairs)
    m.persons = {(k, *w): m.shares[k] * pair.persons for k in m.groups for w, pair in m.pairs.items()}
    driving = [(k, o) for k in m.groups for o in m.open_to[k] if o != "outside"]
    admitted = [(k, o) for k, o in driving if s.policy == "hot" or not m.modes[o].tolled]
    m.users = {a: admitted if arc.lanes == "managed" else driving for a, arc in m.arcs.items()}
    m.streams = [(*user, *a) for a, users in m.users.items() for user in users]
    m.choices = [(k, o, *w) for k in m.groups for o in m.open_to[k] if o != "solo" for w in m.pairs]
    m.link, m.population = (
        pyo.Set(initialize=[link.name for link in roads.links]),
        pyo.Set(initialize=list(m.persons)),
    )
    m.lane = pyo.Set(dimen=2, initialize=[a for a, arc in m.arcs.items() if arc.corridor])
    unused = [f"Policy {s.policy} has no lanes to manage. Add [[corridors]]."]
    warnings = [*roads.warnings, *unused * (s.policy in ("hov", "hot") and not managed)]
    for block, texts in ((m.warn, warnings), (m.note, roads.notes)):
        for number, text in enumerate(texts):
            block.add_component(f"of_the_files_{number}", pyo.Expression(expr=1, doc=text))
    return m


def _require_few_enough(m: Any) -> None:
    """Before the model is built, which takes far longer than counting."""
    ways = sum(map(len, m.open_to.values()))
    if (count := ways * (len(m.arcs) + len(m.pairs)) + 2 * len(m.arcs)) > MAX_UNKNOWNS:
        raise InputError(
            f"{len(m.arcs):,} links and {len(m.pairs):,} pairs, for {ways:,} modes over all classes, make "
            f"{count:,} unknowns, past the limit of {MAX_UNKNOWNS:,}. Merge classes or zones."
        )


def cheapest(m: Any, netted: Netted | None) -> Cheapest:
    """For resources in the order of `streams`, then `choices`."""
    places = {key: place for place, key in enumerate(m.streams)}
    later = {key: place for place, key in enumerate(m.choices, len(places))}

    def way(k: str, o: str) -> Way:
        arcs = None if o == "outside" else [places.get((k, o, *a)) for a in m.arcs]
        return Way(arcs, None if o == "solo" else [later[k, o, *w] for w in m.pairs])

    ways = [[way(k, o) for o in m.open_to[k]] for k in m.groups]
    return Cheapest(m.roads, [arc.link for arc in m.arcs.values()], ways, netted)


def everyone_alone(s: Any) -> Any:
    """The scenario with one class that only drives, and no policy."""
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
    given: Mapping[tuple[str, str], float]  # to each person of a pair
    usual_price: float
    decode: Callable[[float, float], tuple[float, float]]


def scheme(m: Any, s: Any, weights: Mapping[str, float], supply: float | None) -> Scheme:
    """By default the supply lets everyone take their lightest route at a charge of 1."""
    least, persons = least_sums(m.roads, weights), [pair.persons for pair in m.pairs.values()]
    needed = sum(n * weight for n, weight in zip(persons, least, strict=True))
    if not (supply := supply or needed):
        raise InputError(
            f"By credit_weight = {s.credit_weight!r} every pair has a route that costs no credits, so the "
            "supply would be 0. Name another column, or set credit_supply."
        )
    given = [weight * supply / needed if needed else supply / m.commuters for weight in least]
    minutes = sum(n * time for n, time in zip(persons, m.free_flow_times, strict=True)) or m.commuters
    alone = sum(m.shares[k] for k, group in m.groups.items() if not group.can_carpool)
    return Scheme(
        supply,
        dict(zip(m.pairs, given, strict=True)),
        sum(m.shares[k] * group.value_of_time for k, group in m.groups.items()) / 60 * minutes / supply,
        functools.partial(
            _charges, supply / (needed or supply), alone, bool(needed) and "outside" not in m.modes
        ),
    )


def _charges(even: float, alone: float, is_limited: bool, slack: float, mix: float) -> tuple[float, float]:
    """Two genes to (κ1, κ2). At no `slack` they are the highest for which the credits can go round.

    That is `even` if both are alike. `alone` is the share of persons who cannot carpool.
    """
    solo, carpool = min(1.0, (1 - mix) / (1 - _CARPOOLS_FAVOURED)), min(1.0, mix / _CARPOOLS_FAVOURED)
    fewest = alone * solo + (1 - alone) * min(solo, carpool) if is_limited else 0.0
    level = even / max(fewest + (0.3 if is_limited else 0.7) * slack / max(1 - slack, 1e-6), 1e-3)
    return level * solo, level * carpool
