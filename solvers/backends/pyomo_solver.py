"""What scripts expect of any Pyomo solver, beside its `solve`."""

import contextlib
import logging
import shlex
from collections.abc import Mapping, Sequence
from typing import Any, Self

from pyomo.common.collections import Bunch
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import Solution, SolverStatus

from hovtcs.models.inputs.errors import InputError, brief

Values = Mapping[str, tuple[Sequence[Any], Sequence[float]]]  # components and numbers, by "Value" or a suffix


class PyomoSolver:
    def __init__(self, options: Mapping[str, Any] | None = None) -> None:
        self.options = Bunch(**(options or {}))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def warm_start_capable(self) -> bool:
        """As for Pyomo's `ipopt`, which starts from the model's values without being asked."""
        return False

    def set_options(self, given: str | Mapping[str, Any]) -> None:
        for key, value in (_parsed(given) if isinstance(given, str) else given).items():
            self.options[key] = value

    def chosen(self, options: Mapping[str, Any] | None, options_string: str) -> dict[str, Any]:
        return {**self.options, **(options or {}), **_parsed(options_string)}


def number_or_text(text: str) -> Any:
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return text


def _parsed(text: str) -> dict[str, Any]:
    options = {}
    for word in shlex.split(text.replace("\\", "\\\\")):
        key, equals, value = word.partition("=")
        if not equals:
            raise InputError(f"The option {brief(word)} is not of the form name=value.")
        options[key] = number_or_text(value)
    return options


def warn_on_loading(model: Any, results: Any) -> None:
    """As `model.solutions.load_from` does: a warning for a poor ending, and a ValueError for an error."""
    solver = results.solver
    if solver.status == SolverStatus.error:
        raise ValueError(f"Cannot load a SolverResults object with bad status: error ({solver.message})")
    if solver.status != SolverStatus.ok:
        logging.getLogger("pyomo.core").warning(
            "Loading a SolverResults object with a %s status into model.name=%r: %s (%s)",
            *(solver.status, model.name, solver.termination_condition, solver.message),
        )


def attach(results: Any, values: Values) -> None:
    """Store the answer for a later `model.solutions.load_from(results)`."""
    solution, symbols = Solution(), SymbolMap()
    for name, (components, numbers) in values.items():
        table = solution.constraint if name == "dual" else solution.variable
        for component, number in zip(components, numbers, strict=True):
            symbol = symbols.getSymbol(component, lambda each: each.name)
            table.setdefault(symbol, {})["Dual" if name == "dual" else name] = number
    results.solution.insert(solution)
    results._smap = symbols
