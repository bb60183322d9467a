"""A table of counts: one observation a row, with its scenario, its design and what was seen."""

import contextlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from hovtcs.experiments.batch.cases import Row, read_cases
from hovtcs.experiments.day.designs import HOURS, timetable_of
from hovtcs.experiments.day.traffic import CHARGES
from hovtcs.models.contract.bilevel import Bilevel, keys_of
from hovtcs.models.contract.formulation import Formulation
from hovtcs.models.inputs.day_keys import DayKeys
from hovtcs.models.inputs.errors import InputError
from hovtcs.models.inputs.networks.roads import Roads, roads_of
from hovtcs.models.inputs.networks.sources import anchored
from hovtcs.models.inputs.scenario import NETWORK_KEYS, Scenario
from hovtcs.models.inputs.settings import known_keys, make_scenario

MAX_ROWS = 2000
_ERROR = "_error"
_ENDS = (("tail", "head"), ("from", "to"), ("a", "b"), ("i", "j"), ("init", "term"), ("start", "end"))
_NODE = ("", "_node", "node", "_node_id", "nodeid", "nodeno")
_PLACES = dict.fromkeys(("link", "link_id", "linkid", "link_no"), "link") | {
    start + ending: end
    for starts in _ENDS
    for start, end in zip(starts, _ENDS[0], strict=True)
    for ending in _NODE
    if start + ending not in ("start", "end")  # which are more often times
}
# These only label a count. A plain id is the station's as often as the link's.
_STATIONS = ("id", "year", "count_id") + tuple(
    name + ending for name in ("station", "site", "counter", "detector") for ending in ("", "_id", "id", "_no")
)
_ADVICE = (
    "A link is named by `link`, or by `tail` and `head`, and its vehicles by `count`. Head a column of labels "
    "`station` or `name`, and delete any other."
)
_ON_A_LINK = {
    **dict.fromkeys(("cars", "count", "volume", "link_cars"), "link_cars[{}]"),
    **{key: f"link_{key}[{{}}]" for key in ("persons", "time")},
    **{
        f"{lanes}_{key}": f"lane_{key}[{{}},{lanes}]"
        for lanes in ("general", "managed")
        for key in ("cars", "time")
    },
}


@dataclass(frozen=True)
class Observation:
    place: str
    name: str
    keys: dict[str, Any]  # of the scenario
    design: dict[str, Any]
    seen: dict[str, float]
    errors: dict[str, float]  # standard errors, for those that have one
    kinds: dict[str, str]  # of each key that is seen. The counts on all links of a network are of one kind.
    is_named: bool
    has_cars_for_commuters: bool
    day: DayKeys | None


def read_counts(
    path: Path, formulation: Formulation, scenario: Scenario, base: dict[str, Any], encoding: str | None
) -> list[Observation]:
    kind, (model, reads_commuters) = formulation.scenario_type, _model(formulation, scenario)
    (designs, results, kinds), roads = _keys(formulation, scenario, model), roads_of(model)
    is_day = timetable_of(model) is not None
    designs += [key for key in CHARGES if is_day and key not in designs]  # for all periods, or a row's own
    hours = [key for key in HOURS if is_day and key in designs]
    on_a_link = _ON_A_LINK | {f"cars[{k}]": f"split_cars[{{}},{k}]" for k in roads.traffic} if roads else {}
    counted = [*results, *on_a_link]
    numbers = [*designs, *counted, *(key + _ERROR for key in counted)]
    # A formulation's own names prevail.
    labels = [key for key in (*_PLACES, *_STATIONS) if roads and key not in (*numbers, *known_keys(kind))]
    advice = _ADVICE if roads else ""
    rows = read_cases(path, kind, encoding, numbers, labels + hours, bool(roads), base, advice)
    if len(rows) > MAX_ROWS:
        raise InputError(f"{path} has {len(rows):,} rows, over the limit of {MAX_ROWS:,}. Average like ones.")
    settings = set(known_keys(kind)) - (set(NETWORK_KEYS) & {*designs, *results} - set(kind.own_keys))
    observations, known = [], set(results) - set(designs)
    for row in rows:
        row = _at_its_link(row, roads, known, on_a_link, labels) if roads else row
        keys = anchored(kind, {key: value for key, value in row.values.items() if key in settings}, path.parent)
        day = make_scenario(kind, base | keys, f"{row.place}: ").built_in("day")
        rest = {
            key: value if key in hours else float(value) for key, value in row.values.items() if key not in keys
        }
        seen = {key: value for key, value in rest.items() if key in known}
        errors = {key: rest[key + _ERROR] for key in seen if key + _ERROR in rest}
        for key in (key for key, error in errors.items() if not error > 0):
            raise InputError(f"{row.place}: {key}{_ERROR} must be above 0. Leave it empty if it is not known.")
        design = {key: value for key, value in rest.items() if key in designs}
        name, own = row.name or row.place.rpartition(", ")[2], {key: kinds.get(key, key) for key in seen}
        stands_in = reads_commuters and "cars" in seen.keys() - errors.keys() and "commuters" not in keys
        found = Observation(
            row.place, name, keys, design, seen, errors, own, bool(row.name), stands_in, day if is_day else None
        )
        observations += [found] * bool(seen)
    if not observations:
        raise InputError(f"{path} has nothing observed. Add a column for a result key, such as {results[0]}.")
    return observations


