"""The Ipopt inside CasADi's wheel as a Pyomo solver, for any continuous model."""

import os
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.opt import SolverResults, SolverStatus, TerminationCondition

from hovtcs.models.inputs.errors import InputError
from hovtcs.solvers.backends.compiled import Nlp, bounds_of, limits_of
from hovtcs.solvers.backends.pyomo_solver import PyomoSolver, Values, attach, number_or_text, warn_on_loading
from hovtcs.solvers.backends.translate import Translator, column

NAME = "casadi_ipopt"

_FOR_FILES = {"symbolic_solver_labels", "keepfiles", "solnfile", "io_options", "file_determinism", "solver_io"}
_FOR_FILES |= {
    "skip_trivial_constraints",
    "export_nonlinear_variables",
    "export_defined_variables",
    "warmstart",
}
_REMEMBERED = 4  # earlier sets of options

_OPTIMAL = SolverStatus.ok, TerminationCondition.optimal
_INVALID = SolverStatus.error, TerminationCondition.invalidProblem
_BROKEN = SolverStatus.error, TerminationCondition.internalSolverError
# Each of Ipopt's return statuses, but for the two that CasADi gives on Ctrl-C.
ENDINGS = {
    "Solve_Succeeded": _OPTIMAL,
    "Solved_To_Acceptable_Level": _OPTIMAL,
    "Feasible_Point_Found": _OPTIMAL,
    "Infeasible_Problem_Detected": (SolverStatus.warning, TerminationCondition.infeasible),
    "Diverging_Iterates": (SolverStatus.warning, TerminationCondition.unbounded),
    "Maximum_Iterations_Exceeded": (SolverStatus.warning, TerminationCondition.maxIterations),
    "Maximum_WallTime_Exceeded": (SolverStatus.warning, TerminationCondition.maxTimeLimit),
    "Maximum_CpuTime_Exceeded": (SolverStatus.warning, TerminationCondition.maxTimeLimit),
    "Search_Direction_Becomes_Too_Small": (SolverStatus.warning, TerminationCondition.minStepLength),
    "Not_Enough_Degrees_Of_Freedom": _INVALID,
    "Invalid_Problem_Definition": _INVALID,
    "Invalid_Option": _BROKEN,
    "Invalid_Number_Detected": _BROKEN,
    "Restoration_Failed": _BROKEN,
    "Error_In_Step_Computation": _BROKEN,
    "Insufficient_Memory": _BROKEN,
    "Unrecoverable_Exception": _BROKEN,
    "Internal_Error": _BROKEN,
}
_AMPLS_OWN = {
    "halt_on_ampl_error": None,
    "wantsol": None,
    "solver": None,
    "outlev": "print_level",
    "maxit": "max_iter",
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
class CasadiIpopt(PyomoSolver):
    """Compiles a model on its first solve, and again only when its structure or the options change.

    Keywords that concern an executable and its files are accepted, and have no effect.
    """

    name = NAME

    def __init__(
        self,
        options: dict[str, Any] | None = None,
        solver_io: Any = None,
        executable: Any = None,
        validate: bool = True,
    ) -> None:
        super().__init__(options)
        self._translated: TranslatedModel | None = None
        self._compiled: dict[str, Nlp] = {}  # by options

    def __exit__(self, *_: object) -> None:
        self._translated, self._compiled = None, {}

    def version(self) -> tuple[int, ...] | None:
        found = ipopt_version()
        return None if found is None else (*map(int, found.split(".")), 0)

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        load_solutions: bool = True,
        options: dict[str, Any] | None = None,
        options_string: str = "",
        timelimit: float | None = None,
        logfile: Any = None,
        suffixes: Sequence[str] = (),
        report_timing: bool = False,
        **for_files: Any,
    ) -> Any:
        for keyword in for_files.keys() - _FOR_FILES:
            raise TypeError(f"{NAME}.solve() got an unexpected keyword argument {keyword!r}")
        start = time.perf_counter()
        chosen = {"print_level": 5 if tee else 0} | _for_ipopt(self.chosen(options, options_string))
        chosen |= {} if timelimit is None else {"max_wall_time": float(timelimit)}
        chosen |= {} if logfile is None else {"output_file": os.fspath(logfile)}
        chosen = ({"file_print_level": 5} if "output_file" in chosen else {}) | chosen
        translated, nlp = self._compile(model, chosen)
        found, ending = _run(model, translated, nlp, warm=chosen.get("warm_start_init_point") == "yes")
        if "output_file" in chosen:
            self._compiled = {}  # Ipopt closes its file only as it is destroyed
        results = SolverResults()
        results.problem.number_of_variables = len(translated.variables)
        results.problem.number_of_constraints = len(translated.constraints)
        results.solver.name, results.solver.message = NAME, ending
        results.solver.status, results.solver.termination_condition = ENDINGS.get(ending, _BROKEN)
        results.solver.time = results.solver.wallclock_time = time.perf_counter() - start
        if report_timing:
            print(f"{results.solver.time:6.2f} seconds required for solver")
        if load_solutions:
            warn_on_loading(model, results)
            _load(model, found)
        elif found and results.solver.status != SolverStatus.error:
            attach(results, found)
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
                culprit = next(
                    (f"{k} = {v!r}" for k, v in options.items() if _is_refused({k: v})), "its options"
                )
                raise InputError(f"Ipopt refused {culprit}: {str(error).splitlines()[-1]}") from None
        return translated, self._compiled[key]


