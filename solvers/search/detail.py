"""All of a response by the names in the model, for loading it back and for tables."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr.visitor import replace_expressions

from hovtcs.models.contract.loading import duals_of, family_of
from hovtcs.solvers.lower.interface import Family, Follower
from hovtcs.solvers.lower.response import Response


def detail_of(follower: Follower, response: Response, results: dict[str, float | None]) -> dict[str, Any]:
    problem, (pairs, priced) = follower.problem, follower.values(response)
    numbers = {id(variable): value for variable, value in pairs}
    for variable, expression in problem.named.items():
        pairs.append((variable, pyo.value(replace_expressions(expression, numbers))))
    priced += [(row, numbers.get(id(multiplier), 0.0)) for row, multiplier in problem.priced]
    own = (
        each for each in _by_component((v, value + 0.0) for v, value in pairs) if not problem.is_added(each[0])
    )
    own = (each for each in own if each[0].local_name != "_range_multipliers")
    reported = [
        (each, results[key])
        for key, each in problem.report.items()
        if getattr(each, "ctype", None) is pyo.Expression
    ]
    values, families = [*own, *follower.arrays(response)], dict[str, dict[str, list[Any]]]()
    for component, indices, numbers_of in (*values, *_by_component(reported), *follower.details(response)):
        name, indices, sets = family_of(component, indices)
        family = families.setdefault(name, {"sets": sets, "indices": [], "values": []})
        family["indices"] += indices
        family["values"] += numbers_of
    return {
        "values": [(component.name, *rest) for component, *rest in values],
        "duals": duals_of(problem, priced),
        "families": families,
        "found": [response.design, response.state],
    }


def _by_component(pairs: Iterable[tuple[Any, Any]]) -> Iterator[Family]:
    for _, some in itertools.groupby(pairs, lambda each: id(each[0].parent_component())):
        members, numbers = zip(*some, strict=True)
        yield members[0].parent_component(), [each.index() for each in members], list(numbers)
