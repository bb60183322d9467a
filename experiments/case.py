"""One formulation with one scenario, compiled once and solved by any method."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

from hovtcs.experiments.inputs import Progress
from hovtcs.models.contract.bilevel import Bilevel
from hovtcs.models.contract.formulation import Formulation
from hovtcs.models.inputs.errors import InputError
from hovtcs.models.inputs.scenario import GaSettings, Scenario
from hovtcs.solvers.designs.given import complete_design
from hovtcs.solvers.designs.space import DesignSpace
from hovtcs.solvers.follower.responder import Follower
from hovtcs.solvers.ga.driver import run_ga
from hovtcs.solvers.mpec.driver import run_mpec
from hovtcs.solvers.result import Result
from hovtcs.solvers.search.conclusion import evaluate_design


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
        if held:
            design = Bilevel(model).design
            for key, value in held.items():
                if key not in design:
                    raise InputError(f"The formulation has no design variable '{key}' to hold.")
                design[key].fix(value)
        self.follower = Follower(Bilevel(model), solver)

    def varied(self, held: Mapping[str, float] | None = None, **changes: Any) -> Self:
        return type(self)(self.formulation, self.scenario.model_copy(update=changes), self.solver, held)

    def evaluate(self, design: Mapping[str, Any]) -> Result:
        space = DesignSpace(self.follower.problem)
        return self._warned(evaluate_design(self.follower, space, complete_design(space, design)))

    def solve(
        self, method: str, seed: int = 0, progress: Progress | None = None, settings: GaSettings | None = None
    ) -> Result:
        if method == "mpec":
            return self._warned(run_mpec(self.follower, progress))
        return self._warned(run_ga(self.follower, method, settings or self.scenario.ga, seed, progress))

    def _warned(self, result: Result) -> Result:
        return replace(result, warnings=(*self._warnings, *result.warnings))


def unread_warnings(keys: list[str]) -> list[str]:
    return [
        f"Setting '{key}' has no effect: the formulation never reads it, or every class has its own."
        for key in keys
    ]