def _at_its_link(
    row: Row, roads: Roads, results: set[str], on_a_link: dict[str, str], labels: list[str]
) -> Row:
    """A row that names a link has that link's counts, as keys such as link_cars[5-9]."""
    # Of two headings for one end, the plainer comes last, and prevails.
    places = {_PLACES[key]: row.values[key] for key in reversed(_PLACES) if key in labels and key in row.values}
    values = {key: value for key, value in row.values.items() if key not in labels}
    if not places:
        for key in (key for key in values if key in on_a_link and key != "cars"):
            raise InputError(f"{row.place}: '{key}' needs a link. Add the column link, or tail and head.")
        return replace(row, values=values)
    try:
        links = roads.find(places.get("link") or f"{places.get('tail')}-{places.get('head')}")
    except InputError as error:
        raise InputError(f"{row.place}: {error}") from None
    if len(links) > 1:
        names = ", ".join(each.id if each.name == f"{each.tail}-{each.head}" else each.name for each in links)
        raise InputError(f"{row.place} names several links, and a count is of one. Write one of: {names}.")
    for key, name in on_a_link.items():
        for ending in (ending for ending in ("", _ERROR) if key + ending in values):
            if (result := name.replace("{}", links[0].name, 1)).startswith("lane_") and result not in results:
                raise InputError(
                    f"{row.place}: there is no {result + ending}, since that link is in no corridor. Empty "
                    "the cell."
                )
            if result.startswith("split_") and result not in results:
                raise InputError(
                    f"{row.place}: this copy of the formulation has no {key}. Start from a new one."
                )
            values[result + ending] = values.pop(key + ending)
    return replace(row, values=values)


def _model(formulation: Formulation, scenario: Scenario) -> tuple[Any, bool]:
    """And whether it reads `commuters`, which is told only of a key that does not have its default."""
    commuters = scenario.commuters + (scenario.commuters == Scenario.model_fields["commuters"].default)
    model, unread = formulation.build(scenario.model_copy(update={"commuters": commuters}))
    return model, "commuters" not in unread


def _keys(
    formulation: Formulation, scenario: Scenario, model: Any
) -> tuple[list[str], list[str], dict[str, str]]:
    """The design and result keys, under any policy that a row may set; and the kinds of the details."""
    problems = [Bilevel(model)]
    for policy in ("hov", "hot", "credits") if formulation.is_corridor else ():
        with contextlib.suppress(InputError):
            varied = scenario.model_copy(update={"policy": policy, "lanes": scenario.lanes or 2})
            problems.append(Bilevel(formulation.build(varied)[0]))
    designs = dict.fromkeys(key for each in problems for key in (*each.design, *each.fixed))
    results = [key for each in problems for key in each.report]
    details = {key: None for each in problems for detail in each.details for key in keys_of(detail)}
    kinds = {
        key: key.partition("[")[0] for key in details if key.startswith(("link_", "lane_", "pair_", "split_"))
    }
    return list(designs), list(dict.fromkeys([*results, *details])), kinds
