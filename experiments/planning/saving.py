"""What credits save against the same corridor without them."""

from collections.abc import Callable
from dataclasses import replace

from hovtcs.experiments.case import Case
from hovtcs.experiments.planning.options import uncharged
from hovtcs.models.inputs.errors import InputError
from hovtcs.models.inputs.scenario import GaSettings
from hovtcs.solvers.result import Result

_CHARGES = ("lov_credits", "hov_credits")


def against_same_lanes(case: Case, result: Result) -> Result:
    without = {key: value for key, value in result.design.items() if not _is_charge(case, key)}
    return _with_saving(case, lambda plain: plain.evaluate(without, in_full=False), result)[0]


def against_best_lanes(case: Case, *results: Result) -> tuple[Result, ...]:
    if any(result.stopped_early for result in results):
        return results
    return _with_saving(case, _best_without_credits, *results)


def _is_charge(case: Case, key: str) -> bool:
    return key.partition("[")[0] in _CHARGES or (
        key.startswith("charge[") and bool(case.scenario.built_in("charges"))
    )


def _best_without_credits(plain: Case) -> Result:
    """With a budget of its own: a small one will do for the lane share alone, and a starved one would not."""
    alone = plain.problem.design.keys() <= {"hov_ratio", "managed_lanes"}
    return plain.solve("ga", settings=GaSettings(population=16, generations=8) if alone else GaSettings())


def _with_saving(case: Case, run: Callable[[Case], Result], *results: Result) -> tuple[Result, ...]:
    """The results with their saving against what `run` gives under policy `hov`, where that has a meaning."""

    def has_charges(some: Case) -> bool:
        return any(_is_charge(case, key) for key in some.problem.design)

    if not (case.scenario.policy == "credits" and has_charges(case) and any(result.ok for result in results)):
        return results
    try:
        plain = case.varied(policy="hov", **uncharged(case.scenario))
        baseline = None if has_charges(plain) else run(plain)
    except InputError:
        baseline = None  # an edited formulation need not have a policy without credits
    if baseline is None or not baseline.ok or baseline.objective is None:
        return results
    sense = case.problem.sense
    return tuple(
        each
        if each.objective is None
        else replace(each, saving=sense * (baseline.objective - each.objective) + 0.0)
        for each in results
    )
