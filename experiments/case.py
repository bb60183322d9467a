"""One formulation with one scenario, compiled once and solved by any method."""

import contextlib
import functools
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, Self

from pyomo.common.gc_manager import PauseGC

from hovtcs.experiments.day.designs import as_designed, lane_hours, late_periods, timetable_of
from hovtcs.experiments.day.finer import FinerSlots
from hovtcs.experiments.inputs import received_formulation
from hovtcs.experiments.reports.formatting import in_currency
from hovtcs.experiments.yardstick import Yardstick
from hovtcs.models.contract.bilevel import Bilevel
from hovtcs.models.contract.formulation import Formulation
from hovtcs.models.inputs.errors import InputError
from hovtcs.models.inputs.networks.doubts import of_loads
from hovtcs.models.inputs.networks.roads import Roads, roads_of
from hovtcs.models.inputs.scenario import COST_KEYS, NETWORK_KEYS, REPLACED_BY_FILES, GaSettings, Scenario
from hovtcs.models.inputs.settings import make_scenario
from hovtcs.solvers.api import Compiled, CrossCheck, Watch
from hovtcs.solvers.result import Result

_OWN = "or every class or carpool size has its own"
_UNLESS = dict.fromkeys(NETWORK_KEYS, "at least for this policy and these files") | {
    **dict.fromkeys(COST_KEYS, "as a copy may not, or toll_column is not set"),
    "budget": "or no corridor has a cost, or the policy has no lanes",
    **dict.fromkeys(REPLACED_BY_FILES, "or a network's files replace it"),
}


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
        with PauseGC():  # the collector would take a fifth of a city's time
            model, self.unread = formulation.build(scenario)
            self.problem = Bilevel(model, held)
            currency = scenario.built_in("currency")
            self.problem.labels = {
                key: in_currency(label, currency) for key, label in self.problem.labels.items()
            }
            self.compiled = Compiled(self.problem, solver)
        self.timetable, self.yardstick = timetable_of(model), Yardstick(formulation, scenario, model)
        self._finer = FinerSlots(self) if self.timetable else None

    @property
    def roads(self) -> Roads | None:
        return roads_of(self.problem.model)

    def varied(self, held: Mapping[str, float] | None = None, **changes: Any) -> Self:
        """For a result's baseline or picture, which is not solved again on finer slots."""
        other = type(self)(self.formulation, self.scenario.model_copy(update=changes), self.solver, held)
        other._finer = None
        return other

    def evaluate(self, design: Mapping[str, Any], in_full: bool = True) -> Result:
        design = as_designed(self.problem, self.timetable, design) if self.timetable else design
        return self._warned(self.compiled.evaluate(self._uncharged_links(design) | dict(design), in_full))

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

    def measured(self, result: Result) -> Result:
        """Against the yardstick. With no policy the share is 0, which takes no solve to know."""
        is_baseline = self.scenario.policy == "general" and not self.problem.design
        return self.yardstick.as_baseline(result) if is_baseline else self.yardstick.measured(result)

    def cross_check(self, ga: Result, mpec: Result, tolerance: float, time_limit: float) -> CrossCheck:
        is_wanted = (ga.ok or mpec.ok) and "interrupt" not in (ga.stopped_early, mpec.stopped_early)
        known, doubt = self.yardstick.bound() if is_wanted else (None, None)
        check = self.compiled.cross_check(ga, mpec, tolerance, time_limit, known)
        return replace(check, verdict=f"{check.verdict} {doubt}") if doubt else check

    def on_processes(self, jobs: int, scheduler: str | None = None) -> AbstractContextManager[None]:
        """A small follower, or a model that cannot be sent, stays in this process, with the same result."""
        shipped, keys = {}, self.scenario.model_dump(exclude_unset=True)
        with contextlib.suppress(InputError):
            is_worth_it = (jobs > 1 or scheduler is not None) and self.compiled.follower.is_large
            shipped = self.formulation.shipped if is_worth_it else {}
        if not shipped:
            return contextlib.nullcontext()
        rebuild = functools.partial(_rebuilt, shipped, keys)
        if scheduler is None:
            return self.compiled.shared_out(rebuild, jobs)
        from hovtcs.experiments.cluster import ClusterPool

        return self.compiled.shared_out(rebuild, jobs, lambda recipe: ClusterPool(recipe, scheduler))

    def doubts(self, result: Result) -> list[str]:
        """Of loads that no road carries."""
        family = result._detail.get("families", {}).get("detail.link_load")
        if not (self.roads and family):
            return []
        loads = {
            index[0]: load for index, load in zip(family["indices"], family["values"], strict=True) if index
        }
        return of_loads(self.roads.network, loads)

    def _uncharged_links(self, design: Mapping[str, Any]) -> dict[str, float]:
        """Of a charge with an amount for each link, a design need only name those that are not 0."""
        charges = (
            [[f"charge[{key}]" for key in each.amounts] for each in self.roads.charges] if self.roads else []
        )
        begun = (keys for keys in charges if not design.keys().isdisjoint(keys))
        return {key: 0.0 for keys in begun for key in keys if key in self.problem.design}

    def _warned(self, result: Result) -> Result:
        if self._finer:
            result = self._finer.checked(replace(result, notes=(*lane_hours(result.design), *result.notes)))
        if self.timetable:
            result = result.warned(*late_periods(self.timetable))
        return replace(result, warnings=(*unread_warnings(self.unread), *result.warnings, *self.doubts(result)))


def _rebuilt(shipped: dict[str, Any], keys: dict[str, Any]) -> Bilevel:
    formulation = received_formulation(shipped)
    return Bilevel(formulation.build(make_scenario(formulation.scenario_type, keys))[0])


def unread_warnings(keys: list[str]) -> list[str]:
    return [
        f"Setting '{key}' has no effect: the formulation never reads it, {_UNLESS.get(key, _OWN)}."
        for key in keys
    ]
