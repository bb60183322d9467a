"""A table of counts: one observation a row, with its scenario, its design and what was seen."""

import contextlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hovtcs.experiments.batch.cases import read_cases
from hovtcs.models.contract.bilevel import Bilevel
from hovtcs.models.contract.formulation import Formulation
from hovtcs.models.inputs.errors import InputError
from hovtcs.models.inputs.scenario import Scenario
from hovtcs.models.inputs.settings import known_keys, make_scenario

MAX_ROWS = 2000
_ERROR = "_error"


@dataclass(frozen=True)
class Observation:
    place: str
    name: str
    keys: dict[str, Any]  # of the scenario
    design: dict[str, float]
    seen: dict[str, float]
    errors: dict[str, float]  # standard errors, for those that have one


def read_counts(
    path: Path, formulation: Formulation, scenario: Scenario, base: dict[str, Any], encoding: str | None
) -> list[Observation]:
    kind, (designs, results) = formulation.scenario_type, _keys(formulation, scenario)
    rows = read_cases(path, kind, encoding, [*designs, *results, *(key + _ERROR for key in results)])
    if len(rows) > MAX_ROWS:
        raise InputError(f"{path} has {len(rows):,} rows, over the limit of {MAX_ROWS:,}. Average like ones.")
    settings, observations = set(known_keys(kind)), []
    for row in rows:
        keys = {key: value for key, value in row.values.items() if key in settings}
        make_scenario(kind, base | keys, f"{row.place}: ")
        rest = {key: float(value) for key, value in row.values.items() if key not in keys}
        seen = {key: value for key, value in rest.items() if key in results and key not in designs}
        errors = {key: rest[key + _ERROR] for key in seen if key + _ERROR in rest}
        for key in (key for key, error in errors.items() if not error > 0):
            raise InputError(f"{row.place}: {key}{_ERROR} must be above 0. Leave it empty if it is not known.")
        design = {key: value for key, value in rest.items() if key in designs}
        observations += [
            Observation(row.place, row.name or row.place.rpartition(", ")[2], keys, design, seen, errors)
        ] * bool(seen)
    if not observations:
        raise InputError(f"{path} has nothing observed. Add a column for a result key, such as {results[0]}.")
    return observations


def _keys(formulation: Formulation, scenario: Scenario) -> tuple[list[str], list[str]]:
    """The design keys and the result keys, under any policy that a row may set."""
    problems = [Bilevel(formulation.build(scenario)[0])]
    for policy in ("hov", "hot", "credits") if formulation.is_corridor else ():
        with contextlib.suppress(InputError):
            varied = scenario.model_copy(update={"policy": policy, "lanes": scenario.lanes or 2})
            problems.append(Bilevel(formulation.build(varied)[0]))
    designs = dict.fromkeys(key for each in problems for key in (*each.design, *each.fixed))
    return list(designs), list(dict.fromkeys(key for each in problems for key in each.report))
