"""The one door through which `experiments` uses the solvers. Their results are in `result`."""

from collections.abc import Mapping
from typing import Any

from hovtcs.models.contract.bilevel import Bilevel
from hovtcs.models.inputs.scenario import GaSettings
from hovtcs.solvers.backends.named_solvers import find_solver
from hovtcs.solvers.crosscheck import CrossCheck, cross_check
from hovtcs.solvers.designs.given import complete_design
from hovtcs.solvers.designs.space import DesignSpace
from hovtcs.solvers.diagnostics import Diagnosis, Finding, diagnose
from hovtcs.solvers.follower.responder import Follower
from hovtcs.solvers.ga.driver import run_ga
from hovtcs.solvers.mpec.driver import run_mpec
from hovtcs.solvers.result import Result
from hovtcs.solvers.search.conclusion import evaluate_design
from hovtcs.solvers.search.fitness import Progress

__all__ = ["Compiled", "CrossCheck", "Diagnosis", "Finding", "diagnose", "find_solver"]


class Compiled:
    """A bilevel problem, compiled once and solved by any method."""

    def __init__(self, problem: Bilevel, solver: str | None = None) -> None:
        self.follower = Follower(problem, solver)

    def evaluate(self, design: Mapping[str, Any]) -> Result:
        space = DesignSpace(self.follower.problem)
        return evaluate_design(self.follower, space, complete_design(space, design))

    def solve(self, method: str, settings: GaSettings, seed: int, progress: Progress | None = None) -> Result:
        if method == "mpec":
            return run_mpec(self.follower, progress)
        return run_ga(self.follower, method, settings, seed, progress)

    def cross_check(self, ga: Result, mpec: Result, tolerance: float, time_limit: float) -> CrossCheck:
        return cross_check(self.follower, ga, mpec, tolerance, time_limit)