def ipopt_version() -> str | None:
    for file in Path(ca.__file__).parent.glob("**/pkgconfig/ipopt.pc"):
        return next(
            (line.split()[1] for line in file.read_text().splitlines() if line.startswith("Version:")), None
        )
    return None


def _for_ipopt(options: dict[str, Any]) -> dict[str, Any]:
    """An executable gets all options as text, so scripts give numbers in either form."""
    converted = {}
    for given, value in options.items():
        if (key := _AMPLS_OWN.get(given, given.removeprefix("OF_"))) is None or value is None:
            continue
        value = value.item() if isinstance(value, np.generic) else value
        value = (
            number_or_text(value) if isinstance(value, str) and not key.endswith(("file", "name")) else value
        )
        value = os.fspath(value) if isinstance(value, os.PathLike) else value
        converted[key] = ("yes" if value else "no") if isinstance(value, bool) else value
    if converted.get("nlp_scaling_method") == "user-scaling":
        del converted["nlp_scaling_method"]  # CasADi cannot pass the factors on, so Ipopt chooses its own
    return converted


def _is_refused(options: dict[str, Any]) -> bool:
    x = ca.SX.sym("x")
    try:
        Nlp(x, ca.SX(0, 1), x * x, ca.SX(0, 1), options)
    except RuntimeError:
        return True
    return False


def _run(model: Any, translated: TranslatedModel, nlp: Nlp, warm: bool) -> tuple[Values, str]:
    variables, constraints, sense = translated.variables, translated.constraints, translated.sense
    for variable in variables:
        if not variable.is_continuous():
            raise InputError(f"{variable.name} is an integer variable, which Ipopt cannot solve. Fix it.")
    (lbx, ubx), (lbg, ubg) = bounds_of(variables), limits_of(constraints)
    if (lbx > ubx).any() or (lbg > ubg).any():
        return {}, "Infeasible_Problem_Detected"

    def given(name: str, components: list[Any]) -> Any:
        suffix = model.component(name)
        usable = warm and isinstance(suffix, pyo.Suffix) and suffix.export_enabled()
        return -sense * np.array(
            [suffix.get(each) or 0.0 for each in components] if usable else [0.0] * len(components)
        )

    found, ending = nlp(
        x0=np.array([variable.value or 0.0 for variable in variables]),
        p=np.array([pyo.value(parameter) for parameter in translated.parameters]),
        lam_x0=given("ipopt_zL_in", variables) + given("ipopt_zU_in", variables),
        lam_g0=given("dual", constraints),
        lbx=lbx,
        ubx=ubx,
        lbg=lbg,
        ubg=ubg,
    )
    # As the ipopt executable has it: the objective's slope in the bound, for either sense.
    slopes = -sense * found["lam_x"]
    return {
        "Value": (variables, found["x"].tolist()),
        "dual": (constraints, (-sense * found["lam_g"]).tolist()),
        "ipopt_zL_out": (variables, np.where(found["lam_x"] < 0, slopes, 0.0).tolist()),
        "ipopt_zU_out": (variables, np.where(found["lam_x"] > 0, slopes, 0.0).tolist()),
    }, ending


def _load(model: Any, found: Values) -> None:
    for name, (components, numbers) in found.items():
        if name == "Value":
            for variable, number in zip(components, numbers, strict=True):
                variable.set_value(number, skip_validation=True)
        elif isinstance(suffix := model.component(name), pyo.Suffix) and suffix.import_enabled():
            suffix.clear_all_values()
            suffix.update(zip(components, numbers, strict=True))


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
