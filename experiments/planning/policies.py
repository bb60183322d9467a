"""Every policy at its best design, against general lanes."""

from dataclasses import replace
from typing import Any

from hovtcs.experiments.case import Case
from hovtcs.experiments.inputs import (
    ModelLike,
    PathLike,
    Progress,
    ScenarioLike,
    Settings,
    checked_count,
    checked_method,
    load_formulation,
    load_scenario,
    output_folder,
)
from hovtcs.experiments.planning.comparison import GENERAL, Alternative, Comparison, title
from hovtcs.experiments.reports.formatting import counted, label_and_unit, number
from hovtcs.models.contract.agreement import difference
from hovtcs.models.contract.formulation import Formulation, RealCorridor
from hovtcs.models.inputs.errors import InputError
from hovtcs.models.inputs.scenario import Scenario
from hovtcs.solvers.result import Result

_MANAGED: dict[str, dict[str, Any]] = {
    "HOV 2+": {"policy": "hov", "occupancy": 2.0},
    "HOV 3+": {"policy": "hov", "occupancy": 3.0},
    "HOT": {"policy": "hot"},
    "Credits": {"policy": "credits"},
}
_SAME = 1e-7


def compare(
    scenario: ScenarioLike = None,
    *,
    method: str = "ga",
    seed: int = 0,
    overrides: Settings | None = None,
    model: ModelLike | None = None,
    solver: str | None = None,
    out: PathLike | None = None,
    progress: Progress | None = None,
) -> Comparison:
    """General lanes, HOV 2+ and 3+, HOT and credits. `out` names a folder for CSV, JSON and a report."""
    method, seed = checked_method(method), checked_count("seed", seed)
    formulation = RealCorridor() if model is None else load_formulation(model)
    given = load_scenario(formulation, scenario, overrides)
    folder = None if out is None else output_folder(out)
    general = Case(formulation, given.model_copy(update={"policy": "general"}), solver)
    if "hov_ratio" not in general.problem.fixed:
        raise InputError("compare needs a formulation that follows `policy`. Start from `hovtcs new --real`.")
    baseline = general.solve(method, seed)
    alternatives = [_alternative(GENERAL, general.scenario, baseline, baseline)]
    counts = [None] if given.lanes is None else list(range(given.lanes + 1))
    labels = dict(baseline.labels)
    for place, (name, changes) in enumerate(_MANAGED.items()):
        varied, found = given.model_copy(update=changes), []
        for count in counts:
            result = _solve(formulation, varied, solver, count, method, seed)
            found.append(_alternative(name, varied, result, baseline, count))
            labels |= result.labels
            if progress:
                progress(place * len(counts) + len(found), len(_MANAGED) * len(counts))
        alternatives += _with_best_marked(found, general.problem.sense)
    comparison = _judged(alternatives, labels, general.problem.sense)
    if folder:
        from hovtcs.experiments.planning.report import write_comparison

        write_comparison(comparison, folder)
    return comparison


def _solve(
    formulation: Formulation,
    scenario: Scenario,
    solver: str | None,
    lanes: int | None,
    method: str,
    seed: int,
) -> Result:
    # With the lanes set, only the toll or the charges are left to find.
    held, share = (None, 1.0) if lanes is None else ({"managed_lanes": lanes}, 0.3)
    try:
        return Case(formulation, scenario, solver, held).solve(method, seed, share=share)
    except InputError as error:
        return Result(status="failed", reason=str(error))


def _alternative(
    name: str, scenario: Scenario, result: Result, baseline: Result, count: int | None = None
) -> Alternative:
    values, lanes = result.results, scenario.lanes
    count = 0 if name == GENERAL and lanes else count
    general = managed = None
    if result.ok and lanes and count is not None and {"lov_commuters", "hov_commuters"} <= values.keys():
        tolled = values.get("hot_commuters") or 0.0
        general = ((values["lov_commuters"] or 0.0) - tolled) / (lanes - count) if count < lanes else None
        managed = ((values["hov_commuters"] or 0.0) + tolled) / count if count else None
    costs = {
        g.name: [each.results.get(f"class_cost[{g.name}]") for each in (baseline, result)]
        for g in scenario.groups
    }
    return Alternative(
        name=name,
        policy=scenario.policy,
        occupancy=scenario.occupancy,
        best=name == GENERAL,
        managed_lanes=count,
        status=result.status,
        reason=result.reason,
        objective=result.objective,
        design=result.design,
        results=values,
        persons_a_general_lane=general,
        persons_a_managed_lane=managed,
        gains={
            group: 0.0 if difference(before, after) < 1e-9 else before - after
            for group, (before, after) in costs.items()
            if before is not None and after is not None
        },
        warnings=result.warnings,
    )


def _first_best(alternatives: list[Alternative], sense: int) -> Alternative | None:
    """Of equally good ones the first, which is the plainest."""
    scored = [
        (sense * each.objective, each)
        for each in alternatives
        if each.status == "ok" and each.objective is not None
    ]
    least = min((score for score, _ in scored), default=0.0)
    return next((each for score, each in scored if difference(score, least) <= _SAME), None)


def _with_best_marked(found: list[Alternative], sense: int) -> list[Alternative]:
    """No managed lane is worth a row only where it is the policy's best, or has no answer."""
    best = _first_best(found, sense) or found[0]
    kept = [each for each in found if each is best or each.managed_lanes != 0 or each.status == "failed"]
    return [replace(each, best=each is best) for each in kept]


def _judged(alternatives: list[Alternative], labels: dict[str, str], sense: int) -> Comparison:
    general, best = alternatives[0], _first_best(alternatives, sense)
    unsolved = [each for each in alternatives if each.status not in ("ok", "infeasible")]
    label, unit = label_and_unit(labels, "objective")
    better, moves = ("lower", "falls") if sense > 0 else ("higher", "rises")
    if best is None or best.objective is None or general.objective is None:
        verdict = "There is nothing to compare against: general lanes have no verified answer."
    elif best is general:
        verdict = f"No managed lane is best: no policy has a {better} {label.lower()} than general lanes."
    else:
        saved = sense * (general.objective - best.objective)
        share = f" ({100 * saved / general.objective:.3g} %)" if general.objective > 0 else ""
        lanes = f"{best.design.get('hov_ratio', 0):.1%} of capacity managed"
        if best.managed_lanes is not None:
            lanes = counted(best.managed_lanes, "managed lane")
        opening = f"Best: {best.name} with {lanes}."
        if best.design.get("hov_ratio") == 0:
            opening = f"No managed lane is best, with {best.name.lower()} charged on the general lanes."
        losers = sum(gain < 0 for gain in best.gains.values())
        amount = f"{number(saved)} {unit}".strip()
        verdict = f"{opening} Against general lanes, {label.lower()} {moves} by {amount}{share}."
        if best.gains:
            verdict += f" Classes that lose: {losers} of {len(best.gains)}." if losers else " No class loses."
    if unsolved:
        verdict += f" This leaves out {counted(len(unsolved), 'alternative')} with no verified answer."
    remarks: dict[str, list[str]] = {}
    for each in alternatives:
        for text in (*each.warnings, *filter(None, [each.reason])):
            remarks.setdefault(text, []).append(title(each))
    return Comparison(
        ok=not unsolved and general.status == "ok",
        best=best.name if best else None,
        verdict=verdict,
        alternatives=tuple(alternatives),
        warnings=tuple(f"{'; '.join(names)}: {text}" for text, names in remarks.items()),
        labels=labels,
    )
