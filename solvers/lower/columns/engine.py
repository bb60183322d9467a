"""The response to designs of a follower with columns: found, chosen among ties, and judged by the proof."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from hovtcs.models.contract.arrays import Repeated, count_of, member_at
from hovtcs.models.contract.bilevel import Bilevel, name_of
from hovtcs.models.contract.rows import describe
from hovtcs.models.inputs.errors import InputError
from hovtcs.solvers.backends.compiled import Array
from hovtcs.solvers.backends.ipopt_plugin import NAME
from hovtcs.solvers.lower.columns import equilibrium, ties
from hovtcs.solvers.lower.columns.active import ActiveSet
from hovtcs.solvers.lower.columns.duals import supply_dual
from hovtcs.solvers.lower.columns.iterate import Iterate
from hovtcs.solvers.lower.columns.least_charges import least_charges
from hovtcs.solvers.lower.columns.outcomes import ColumnOutcomes
from hovtcs.solvers.lower.columns.path_flows import PathFlows
from hovtcs.solvers.lower.columns.sensitivity import tangents
from hovtcs.solvers.lower.columns.smoothed import Smoothed
from hovtcs.solvers.lower.columns.systems import Layout
from hovtcs.solvers.lower.interface import Family, Follower, Spread
from hovtcs.solvers.lower.response import Response, Status
from hovtcs.solvers.lower.warm_starts import WarmStarts
from hovtcs.solvers.proof.columns import Limits, prove_columns, shortfall
from hovtcs.solvers.symbolic.levels import used_by
from hovtcs.solvers.symbolic.resources import PricingProblem, Resources
from hovtcs.solvers.tolerances import NEAR_ZERO, SAME_ANSWER, VISIBLE

_REMEMBERED = 16  # sets of columns, each of tens of megabytes on a city
_MORE_STARTS = 4  # for a separate equilibrium, once one has turned up
_LEAST_EFFORT, _RESOURCES_AN_EFFORT = 8, 300  # fitted to the times of public networks
_LARGE = 200  # commodities, from which a design is worth sending to another process
_BATCH = 4  # more would start from designs that are further off
_UNSOLVED = "The solver reached no equilibrium"
_ADVICE = (
    "There may be none, as where demand passes a cost's pole, or a limit is a variable's bound and not a "
    "Complementarity with a price. Or a cost may be undefined here, jump, or fall with use."
)
_AT_NO_USE = (
    "It starts with nothing in use, where a cost or a condition is undefined. Keep it finite there, as "
    "log(use + 1e-9) does, or give its variables initial values."
)


class ColumnFollower(Follower):
    """Every response is proved at once, since that costs little beside finding it."""

    upper: ColumnOutcomes
    warm: WarmStarts[PathFlows]

    def __init__(self, problem: Bilevel, solver: str | None = None) -> None:
        if solver not in (None, NAME):
            raise InputError(
                f"The solver {solver!r} cannot generate columns, such as a network's routes. Drop --solver."
            )
        self.problem, self.solver, self.resources = problem, solver, Resources(problem)
        self.upper, self._limits = ColumnOutcomes(self.resources), Limits(self.resources)
        self._layout, self.unit = Layout(self.resources), 1.0
        self.auxiliary = self.unset = np.zeros(len(problem.design), dtype=bool)
        self.is_large = len(self.resources.demands) > _LARGE
        self.batch = _BATCH if self.is_large else 1
        self.sources = self.resources.sources
        self.reset()

    def reset(self, unset: Array | None = None) -> None:
        self.solves, self._improvements, self._has_several = 0, 0, False
        self._answered: Response | None = None
        self._others: list[Response] = []  # separate equilibria at its design
        self.warm = WarmStarts[PathFlows](_REMEMBERED, self.unset)

    @property
    def effort(self) -> float:
        return _LEAST_EFFORT + self.resources.count / _RESOURCES_AN_EFFORT

    def answer(self, design: Array) -> Response:
        self.solves += 1
        with np.errstate(all="ignore"):
            response, paths = self._solved(design, None)
            if paths is None:
                return response
            found = [
                self._best_of_tied(*each) for each in ((response, paths), *self._elsewhere(response, paths))
            ]
        self.warm.ties_matter |= self.differ(found[0][0], response)
        best, paths = min(found, key=lambda each: each[0].rank)
        self._others = [each for each, _ in found if not self._is_alike(each, best)]
        self._has_several |= bool(self._others)
        self._answered = best
        self.warm.keep(best, paths)
        return best

    def _responses(self, designs: Array) -> Iterator[Response]:
        for batch in np.split(designs, range(self.batch, len(designs), self.batch)):
            starts = itertools.zip_longest(batch, self.warm.nearest(batch))
            tasks = [(*each, self.warm.ties_matter) for each in starts]
            for response, paths in self.shared_out(ColumnFollower._quickly, tasks):
                if paths is not None:
                    self.warm.keep(response, paths)
                yield response

    def checked(self, design: Array) -> Response:
        return self.proved(self.respond(design[None])[0]) if self.is_large else self.answer(design)

    def proved(self, response: Response) -> Response:
        """It is proved already, but a warm start may have kept to an equilibrium that `answer` does not reach.

        That is looked into ever more rarely, until it has once been so.
        """
        self._improvements += 1
        if not response.has_equilibrium or not (self._has_several or self._improvements.bit_count() == 1):
            return response
        fresh = self.answer(response.design)
        self._has_several |= not self.no_worse(fresh, response, SAME_ANSWER)
        return fresh

    def paths_of(self, response: Response) -> PathFlows:
        return self._paths_at(response.design)

    def _paths_at(self, design: Array) -> PathFlows:
        """A design that has been forgotten is solved again. Raises `LinAlgError` if it has no equilibrium."""
        if self.warm.at(design) is None:
            self.respond(design[None])
        if (paths := self.warm.at(design)) is None:
            raise np.linalg.LinAlgError
        return paths

    def smoothed(self, design: Array, barrier: float) -> Smoothed:
        return Smoothed(Iterate(self.resources.pricing(design), self._layout, self._paths_at(design)), barrier)

    @property
    def gates(self) -> Array:
        return used_by(self.resources.open, self.resources.x)

    def sensitivity(self, response: Response, design_moves: Array) -> Array:
        iterate = Iterate(self.resources.pricing(response.design), self._layout, self.paths_of(response))
        active = ActiveSet(iterate, iterate.paths.flows > 0)
        change, path_costs = tangents(iterate, iterate.basis, design_moves, active.step)
        moves = np.vstack([change.point, path_costs[iterate.basis.basic], design_moves])
        slopes = self.upper.jacobian(response.design, response.state).times(moves)
        if self.warm.ties_matter and self.problem.upper_rows:
            # The choice among ties keeps a priced rule as it is, at that price (the envelope theorem).
            width, of_rules = len(self.resources.start), slopes[self.upper.rules]
            rules = self.upper.rules_at(response, width)
            prices = ties.rule_prices(iterate, self._objective_gradient(response)[:width], rules)
            slopes[0] += prices @ of_rules
            of_rules[prices != 0] = 0.0
        return slopes

    def prices(self, response: Response) -> float:
        return float(np.abs(response.state[np.flatnonzero(self.resources.is_price)]).sum())

    def least_charged(self, best: Response) -> Response:
        is_free = any(not each.fixed for each in self.resources.hook.charges)
        return least_charges(self, self.resources, best, self.paths_of(best)) if is_free else best

    def values(self, response: Response) -> tuple[list[tuple[Any, Any]], list[tuple[Any, float]]]:
        design = zip(self.problem.design.values(), response.design.tolist(), strict=True)
        state = ((each, values[0]) for each, values in self._by_entry(response) if type(each) is not Repeated)
        return [*design, *state], []

    def arrays(self, response: Response) -> list[Family]:
        arrays = (
            (each.template, values) for each, values in self._by_entry(response) if type(each) is Repeated
        )
        return [(array.of, array.indices(), values) for array, values in arrays]

    def _by_entry(self, response: Response) -> Iterator[tuple[Any, list[float]]]:
        values, end = (response.state + 0.0).tolist(), 0
        for entry in self.resources.state.entries:
            yield entry, values[end : (end := end + count_of(entry))]

    def _source_of(self, row: int) -> Any:
        """After the side conditions come the commodities."""
        sources = self.sources
        return sources[row] if row < len(sources) else member_at(self.resources.hook.least, row - len(sources))

    def alternatives(self, response: Response) -> tuple[Spread, list[Response]]:
        if response is not self._answered:
            self.answer(response.design)
        with np.errstate(all="ignore"):
            paths, others = self.paths_of(response), self._others
            for worst, _ in self._along(response, paths, -self._objective_gradient(response)):
                if worst.objective - response.objective > SAME_ANSWER * self.size_of(response.objective):
                    return Spread(True, worst.objective), others
            return Spread(self._is_visibly_tied(response, paths)), others

    def with_duals(self, response: Response) -> tuple[Response, str | None]:
        resources, pricing = self.resources, self.resources.pricing(response.design)
        pattern, pairs = resources.side_pattern, len(self.problem.pairs)
        for row, _, draws in self._limits.at(response.design):
            price, *others = pattern.columns[pattern.rows == row - pairs].tolist() or [0]
            if others or not (resources.is_price[price] and (own := response.state[price]) > 0):
                continue
            with np.errstate(all="ignore"):
                paths = self.paths_of(response)
                if (dual := supply_dual(Iterate(pricing, self._layout, paths), price, draws)) is None:
                    continue
                if abs(dual - own) > VISIBLE * own:
                    name = member_at(resources.state, price).name
                    return (
                        response,
                        f"Ipopt's dual for {name} is {dual:.10g}, but the equilibrium has {own:.10g}.",
                    )
                paths = replace(
                    paths,
                    others=np.where(
                        np.arange(len(paths.others)) == price - resources.count, dual, paths.others
                    ),
                )
                # The proof has the last word on digits beyond Ipopt's tolerance.
                if (priced := self._judged(pricing, paths)).status == response.status:
                    self.warm.keep(priced, paths)
                    self._answered = priced if self._answered is response else self._answered
                    response = priced
        return response, None

    def _described(self, source: Any) -> str:
        if not getattr(source, "is_variable_type", bool)():
            return describe(source)
        doc = source.parent_component().doc
        return f"an open route or column for {name_of(source, self.problem.model)}" + f" ({doc})" * bool(doc)

    def _quickly(
        self, design: Array, start: PathFlows | None, ties_matter: bool
    ) -> tuple[Response, PathFlows | None]:
        with np.errstate(all="ignore"):
            response, paths = self._solved(design, start)
            if start and response.status == Status.FAILED:
                response, paths = self._solved(design, None)
            if paths is not None and (ties_matter or response.status == Status.BREAKS_UPPER):
                return self._best_of_tied(response, paths)
            return response, paths

    def _solved(self, design: Array, before: PathFlows | None) -> tuple[Response, PathFlows | None]:
        found = self._solved_for(self.resources.pricing(design), before)
        if found[0].status == Status.FAILED and before is None and self.resources.start.any():
            return self._solved_for(self.resources.without_starts().pricing(design), None)
        return found

    def _solved_for(
        self, pricing: PricingProblem, before: PathFlows | None
    ) -> tuple[Response, PathFlows | None]:
        design, demands = pricing.design, self.resources.demands
        paths = equilibrium.first_paths(pricing, before)
        if not isinstance(paths, PathFlows):
            stranded = len(self.resources.sources) + paths
            return Response(
                design, Status.INFEASIBLE, demands[paths].sum() / demands.sum(), broken=stranded
            ), None
        for row, supply, draws in self._limits.at(design):
            if equilibrium.can_keep(paths, demands, supply, draws):
                continue
            if lacking := shortfall(pricing, supply, draws):
                violation = lacking / (lacking + abs(supply))
                return Response(design, Status.INFEASIBLE, violation, broken=np.array([row])), None
            paths = equilibrium.with_thrifty(pricing, paths, draws)
        return self._first_proved(pricing, paths, is_warm=before is not None)

    def _first_proved(
        self, pricing: PricingProblem, start: PathFlows, is_warm: bool, known: Array | None = None
    ) -> tuple[Response, PathFlows | None]:
        failure = ""
        for paths in equilibrium.candidates(
            pricing, self._layout, equilibrium.within_poles(pricing, start), is_warm, known
        ):
            if not (response := self._judged(pricing, paths)).failure:
                return response, paths
            failure = response.failure
        if not failure:
            is_defined = self.resources.at(pricing.design, self.resources.start).defined
            failure = f"{_UNSOLVED}. {_ADVICE if is_defined else _AT_NO_USE}"
        return Response(pricing.design, Status.FAILED, failure=failure), None

    def _judged(self, pricing: PricingProblem, paths: PathFlows) -> Response:
        verdict, state = prove_columns(pricing, paths.columns, paths.commodities, paths.flows, paths.others)
        if verdict.fault:
            failure = f"{_UNSOLVED} that passes the proof: at the last, {verdict.fault}."
            return Response(pricing.design, Status.FAILED, failure=failure)
        proved = Response(
            pricing.design, Status.FEASIBLE, state=state, residual=verdict.residual, regret=verdict.regret
        )
        return self.upper.judged(proved)

    def _objective_gradient(self, response: Response) -> Array:
        return self.upper.objective_gradient(response.design, response.state)

    def _along(
        self, response: Response, paths: PathFlows, slopes: Array, within_rules: bool = False
    ) -> list[tuple[Response, PathFlows]]:
        """The tied equilibrium that is lowest by these slopes in the state, if that is another."""
        pricing, width = self.resources.pricing(response.design), len(self.resources.start)
        rules = self.upper.rules_at(response, width) if within_rules else None
        other = ties.lowest(Iterate(pricing, self._layout, paths), slopes[:width], rules)
        if other and not (judged := self._judged(pricing, other)).has_equilibrium:
            # The linear program's tolerance is looser than the proof's.
            other = equilibrium.polished(Iterate(pricing, self._layout, other))
            judged = self._judged(pricing, other) if other else judged
        return [(judged, other)] if other and judged.has_equilibrium else []

    def _best_of_tied(self, response: Response, paths: PathFlows) -> tuple[Response, PathFlows]:
        for other, its_paths in self._along(response, paths, self._objective_gradient(response), True):
            # Rounding must not choose among equals.
            if not self.no_worse(response, other, 0.01 * SAME_ANSWER):
                return other, its_paths
        return response, paths

    def _is_alike(self, first: Response, second: Response) -> bool:
        """To the leader, or in all that the costs depend on, which makes them tied and not separate."""
        felt = np.flatnonzero(self.resources.is_felt)
        is_as_good = first.status == second.status and not self.differ(first, second)
        return is_as_good or np.allclose(first.state[felt], second.state[felt], rtol=SAME_ANSWER)

    def _is_visibly_tied(self, response: Response, paths: PathFlows) -> bool:
        def reports(each: Response) -> Array:
            return np.array(self.upper.table("report", each.design, each.state), dtype=float)

        here = reports(response)
        sizes = np.nan_to_num(np.abs(here)) + NEAR_ZERO * self.unit
        weights = np.random.default_rng(0).uniform(0.5, 1, len(here)) / sizes * (here != 0)
        slopes = self.upper.report_gradient(response.design, response.state, weights)
        ends = (end for sign in (1, -1) for end, _ in self._along(response, paths, sign * slopes))
        return any((np.abs(reports(end) - here) > VISIBLE * sizes).any() for end in ends)

    def _elsewhere(self, response: Response, paths: PathFlows) -> list[tuple[Response, PathFlows]]:
        """Separate equilibria that starts far from this one lead to. One found makes more likely."""
        pricing, found = self.resources.pricing(response.design), []
        for number, start in enumerate(equilibrium.far_from(Iterate(pricing, self._layout, paths))):
            other, its_paths = self._first_proved(
                pricing, start, True, response.state[: len(self.resources.start)]
            )
            if its_paths is not None and not self._is_alike(other, response):
                found.append((other, its_paths))
            if number + 1 >= (1 if self.is_large else 2) + _MORE_STARTS * bool(found):
                break
        return found
