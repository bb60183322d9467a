"""The commands that work on one scenario. Bad input raises `InputError`; anything else is in the result."""

from collections.abc import Mapping
from pathlib import Path

from hovtcs.experiments.case import Case, unread_warnings
from hovtcs.experiments.inputs import (
    ModelLike,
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
from hovtcs.experiments.searching import checked_jobs, checked_limit, reporting
from hovtcs.models.contract.agreement import TOLERANCE
from hovtcs.models.contract.formulation import PAPER_FILE, REAL_FILE
from hovtcs.models.inputs.errors import InputError
from hovtcs.solvers.api import CrossCheck, Diagnosis, Finding, Watch, diagnose
from hovtcs.solvers.result import Result


def evaluate(
    scenario: ScenarioLike = None,
    *,
    design: Mapping[str, float],
    overrides: Settings | None = None,
    model: ModelLike | None = None,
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
    model: ModelLike | None = None,
    solver: str | None = None,
    plot: PathLike | None = None,
    progress: Progress | None = None,
    search_limit: float | None = None,
    jobs: int | None = None,
) -> Result:
    """The best design, or the best so far after `search_limit` seconds or Ctrl-C. `plot` names a folder."""
    method, seed = checked_method(method), checked_count("seed", seed)
    seconds, jobs = checked_limit(search_limit), checked_jobs(jobs)
    case = _case(scenario, overrides, model, solver)
    folder = None if plot is None else output_folder(plot)
    with case.on_processes(jobs):
        result = case.solve(method, seed, Watch(reporting(progress), seconds, gentle=True))
    (result,) = against_best_lanes(case, result)
    if folder and result.ok and not result.stopped_early:
        from hovtcs.experiments.planning.search_plots import plot_search

        plot_search(case, result, folder)
    return result


def crosscheck(
    scenario: ScenarioLike = None,
    *,
    method: str = "ga",
    seed: int = 0,
    overrides: Settings | None = None,
    model: ModelLike | None = None,
    solver: str | None = None,
    tolerance: float = TOLERANCE,
    time_limit: float = 20.0,
    progress: Progress | None = None,
    search_limit: float | None = None,
    jobs: int | None = None,
) -> CrossCheck:
    """A GA against the MPEC, within `search_limit` seconds for both, and `time_limit` more for a
    global bound.
    """
    method, seed = checked_method(method, ("ga", "paper-ga")), checked_count("seed", seed)
    tolerance, time_limit = (
        checked_amount("tolerance", tolerance, 1),
        checked_amount("time_limit", time_limit),
    )
    seconds, jobs = checked_limit(search_limit), checked_jobs(jobs)
    case = _case(scenario, overrides, model, solver)
    with case.on_processes(jobs):
        first = Watch(reporting(progress, 0, 3), seconds and seconds / 2, gentle=True)
        ga = case.solve(method, seed, first)
        mpec = Result(status="failed", reason="It was not run.", method="mpec", stopped_early="interrupt")
        if ga.stopped_early != "interrupt":
            left = seconds and seconds / 2 + max(first.seconds_left, 0.0)
            mpec = case.solve("mpec", watch=Watch(reporting(progress, 1, 3), left, gentle=True))
    ga, mpec = against_best_lanes(case, ga, mpec)
    return case.compiled.cross_check(ga, mpec, tolerance, time_limit)


def check(
    scenario: ScenarioLike = None, *, overrides: Settings | None = None, model: ModelLike | None = None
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
    scenario: ScenarioLike, overrides: Settings | None, model: ModelLike | None, solver: str | None
) -> Case:
    formulation = load_formulation(model)
    return Case(formulation, load_scenario(formulation, scenario, overrides), solver)
