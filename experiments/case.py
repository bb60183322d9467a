"""One formulation with one scenario, compiled once and solved by any method."""

import functools
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

from hovtcs.models.contract.bilevel import Bilevel
from hovtcs.models.contract.formulation import Formulation
from hovtcs.models.inputs.scenario import GaSettings, Scenario
from hovtcs.models.inputs.settings import make_scenario
from hovtcs.solvers.api import Compiled, Watch
from hovtcs.solvers.result import Result


class Case:
    """`held` fixes design variables by name."""

    def __init__(
        self,
        formulation: Formulation,
        scenario: Scenario,
        solver: str | None = None,
        held: Mapping[str, float] | None = None,
    ) -> None:
        self.formulation, self.scenario, self.solver = formulation, scenario, solver
        model, unread = formulation.build(scenario)
        self._warnings = unread_warnings(unread)
        self.problem = Bilevel(model, held)
        self.compiled = Compiled(self.problem, solver)

    def varied(self, held: Mapping[str, float] | None = None, **changes: Any) -> Self:
        return type(self)(self.formulation, self.scenario.model_copy(update=changes), self.solver, held)

    def evaluate(self, design: Mapping[str, Any]) -> Result:
        return self._warned(self.compiled.evaluate(design))

    def solve(
        self,
        method: str,
        seed: int = 0,
        watch: Watch | None = None,
        settings: GaSettings | None = None,
        share: float = 1.0,
    ) -> Result:
        """`share` scales the GA's default number of generations."""
        return self._warned(
            self.compiled.solve(method, settings or self.scenario.ga, seed, watch or Watch(), share)
        )

    def on_processes(self, jobs: int) -> AbstractContextManager[None]:
        formulation, keys = self.formulation, self.scenario.model_dump(exclude_unset=True)
        rebuild = functools.partial(_rebuilt, formulation.path, formulation.source, keys)
        return self.compiled.shared_out(rebuild, jobs)

    def _warned(self, result: Result) -> Result:
        return replace(result, warnings=(*self._warnings, *result.warnings))


def _rebuilt(path: Path | None, source: str | None, keys: dict[str, Any]) -> Bilevel:
    formulation = Formulation(path, source)
    return Bilevel(formulation.build(make_scenario(formulation.scenario_type, keys))[0])


def unread_warnings(keys: list[str]) -> list[str]:
    return [
        f"Setting '{key}' has no effect: the formulation never reads it, or every class has its own."
        for key in keys
    ]
