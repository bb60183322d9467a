"""Descents on the follower's true responses, across the boundaries of its critical regions."""

import itertools
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from hovtcs.solvers.backends.compiled import Array
from hovtcs.solvers.backends.scipy_parts import Stop, slsqp
from hovtcs.solvers.designs.space import DesignSpace
from hovtcs.solvers.ga.chart import Chart
from hovtcs.solvers.lower.interface import Follower
from hovtcs.solvers.lower.response import Response, Status
from hovtcs.solvers.search.basin_hopping import Hop, basin_hopping, has_room
from hovtcs.solvers.search.fitness import Fitness
from hovtcs.solvers.search.multistart import at_once, side_by_side
from hovtcs.solvers.search.watch import Watch
from hovtcs.solvers.tolerances import SAME_ANSWER

_UNIT = 0.15  # of a gene's range: the length of a first step
_WITHIN_HOP = 1 / 3  # of a hop: a first step that does not just undo it
_MOST_NEIGHBOURS = 20
_UNDEFINED = 1e3  # first steps' worth of the objective: what a design without an equilibrium counts as
_PATIENCE = 4  # steps that gain nothing, as at a kink
_CREEPING = SAME_ANSWER / 100
_FLAT = 1e-10  # of the objective: a whole step that changes it by less is on a plateau
_HALVINGS = 5  # of the way back from a plateau: a dip is found if it takes up 3 % of that way


