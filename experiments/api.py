"""The commands that work on one scenario. Bad input raises `InputError`; anything else is in the result."""

from collections.abc import Mapping
from pathlib import Path

from hovtcs.experiments.case import Case, unread_warnings
from hovtcs.experiments.inputs import (
    PathLike,
    Progress,
    ScenarioLike,
    Settings,
    checked_amount,
    checked_count,
    checked_method,
    checked_path,
    checked_settings,
    load_formulation,
    load_scenario,
    output_folder,
)
from hovtcs.experiments.planning.saving import against_best_lanes, against_same_lanes
from hovtcs.models.contract.agreement import TOLERANCE
from hovtcs.models.contract.formulation import PAPER_FILE, REAL_FILE
from hovtcs.models.inputs.errors import InputError
from hovtcs.solvers.api import CrossCheck, Diagnosis, Finding, diagnose
from hovtcs.solvers.result import Result


def evaluate(
    scenario: ScenarioLike = None,
    *,
    design: Mapping[str, float],
    overrides: Settings | None = None,
    model: PathLike | None = None,
    solver: str | None = None,
) -> Result:
    """The equilibrium of one design."""
    case = _case(scenario, overrides, model, solver)
    return against_same_lanes(case, case.evaluate(checked_settings("design", design)))


def solve(
    scenario: ScenarioLike = None,
    *,
    method: str = "ga",
    seed: int = 0,
    overrides: Settings | None = None,
    model: PathLike | None = None,
    solver: str | None = None,
    plot: PathLike | None = None,
    progress: Progress | None = None,
) -> Result:
    """The best design. `plot` names a folder for figures of the search."""
    method, seed = checked_method(method), checked_count("seed", seed)
    case = _case(scenario, overrides, model, solver)
    folder = None if plot is None else output_folder(plot)
    result = against_best_lanes(case, case.solve(method, seed, progress))[0]
    if folder and result.ok:
        from hovtcs.experiments.planning.search_plots import plot_search

        plot_search(case, result, folder)
    return result


def crosscheck(
    scenario: ScenarioLike = None,
    *,
    method: str = "ga",
    seed: int = 0,
    overrides: Settings | None = None,
    model: PathLike | None = None,
    solver: str | None = None,
    tolerance: float = TOLERANCE,
    time_limit: float = 20.0,
    progress: Progress | None = None,
) -> CrossCheck:
    """A GA against the MPEC, with a global bound that may take `time_limit` seconds."""
    method, seed = checked_method(method, ("ga", "paper-ga")), checked_count("seed", seed)
    tolerance, time_limit = (
        checked_amount("tolerance", tolerance, 1),
        checked_amount("time_limit", time_limit),
    )
    case = _case(scenario, overrides, model, solver)

    def third(number: int) -> Progress | None:
        return progress and (lambda done, total: progress(100 * number + 100 * done // total, 300))

    found = case.solve(method, seed, third(0)), case.solve("mpec", progress=third(1))
    ga, mpec = against_best_lanes(case, *found)
    return case.compiled.cross_check(ga, mpec, tolerance, time_limit)


def check(
    scenario: ScenarioLike = None, *, overrides: Settings | None = None, model: PathLike | None = None
) -> Diagnosis:
    """What is wrong with a formulation."""
    formulation = load_formulation(model)
    built, unread = formulation.build(load_scenario(formulation, scenario, overrides))
    return Diagnosis((*diagnose(built), *(Finding("warning", text) for text in unread_warnings(unread))))


def new(path: PathLike, *, real: bool = False) -> Path:
    """Copy the paper's formulation, or with `real` the one with classes, to a file that does not exist yet."""
    target = checked_path("path", path)
    if target.suffix != ".py":
        raise InputError(f"{target} does not end in .py. Name a Python file, such as my_corridor.py.")
    output_folder(target.parent)
    try:
        with target.open("xb") as file:
            file.write((REAL_FILE if real else PAPER_FILE).read_bytes())
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror}. Choose another name.") from None
    return target


def _case(
    scenario: ScenarioLike, overrides: Settings | None, model: PathLike | None, solver: str | None
) -> Case:
    formulation = load_formulation(model)
    return Case(formulation, load_scenario(formulation, scenario, overrides), solver)
