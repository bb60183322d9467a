"""The Ipopt inside CasADi's wheel as a Pyomo solver, for any continuous model."""

from typing import Any, Self

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import Bunch
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import Solution, SolverResults, SolverStatus, TerminationCondition

from hovtcs.models.inputs.errors import InputError
from hovtcs.solvers.backends.compiled import Nlp, bounds_of, limits_of
from hovtcs.solvers.backends.translate import Translator, column

NAME = "casadi_ipopt"

_REMEMBERED = 4  # earlier sets of options

_ENDINGS = {
    "Solve_Succeeded": (SolverStatus.ok, TerminationCondition.optimal),
    "Solved_To_Acceptable_Level": (SolverStatus.ok, TerminationCondition.optimal),
    "Feasible_Point_Found": (SolverStatus.ok, TerminationCondition.optimal),
    "Infeasible_Problem_Detected": (SolverStatus.warning, TerminationCondition.infeasible),
    "Diverging_Iterates": (SolverStatus.warning, TerminationCondition.unbounded),
    "Maximum_Iterations_Exceeded": (SolverStatus.warning, TerminationCondition.maxIterations),
    "Maximum_WallTime_Exceeded": (SolverStatus.warning, TerminationCondition.maxTimeLimit),
    "Search_Direction_Becomes_Too_Small": (SolverStatus.warning, TerminationCondition.minStepLength),
}


class TranslatedModel:
    """A model's active part. Mutable Params and fixed variables are the parameters `p`."""

    def __init__(self, model: Any) -> None:
        self.constraints, objectives = _active_parts(model)
        if len(objectives) > 1:
            raise InputError(f"The model has {len(objectives)} active objectives. Deactivate all but one.")
        translate = Translator()
        self.sense = int(objectives[0].sense) if objectives else 1
        self.f = self.sense * translate(*((objectives[0], objectives[0]) if objectives else (0,)))
        self.g = column(translate(constraint.body, constraint) for constraint in self.constraints)
        self.variables = [leaf for leaf in translate.symbols if _is_free(leaf)]
        self.parameters = [leaf for leaf in translate.symbols if not _is_free(leaf)]
        self.x, self.p = translate.vector(self.variables), translate.vector(self.parameters)
        self._objectives = objectives
        self._expressions = [(each, each.expr) for each in (*self.constraints, *translate.named)]

    def describes(self, model: Any) -> bool:
        """Whether only values and bounds have changed since the translation."""
        constraints, objectives = _active_parts(model)
        return (
            list(map(id, constraints + objectives)) == list(map(id, self.constraints + self._objectives))
            and all(int(objective.sense) == self.sense for objective in objectives)
            and all(each.expr is expression for each, expression in self._expressions)
            and all(map(_is_free, self.variables))
            and not any(map(_is_free, self.parameters))
        )


