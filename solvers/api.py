"""The one door through which `experiments` uses the solvers. Their results are in `result`."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from hovtcs.models.contract.bilevel import Bilevel, keys_of
from hovtcs.models.inputs.scenario import GaSettings
from hovtcs.solvers.backends.named_solvers import find_solver
from hovtcs.solvers.choice import Choice
from hovtcs.solvers.crosscheck import CrossCheck, cross_check
from hovtcs.solvers.designs.given import complete_design
from hovtcs.solvers.designs.space import DesignSpace
from hovtcs.solvers.diagnostics import Diagnosis, Finding, diagnose
from hovtcs.solvers.ga.driver import run_ga
from hovtcs.solvers.lower.engines import compile_follower
from hovtcs.solvers.lower.pool import Pool, WorkerPool, in_order
from hovtcs.solvers.lower.smooth.engine import SmoothFollower
from hovtcs.solvers.lower.smooth.observer import Observer
from hovtcs.solvers.result import Result
from hovtcs.solvers.search.conclusion import evaluate_design
from hovtcs.solvers.search.watch import Watch

__all__ = [
    "Compiled", "CrossCheck", "Diagnosis", "Finding", "Watch", "WorkerPool", "diagnose", "find_solver",
    "in_order",
]  # fmt: skip


class Compiled:
    """A bilevel problem, compiled once and solved by any method."""

    def __init__(self, problem: Bilevel, solver: str | None = None) -> None:
        self._choice = Choice(problem, solver)
        self.follower = self._choice.first
        self._spaces: dict[bytes, DesignSpace] = {}

    def evaluate(self, design: Mapping[str, Any], in_full: bool = True) -> Result:
        """Unless `in_full`, only the status and the objective are wanted."""
        return self._choice.evaluated(lambda each: evaluate_design(each, *self._completed(design), in_full))

    def observe(self, design: Mapping[str, Any]) -> dict[str, float | None] | None:
        """Only the reports and details of the proved response, if there is one, for a fit that needs many."""
        space, whole = self._completed(design)
        (follower := self._choice.for_search).reset(space.auxiliary)
        response = follower.answer(whole)
        if not response.has_equilibrium:
            return None
        details = dict[str, float | None]()
        for component, _, values in follower.details(response):
            details.update(zip(keys_of(component), values, strict=True))
        return details | follower.table("report", response)

    def observer(self, keys: Sequence[str], varied: Sequence[str]) -> Observer | None:
        """For these keys of the report and their derivatives in the `varied` design, if the engine has any."""

        def complete(design: Mapping[str, Any]) -> tuple[Any, Any]:
            space, whole = self._completed(design)
            return space.auxiliary, whole

        follower = self.follower
        return Observer(follower, complete, keys, varied) if isinstance(follower, SmoothFollower) else None

    def respond(
        self, design: Sequence[float], table: str, afresh: bool = False
    ) -> tuple[float | None, dict[str, float | None]]:
        """The objective and one table, for a whole design in the problem's order.

        It starts warm from earlier calls; or `afresh`, it is what `evaluate` gives.
        """
        whole = np.array(design, dtype=float)
        response = self.follower.answer(whole) if afresh else self.follower.respond(whole[None])[0]
        if not response.has_equilibrium:
            return None, {}
        return self.follower.problem.sense * response.objective, self.follower.table(table, response)

    def objective(self, design: Mapping[str, Any]) -> tuple[float | None, str]:
        """Only that of a proved response, if there is one; and any rules of `upper` that it breaks."""
        space, whole = self._completed(design)
        follower = self.follower
        follower.reset(space.auxiliary)
        response = follower.proved(follower.respond(whole[None])[0])
        if not response.has_equilibrium:
            return None, ""
        return follower.problem.sense * response.objective, follower.faults(response)

    def _completed(self, design: Mapping[str, Any]) -> tuple[DesignSpace, Any]:
        problem = self.follower.problem
        unset = self.follower.auxiliary & np.array([key not in design for key in problem.design], dtype=bool)
        if unset.tobytes() not in self._spaces:
            self._spaces[unset.tobytes()] = DesignSpace(problem, unset)
        space = self._spaces[unset.tobytes()]
        return space, complete_design(space, design)

    def solve(self, method: str, settings: GaSettings, seed: int, watch: Watch, share: float = 1.0) -> Result:
        if method == "mpec":
            return self._choice.searched(lambda follower: self._choice.second_method(follower, watch))
        return self._choice.searched(lambda follower: run_ga(follower, method, settings, seed, watch, share))

    def cross_check(
        self,
        ga: Result,
        mpec: Result,
        tolerance: float,
        time_limit: float,
        known: tuple[float, str] | None = None,
    ) -> CrossCheck:
        bounding = functools.partial(self._choice.bound, seconds=time_limit)
        return cross_check(self._choice.for_search, ga, mpec, tolerance, bounding, known)

    @contextlib.contextmanager
    def shared_out(
        self, rebuild: Callable[[], Bilevel], jobs: int, cluster: Callable[[Any], Pool] | None = None
    ) -> Iterator[None]:
        """Designs go to a `cluster`, or else to `jobs` processes. Each worker calls the pickled `rebuild`."""
        follower = self.follower
        if cluster or jobs > 1:
            recipe = functools.partial(_worker, rebuild, follower.solver)
            follower.pool = cluster(recipe) if cluster else WorkerPool(recipe, jobs)
        try:
            yield
        finally:
            if follower.pool:
                follower.pool.close()
            follower.pool = None


def _worker(rebuild: Callable[[], Bilevel], solver: str | None) -> Callable[..., Any]:
    return compile_follower(rebuild(), solver).worker()
