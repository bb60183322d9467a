"""The MPEC for a follower with columns: local solves by smoothing, from several starts and beside the best."""

import contextlib
from dataclasses import dataclass, field

import numpy as np

from hovtcs.solvers.backends.compiled import Array
from hovtcs.solvers.designs.space import DesignSpace
from hovtcs.solvers.lower.interface import Follower
from hovtcs.solvers.lower.response import Response, Status
from hovtcs.solvers.mpec.search import Search
from hovtcs.solvers.mpec.smoothing import Smoothing
from hovtcs.solvers.search.basin_hopping import NEARBY, Hop, basin_hopping, has_room
from hovtcs.solvers.search.multistart import at_once, side_by_side
from hovtcs.solvers.search.sampling import grown
from hovtcs.solvers.search.watch import Watch
from hovtcs.solvers.tolerances import SAME_ANSWER

# A high barrier parameter smooths over shallow local optima. The last leaves no error that shows.
_BARRIERS = (1e-3, 1e-4, 1e-6, 1e-8, 1e-10)
# Times the root of the barrier parameter: how far smoothing may misrank two optima. Solves that end at one
# optimum have been 0.04 apart on their way.
_HIDDEN = 0.05
_HOPPING_POINTS = 20_000  # at an effort of 1. A count, unlike a time, repeats exactly.
_SAMPLED, _STARTED = (16, 8, 160), (4, 2, 16)  # designs: so many, so many more for each gene, and the most


@dataclass
class _LocalSolve:
    """From the `design` given to the one found. One that falls `behind` the `records` is given up."""

    design: Array
    barriers: tuple[float, ...]
    records: dict[float, float]
    claims: dict[float, float] = field(default_factory=dict)  # the smoothed objective, by barrier parameter
    behind: float | None = None
    points: int = 0


class GeneratedSearch(Search):
    def __init__(self, follower: Follower, watch: Watch) -> None:
        super().__init__(follower, watch)
        self._points = 0
        self._records = dict.fromkeys(_BARRIERS, np.inf)  # the best design's objective on its way down
        self._free = np.flatnonzero(~self.space.equalities.determined_by(self.space.integer))

    def run(self) -> None:
        follower = self._follower
        genes = 0 if follower.is_large else self.space.gene_count
        self._sample = self.found.sample(self._rng, grown(_SAMPLED, genes))
        starts = [start.design for start, _ in self._starts(grown(_STARTED, genes))]
        if (guess := self.space.guess()) is not None:
            # Columns that no start uses are never generated, so no gradient leads to them.
            starts.insert(0, self.found.respond(self.space.decode(guess[None])[0]).design)
        for first in range(0, len(starts), width := at_once(follower)):
            self._solved([(start, _BARRIERS) for start in starts[first:][:width]])
            self.found.share_done = (first + width) / (2 * len(starts) + width)
        if not self._enumerated:
            self._improve()
        for place in self._free[np.isinf(self.space.upper[self._free])]:
            self._from_edge_of_plateau(place)
        basin_hopping(follower, lambda: self.found.best, len(self._free), self._from_beside)

    def _descend(self, start: Response, slack: float, hold: bool = False) -> None:
        """Whole-number variables are always held: with none of a resource open, there is no slope to follow."""
        self._solved([(start.design, _BARRIERS)])

    def _from_edge_of_plateau(self, place: int) -> None:
        """A toll that nobody pays has no slope, and no range to hop by. It is lowered until some do."""
        if (best := self.found.best).status != Status.FEASIBLE:
            return
        sampled = np.unique([each.design[place] for each in self._sample])
        for passed, value in enumerate(sampled[sampled < best.design[place]][::-1]):
            self._watch.check()
            design = best.design.copy()
            design[place] = value
            lowered = self.found.respond(design)
            if not self._follower.equally_good(best, lowered, SAME_ANSWER):
                if passed:
                    self._solved([(lowered.design, _BARRIERS[1:])])
                return

    def _from_beside(self, hops: list[Hop]) -> list[Response | None]:
        space, starts = self.space, {}
        for hop in hops if self._points * self._follower.effort < _HOPPING_POINTS else ():
            place, distance, design = self._free[hop[0]], hop[1], self.found.best.design.copy()
            span = space.upper[place] - space.lower[place]
            before, size = design[place], span if np.isfinite(span) else abs(design[place])
            design[place] = np.clip(before + distance * size, space.lower[place], space.upper[place])
            design = space.settle(design[None])[0]
            if size and has_room((design[place] - before) / size, distance):
                starts[hop] = design, _BARRIERS[2 if abs(distance) < NEARBY else 1 :]
        ends = dict(zip(starts, self._solved(list(starts.values())), strict=True))
        return [ends.get(hop) for hop in hops]

    def _solved(self, starts: list[tuple[Array, tuple[float, ...]]]) -> list[Response | None]:
        tasks = [(design, _LocalSolve(design, barriers, dict(self._records))) for design, barriers in starts]
        ends = [self._verified(each) for each in side_by_side(self._follower, self._watch, _run, tasks)]
        self._watch.check()
        return ends

    def _verified(self, local: _LocalSolve) -> Response | None:
        space, found, before = self.space, self.found, self.found.best
        self._points += local.points
        if not local.claims:
            return None
        if local.behind is not None:
            return Response(local.design, Status.FEASIBLE, objective=before.objective + local.behind)
        design, claimed = space.settle(local.design[None])[0], local.claims[min(local.claims)]
        fresh = min(map(found.respond, [*space.tidier(design)[-1:], design]), key=lambda each: each.rank)
        promised = Response(design, Status.FEASIBLE, objective=claimed + SAME_ANSWER * self._follower.unit)
        if self._follower.no_worse(fresh, promised, SAME_ANSWER):
            found.confirmed = True
            if found.best is not before:
                self._records |= {each: min(self._records[each], claim) for each, claim in local.claims.items()}
        return fresh


def _run(follower: Follower, watch: Watch, local: _LocalSolve) -> _LocalSolve:
    space = DesignSpace(follower.problem, follower.unset)
    if not (space.levels == 0).any() or (space.room(local.design[None]) < 0).any():
        return local
    with watch.part(), contextlib.suppress(np.linalg.LinAlgError):
        point = follower.smoothed(local.design, local.barriers[0])
        smoothing = Smoothing(follower, space, point, watch)
        try:
            _sharpen(follower, smoothing, local)
        finally:
            local.design, local.points = smoothing.design, smoothing.points
    return local


def _sharpen(follower: Follower, smoothing: Smoothing, local: _LocalSolve) -> None:
    for barrier in local.barriers:
        local.claims[barrier] = smoothing.objective  # for a solve that is cut short
        # At first a price may be paid although its supply is not used up, so none is stuck at 0.
        smoothing.solve(barrier, 1.0 if barrier == _BARRIERS[0] else barrier)
        local.claims[barrier], size = smoothing.objective, follower.size_of(smoothing.objective)
        behind = smoothing.objective - local.records[barrier]
        is_beaten = barrier < _BARRIERS[0] and behind > _HIDDEN * barrier**0.5 * size
        if is_beaten or (barrier < _BARRIERS[1] and abs(behind) < SAME_ANSWER * size):
            local.behind = behind
            return