@pyo.SolverFactory.register(NAME, doc="Ipopt from the CasADi wheel, in process")
class CasadiIpopt:
    """Compiles a model on its first solve, and again only when its structure or the options change."""

    name = NAME

    def __init__(self, options: dict[str, Any] | None = None) -> None:
        self.options = Bunch(**(options or {}))
        self._translated: TranslatedModel | None = None
        self._compiled: dict[str, Nlp] = {}  # by options

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._translated, self._compiled = None, {}

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        load_solutions: bool = True,
        options: dict[str, Any] | None = None,
        timelimit: float | None = None,
        symbolic_solver_labels: bool = False,
        keepfiles: bool = False,
    ) -> Any:
        chosen = {"print_level": 5 if tee else 0, **self.options, **(options or {})}
        if timelimit is not None:
            chosen["max_wall_time"] = float(timelimit)
        translated, nlp = self._compile(model, chosen)
        for variable in translated.variables:
            if not variable.is_continuous():
                raise InputError(f"{variable.name} is an integer variable, which Ipopt cannot solve. Fix it.")
        results = SolverResults()
        results.solver.name = NAME
        lbx, ubx = bounds_of(translated.variables)
        lbg, ubg = limits_of(translated.constraints)
        if (lbx > ubx).any() or (lbg > ubg).any():
            results.solver.status, results.solver.termination_condition = _ENDINGS[
                "Infeasible_Problem_Detected"
            ]
            return results
        found, ending = nlp(
            x0=np.array([variable.value or 0.0 for variable in translated.variables]),
            p=np.array([pyo.value(parameter) for parameter in translated.parameters]),
            lbx=lbx,
            ubx=ubx,
            lbg=lbg,
            ubg=ubg,
        )
        results.solver.message = ending
        results.solver.status, results.solver.termination_condition = _ENDINGS.get(
            ending, (SolverStatus.error, TerminationCondition.internalSolverError)
        )
        if results.solver.status != SolverStatus.error:
            # As the ipopt executable has it: the objective's slope in the bound, for either sense.
            slopes = -translated.sense * found["lam_x"]
            suffixes = {
                "dual": (translated.constraints, -translated.sense * found["lam_g"]),
                "ipopt_zL_out": (translated.variables, np.where(found["lam_x"] < 0, slopes, 0.0)),
                "ipopt_zU_out": (translated.variables, np.where(found["lam_x"] > 0, slopes, 0.0)),
            }
            if load_solutions:
                _load(model, translated, found["x"], suffixes)
            else:
                _attach(results, translated, found["x"], suffixes)
        return results

    def _compile(self, model: Any, options: dict[str, Any]) -> tuple[TranslatedModel, Nlp]:
        if self._translated is None or not self._translated.describes(model):
            self._translated, self._compiled = TranslatedModel(model), {}
        translated, key = self._translated, repr(sorted(options.items()))
        if key not in self._compiled:
            self._compiled = dict(list(self._compiled.items())[-_REMEMBERED:])
            try:
                self._compiled[key] = Nlp(translated.x, translated.p, translated.f, translated.g, options)
            except RuntimeError as error:
                raise InputError(f"Ipopt refused its options: {str(error).splitlines()[-1]}") from None
        return translated, self._compiled[key]


def _load(model: Any, translated: TranslatedModel, x: Any, suffixes: dict[str, Any]) -> None:
    for variable, number in zip(translated.variables, x.tolist(), strict=True):
        variable.set_value(number, skip_validation=True)
    for name, (components, numbers) in suffixes.items():
        suffix = model.component(name)
        if isinstance(suffix, pyo.Suffix) and suffix.import_enabled():
            suffix.clear_all_values()
            suffix.update(zip(components, numbers.tolist(), strict=True))


def _attach(results: Any, translated: TranslatedModel, x: Any, suffixes: dict[str, Any]) -> None:
    """Store the answer for a later `model.solutions.load_from(results)`."""
    solution, symbols = Solution(), SymbolMap()
    for name, (components, numbers) in {"Value": (translated.variables, x), **suffixes}.items():
        table = solution.constraint if name == "dual" else solution.variable
        for component, number in zip(components, numbers.tolist(), strict=True):
            symbol = symbols.getSymbol(component, lambda each: each.name)
            table.setdefault(symbol, {})["Dual" if name == "dual" else name] = number
    results.solution.insert(solution)
    results._smap = symbols


def _active_parts(model: Any) -> tuple[list[Any], list[Any]]:
    for component in model.component_objects(active=True):
        if component.ctype.__name__ in (
            "Complementarity",
            "SOSConstraint",
            "LogicalConstraint",
            "Disjunction",
        ):
            raise InputError(
                f"Ipopt cannot solve {component.name}, a {component.ctype.__name__}. Transform it."
            )
    constraints = list(model.component_data_objects(pyo.Constraint, active=True))
    return constraints, list(model.component_data_objects(pyo.Objective, active=True))


def _is_free(leaf: Any) -> bool:
    return leaf.is_variable_type() and not leaf.fixed
