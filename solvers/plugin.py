"""The whole toolkit as the Pyomo solver `hovtcs`."""

import time
from typing import Any

import pyomo.environ as pyo
from pyomo.opt import SolverResults, SolverStatus, TerminationCondition

from hovtcs.models.inputs.errors import InputError, brief, suggestion
from hovtcs.solvers.backends.pyomo_solver import PyomoSolver, attach, warn_on_loading
from hovtcs.solvers.result import Result

_OPTIONS = ("method", "seed", "search_limit", "solver", "population", "generations", "crossover", "mutation")
_STOPS = {"time limit": TerminationCondition.maxTimeLimit, "interrupt": TerminationCondition.userInterrupt}


@pyo.SolverFactory.register("hovtcs", doc="A bilevel model with blocks `upper` and `lower`, by GA or MPEC")
class BilevelSolver(PyomoSolver):
    """Options may also be keywords, here or of `solve`. `result` is the last solve's whole `Result`."""

    name = "hovtcs"

    def __init__(self, options: dict[str, Any] | None = None, **keywords: Any) -> None:
        super().__init__((options or {}) | keywords)
        self.result: Result | None = None

    def version(self) -> tuple[int, ...]:
        from importlib import metadata

        return tuple(int(part) for part in metadata.version("hovtcs").split(".") if part.isdigit())

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        load_solutions: bool = True,
        options: dict[str, Any] | None = None,
        options_string: str = "",
        timelimit: float | None = None,
        symbolic_solver_labels: bool = False,
        keepfiles: bool = False,
        **keywords: Any,
    ) -> Any:
        start = time.perf_counter()
        chosen = {"search_limit": timelimit} | self.chosen(options, options_string) | keywords
        self.result = result = _solved(model, chosen)
        results = SolverResults()
        results.solver.name, results.solver.time = self.name, time.perf_counter() - start
        results.solver.message = (
            " ".join(filter(None, (result.reason, *result.warnings))) or "A proved equilibrium."
        )
        results.solver.status, results.solver.termination_condition = _ending(result)
        if result.ok:
            (objective,) = model.upper.component_data_objects(pyo.Objective, active=True)
            results.problem.sense = objective.sense
            setattr(
                results.problem, "upper_bound" if objective.is_minimizing() else "lower_bound", result.objective
            )
        if tee:
            print(f"{result.status}: objective {result.objective}. {results.solver.message}")
        if load_solutions:
            warn_on_loading(model, results)
            if result.objective is not None:
                result.load_into(model)
        elif result.objective is not None:
            from hovtcs.models.contract.loading import members_in

            parts = dict(zip(("Value", "dual"), members_in(model, result._detail), strict=True))
            attach(
                results, {kind: ([m for m, _ in each], [n for _, n in each]) for kind, each in parts.items()}
            )
        return results


def _solved(model: Any, options: dict[str, Any]) -> Result:
    from hovtcs.models.contract.bilevel import Bilevel
    from hovtcs.models.inputs.scenario import METHODS, Scenario
    from hovtcs.models.inputs.settings import make_scenario
    from hovtcs.solvers.api import Compiled, Watch

    for key in (key for key in options if key not in _OPTIONS):
        raise InputError(f"Unknown option {brief(key)}. {suggestion(str(key), _OPTIONS)}")
    method, seed, seconds = options.get("method", "ga"), options.get("seed", 0), options["search_limit"]
    if method not in METHODS:
        raise InputError(f"Unknown method {brief(method)}. {suggestion(str(method), METHODS)}")
    if not (hasattr(seed, "__index__") and seed >= 0):
        raise InputError(f"'seed' must be a whole number of 0 or more, not {brief(seed)}.")
    if not (seconds is None or (isinstance(seconds, int | float) and seconds > 0)):
        raise InputError(f"'search_limit' must be a number above 0, not {brief(seconds)}.")
    if not isinstance(model, pyo.ConcreteModel):
        raise InputError(f"hovtcs solves a ConcreteModel, not a {type(model).__name__}.")
    settings = make_scenario(Scenario, {f"ga.{key}": options[key] for key in _OPTIONS[4:] if key in options}).ga
    compiled = Compiled(Bilevel(model.clone()), options.get("solver"))
    return compiled.solve(method, settings, int(seed), Watch(None, seconds, gentle=True))


def _ending(result: Result) -> tuple[Any, Any]:
    if result.stopped_early:
        return SolverStatus.aborted, _STOPS[result.stopped_early]
    if result.ok:
        return SolverStatus.ok, TerminationCondition.optimal
    if result.status == "infeasible":
        return SolverStatus.warning, TerminationCondition.infeasible
    return SolverStatus.warning, TerminationCondition.other
