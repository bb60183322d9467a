"""The commands that work on one scenario. Bad input raises `InputError`; anything else is in the result."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path

from pyomo.common.gc_manager import PauseGC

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
from hovtcs.experiments.networks.checks import NetworkDiagnosis, draw_network, understood
from hovtcs.experiments.planning.saving import against_best_lanes, against_same_lanes
from hovtcs.experiments.searching import checked_jobs, checked_limit, reporting
from hovtcs.models.contract.agreement import TOLERANCE
from hovtcs.models.contract.formulation import DAY_FILE, NETWORK_FILE, PAPER_FILE, REAL_FILE, Formulation
from hovtcs.models.inputs.errors import InputError
from hovtcs.models.inputs.networks.roads import roads_of
from hovtcs.models.inputs.scenario import Scenario
from hovtcs.solvers.api import CrossCheck, Diagnosis, Finding, Watch, diagnose
from hovtcs.solvers.result import Result

_MOST_PAIRS_SAMPLED = 200


def evaluate(
    scenario: ScenarioLike = None,
    *,
    design: Mapping[str, float] | None = None,
    overrides: Settings | None = None,
    model: ModelLike | None = None,
    solver: str | None = None,
    out: PathLike | None = None,
) -> Result:
    """The equilibrium of one design. `out` names a folder for a network's tables and maps."""
    with PauseGC():  # it would walk a city's whole model again and again, and find nothing
        case = _case(scenario, overrides, model, solver)
        write = _writer(case, out)
        result = case.evaluate(checked_settings("design", design))
    return write(case.measured(against_same_lanes(case, result)))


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
    scheduler: str | None = None,
    out: PathLike | None = None,
) -> Result:
    """The best design, or the best after `search_limit` seconds or Ctrl-C. `plot` and `out` are folders."""
    method, seed = checked_method(method), checked_count("seed", seed)
    seconds, jobs = checked_limit(search_limit), checked_jobs(jobs)
    case = _case(scenario, overrides, model, solver)
    folder, write = None if plot is None else output_folder(plot), _writer(case, out)
    with case.on_processes(jobs, scheduler):
        result = case.solve(method, seed, Watch(reporting(progress), seconds, gentle=True))
    (result,) = map(case.measured, against_best_lanes(case, result))
    if folder and result.ok and not result.stopped_early:
        from hovtcs.experiments.planning.search_plots import plot_search

        plot_search(case, result, folder)
    return write(result)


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
    scheduler: str | None = None,
    out: PathLike | None = None,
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
    write = _writer(case, out)
    with case.on_processes(jobs, scheduler):
        first = Watch(reporting(progress, 0, 3), seconds and seconds / 2, gentle=True)
        ga = case.solve(method, seed, first)
        mpec = Result(status="failed", reason="It was not run.", method="mpec", stopped_early="interrupt")
        if ga.stopped_early != "interrupt":
            left = seconds and seconds / 2 + max(first.seconds_left, 0.0)
            mpec = case.solve("mpec", watch=Watch(reporting(progress, 1, 3), left, gentle=True))
    if mpec.stopped_early != "interrupt":
        ga, mpec = map(case.measured, against_best_lanes(case, ga, mpec))
    checked = case.cross_check(ga, mpec, tolerance, time_limit)
    if checked.better == "mpec":
        return replace(checked, mpec=write(checked.mpec))
    return replace(checked, ga=write(checked.ga))


def check(
    scenario: ScenarioLike = None,
    *,
    overrides: Settings | None = None,
    model: ModelLike | None = None,
    out: PathLike | None = None,
) -> Diagnosis:
    """What is wrong with a formulation; and how a network was understood, with its map in the folder `out`."""
    formulation = load_formulation(model)
    built, unread = formulation.build(given := load_scenario(formulation, scenario, overrides))
    roads = roads_of(built)
    undrawn = [] if out is None else draw_network(roads, given, out)
    # Sampling designs takes minutes on a city, and is for finding faults in a user's formulation.
    is_skipped = model is None and roads is not None and len(roads.pairs) > _MOST_PAIRS_SAMPLED
    findings = [] if is_skipped else diagnose(built)
    findings += [Finding("warning", text) for text in (*unread_warnings(unread), *undrawn)]
    if roads is None:
        return Diagnosis(tuple(findings))
    findings += [Finding("warning", text) for text in (*roads.warnings, *_doubt_baseline(formulation, given))]
    return NetworkDiagnosis(tuple(dict.fromkeys(findings)), understood(roads))


def new(path: PathLike, *, real: bool = False, network: bool = False, day: bool = False) -> Path:
    """Copy the paper's formulation, the `real` corridor, the `network` or the `day` to a new file."""
    if day and (real or network):
        raise InputError("Give --day alone. It has classes and HOT lanes too, and is of one corridor.")
    if real and network:
        raise InputError("Give --real or --network, not both. The network has classes and HOT lanes too.")
    target = checked_path("path", path)
    if target.suffix != ".py":
        raise InputError(f"{target} does not end in .py. Name a Python file, such as my_corridor.py.")
    output_folder(target.parent)
    try:
        with target.open("xb") as file:
            source = DAY_FILE if day else NETWORK_FILE if network else REAL_FILE if real else PAPER_FILE
            file.write(source.read_bytes())
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror}. Choose another name.") from None
    return target


def _doubt_baseline(formulation: Formulation, scenario: Scenario) -> list[str]:
    try:
        case = Case(formulation, scenario.model_copy(update={"policy": "general"}))
        result = case.evaluate({})
    except InputError as error:  # an edited copy may need a design
        return [f"The loads with no policy could not be checked. {error}"]
    return (
        case.doubts(result) if result.ok else [f"With no policy there is no verified answer. {result.reason}"]
    )


def _writer(case: Case, out: PathLike | None) -> Callable[[Result], Result]:
    """Refuses before any solve."""
    if out is None:
        return lambda result: result
    if case.timetable:
        from hovtcs.experiments.day.output import write_day

        folder = output_folder(out)
        return lambda result: write_day(case, result, folder)
    if case.roads is None:
        raise InputError(
            "--out writes a network's links and maps, or a day's slots. This model has none; use --json."
        )
    from hovtcs.experiments.networks.output import require_inputs_safe, write_result

    require_inputs_safe(case.scenario, folder := output_folder(out))
    return lambda result: write_result(case, result, folder)


def _case(
    scenario: ScenarioLike, overrides: Settings | None, model: ModelLike | None, solver: str | None
) -> Case:
    formulation = load_formulation(model)
    return Case(formulation, load_scenario(formulation, scenario, overrides), solver)