class GradientSearch:
    """SLSQP, with exact gradients from the follower's sensitivity."""

    def __init__(self, fitness: Fitness) -> None:
        self._fitness, self._follower = fitness, fitness.follower
        self._free = np.flatnonzero(fitness.space.levels == 0)

    def basin_hopping(self) -> None:
        fitness, before = self._fitness, None
        while self._free.size and (before is None or fitness.improves_on(before)):
            basin_hopping(self._follower, lambda: fitness.best, len(self._free), self._from_beside)
            # A whole-number neighbour may be better only once the other genes have followed it.
            before = fitness.best
            self.descend_all(fitness.space.neighbours(fitness.best_genes)[:_MOST_NEIGHBOURS])

    def descend_all(self, starts: Iterable[Array], units: Iterable[float] | None = None) -> list[Response]:
        fitness, width = self._fitness, at_once(self._follower)
        tasks, ends = list(zip(starts, units or itertools.repeat(_UNIT), strict=False)), []
        if min(width, len(tasks)) <= 1:
            return [self.descended(*task)[1] for task in tasks]
        for some in (tasks[first:][:width] for first in range(0, len(tasks), width)):
            fitness.require(len(some))
            budget = fitness.remaining // len(some)
            apart = [(fitness.space.decode(start[None])[0], (start, unit, budget)) for start, unit in some]
            ends += [
                fitness.absorb(*each) for each in side_by_side(self._follower, fitness.watch, _apart, apart)
            ]
            fitness.watch.check()
        return ends

    def _from_beside(self, hops: list[Hop]) -> list[Response | None]:
        best, starts, units = self._fitness.best_genes, {}, []
        for place, distance in hops:
            start, gene = best.copy(), self._free[place]
            start[gene] = np.clip(best[gene] + distance, 0, 1)
            if has_room(moved := abs(start[gene] - best[gene]), distance):
                starts[place, distance] = start
                units.append(min(moved * _WITHIN_HOP, _UNIT))
        ends = dict(zip(starts, self.descend_all(starts.values(), units), strict=True))
        return [ends.get(hop) for hop in hops]

    def descended(self, start: Array, unit: float, creeping: float = _CREEPING) -> tuple[Array, Response]:
        """The best genes met, with their response. It ends once some steps gain less than `creeping`."""
        fitness, space, upper = self._fitness, self._fitness.space, self._follower.upper
        first = self._respond(start)
        if not first.has_equilibrium:
            return start, first
        chart, met, trail = (
            Chart(fitness, start, first.design, first.state, self._free, unit),
            [(start, first)],
            [],
        )
        is_flat = list[Array]()  # in each of the chart's variables, at each point that SLSQP has moved to
        size, origin, scales = self._follower.size_of(first.objective), np.zeros(chart.count), np.ones(1)

        def respond(step: Array) -> Response:
            """With the chart's own auxiliary variables, since SLSQP moves those too."""
            met.append((genes := chart.genes(step), response := self._respond(genes)))
            return replace(response, design=chart.design(step)) if space.auxiliary.any() else response

        def values(step: Array) -> Array:
            room = -space.room((response := respond(step)).design[None])[0]
            if not response.has_equilibrium:
                return np.concatenate([[_UNDEFINED * scales[0]], first.upper_rows, room]) / scales
            own = upper.values(response.design, response.state)
            return np.concatenate([[own[0] - first.objective], own[upper.rules], room]) / scales

        def gradients(step: Array) -> Array:
            response, moves = respond(step), chart.slopes(step)
            trail.append(response.objective)
            is_stalled = len(trail) > _PATIENCE + 1 and np.ptp(trail[-_PATIENCE:]) <= creeping * size
            if not response.has_equilibrium or is_stalled:
                raise Stop
            try:
                found = np.vstack([self._sensitivity(response, moves), -space.room_slopes @ moves])
            except np.linalg.LinAlgError:
                raise Stop from None
            is_flat.append(np.abs(found[0]) <= _FLAT * size)
            return found / scales[:, None]

        try:
            steepest = np.abs(gradients(origin)).max(axis=1)
        except Stop:
            return start, first
        if not np.isfinite(steepest).all() or (steepest[0] <= _FLAT * size and not first.violation):
            return start, first
        scales = np.where(steepest > 0, steepest, 1.0)
        scales[0] = max(steepest[0], _FLAT * size)
        equal = np.zeros(len(scales), dtype=bool)
        equal[upper.rules] = upper.equality[upper.rules]
        limits = np.flatnonzero(steepest[1:] > 0) + 1
        slsqp(
            values,
            gradients,
            origin,
            (chart.low, chart.high),
            limits[equal[limits]],
            limits[~equal[limits]],
            min(_FLAT * size / scales[0], 1e-8),
        )
        end, last = min(met, key=lambda each: each[1].rank)
        flattened, sloped = self._free[(is_flat[-1] & ~is_flat[0])[: len(self._free)]], end.copy()
        sloped[flattened] = start[flattened]
        return self._dip_between(sloped, end, last, creeping) or (end, last)

    def _dip_between(
        self, sloped: Array, flat: Array, level: Response, creeping: float
    ) -> tuple[Array, Response] | None:
        """A step onto a plateau, as of a toll that nobody pays, may have passed an optimum at its edge."""
        for _ in range(_HALVINGS if level.status == Status.FEASIBLE and (sloped != flat).any() else 0):
            response = self._respond(middle := (sloped + flat) / 2)
            if not self._follower.no_worse(level, response, SAME_ANSWER):
                return self.descended(middle, _WITHIN_HOP * np.abs(flat - middle).max(), creeping)
            is_level = self._follower.no_worse(response, level, SAME_ANSWER)
            sloped, flat = (sloped, middle) if is_level else (middle, flat)
        return None

    def _respond(self, genes: Array) -> Response:
        return self._fitness(genes[None])[0]

    def _sensitivity(self, response: Response, moves: Array) -> Array:
        return self._follower.sensitivity(response, moves)


def _apart(
    follower: Follower, watch: Watch, task: tuple[Array, float, int]
) -> tuple[Array, Response, Counter[Status]]:
    start, unit, budget = task
    fitness = Fitness(follower, DesignSpace(follower.problem, follower.unset), budget, watch, True, False)
    with watch.part(), fitness.limited_to(budget):
        GradientSearch(fitness).descended(start, unit)
    return fitness.best_genes, fitness.best, fitness.tally
