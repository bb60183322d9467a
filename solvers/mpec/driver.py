"""The MPEC route: local solves of the KKT reformulation from several starts, each one verified."""

import itertools
from collections import Counter
from dataclasses import replace

import numpy as np

from hovtcs.solvers.backends.compiled import Array
from hovtcs.solvers.designs.space import DesignSpace
from hovtcs.solvers.follower.responder import Follower
from hovtcs.solvers.follower.response import Response, Standing
from hovtcs.solvers.mpec.relaxation import Relaxation
from hovtcs.solvers.result import Result
from hovtcs.solvers.search.conclusion import conclude
from hovtcs.solvers.search.fitness import Fitness, Progress
from hovtcs.solvers.search.sampling import spread_out
from hovtcs.solvers.single_level.branching import branch
from hovtcs.solvers.single_level.model import Point, SingleLevel
from hovtcs.solvers.tolerances import SAME_ANSWER, TIE

# A loose first relaxation sees the whole problem; a tight one stays in its start's valley.
_FIRST_SLACKS = (1e-4, 1.0, 1e-2)
_MOST_ENUMERATED = 32


def run_mpec(follower: Follower, progress: Progress | None = None) -> Result:
    follower.reset()
    search = _Search(follower)
    starts = search.starts()
    for number, (start, slack) in enumerate(starts):
        search.descend(start, slack)
        if progress:
            progress(number + 1, len(starts) + 1)
    search.descend_from_branching()
    search.descend_from_bounds()
    search.improve()
    best = search.best
    if best.standing == Standing.FEASIBLE and search.space.levels.min(initial=1) == 0 and not search.confirmed:
        reason = "No solve of the KKT reformulation gave a design that passed verification. Try --method ga."
        return Result(status="failed", reason=reason, method="mpec", evaluations=follower.solves)
    return replace(conclude(follower, search.space, best, search.solved.values(), search.tally), method="mpec")


class _Search:
    def __init__(self, follower: Follower) -> None:
        self._follower = follower
        self.space = space = DesignSpace(follower.problem)
        self._rng = np.random.default_rng(0)  # a fixed design of starts: the method is deterministic
        count = 32 + 8 * space.gene_count
        fitness = Fitness(follower, space, count)
        responses = fitness(spread_out(self._rng, count, space.gene_count))
        self.tally: Counter[Standing] = fitness.tally
        distinct = {r.design.tobytes(): r for r in responses if np.isfinite(r.design).all()}
        self.sample = sorted(distinct.values(), key=lambda response: response.rank)
        self.best = self.sample[0]
        solved = [response for response in self.sample if response.has_equilibrium] or self.sample
        single = SingleLevel(follower, space, solved[: len(solved) // 3 + 1])
        self._relaxation = Relaxation(single, follower.solver)
        self.confirmed = False  # whether any solve of the reformulation has given a feasible design
        self.solved: dict[bytes, Response] = {}
        self._whole = np.flatnonzero(space.integer)
        counts = (space.upper - space.lower + 1)[self._whole]
        self._enumerated = bool(counts.prod() <= _MOST_ENUMERATED)

    def starts(self) -> list[tuple[Response, float]]:
        """The best of the sample and others from all through it, for each whole-number choice if few."""
        count = min(6 + 2 * self.space.gene_count, 40)
        rest = self._rng.permutation(len(self.sample))
        order = dict.fromkeys(itertools.chain.from_iterable(zip(range(len(rest)), rest.tolist(), strict=True)))
        chosen = [self.sample[place] for place in order]
        if len(self._whole) and self._enumerated:
            ranges = [range(int(self.space.lower[i]), int(self.space.upper[i]) + 1) for i in self._whole]
            choices = list(itertools.product(*ranges))
            each = max(3, count // len(choices)) if len(self._whole) < self.space.gene_count else 1
            picked = []
            for choice in choices:
                alike = sorted(chosen, key=lambda r, choice=choice: (r.design[self._whole] != choice).any())  # type: ignore[misc]
                picked += [self._with_whole(response.design, np.array(choice)) for response in alike[:each]]
            chosen, count = picked, len(picked)
        return list(zip(chosen[:count], itertools.cycle(_FIRST_SLACKS)))

    def descend(self, start: Response, slack: float, hold: bool = False) -> None:
        """Whole-number variables are held if they are enumerated, else relaxed and then rounded."""
        self._consider(self._follower.proved(start) if start.rank < self.best.rank else start)
        held = self.space.equalities.determined_by(self.space.integer & (hold or self._enumerated))
        points = self._relaxation.descend(
            start.design, start.state if start.has_equilibrium else None, slack, held
        )
        for point in points:
            if (self.space.integer & ~held).any():
                self.descend(self._with_whole(point[0], point[0][self._whole]), _FIRST_SLACKS[0], hold=True)
                return
            if self._verify(point):
                return

    def descend_from_branching(self) -> None:
        """Starts cannot cover many dimensions, so SCIP's tree search of the same conditions suggests one."""
        known = self.best
        if self.space.gene_count <= 3 and not self._follower.levels.is_linear:
            return
        # A count of nodes, unlike a time, gives the same on every run.
        if point := branch(self._follower, self.space, known, "kkt", {"limits/totalnodes": 4000}).point:
            self._verify(point)
            self.descend(self._respond(point[0]), 1e-6, hold=True)

    def descend_from_bounds(self) -> None:
        """With few genes, the best with each variable on each end of its range, where no sample lands."""
        space, design = self.space, self.best.design
        if space.gene_count > 3:
            return
        free = ~space.equalities.determined_by(space.integer) & np.isfinite(space.upper - space.lower)
        for place, ends in itertools.product(np.flatnonzero(free), (space.lower, space.upper)):
            start = self._respond(np.where(np.arange(len(design)) == place, ends, design))
            if start.has_equilibrium and ends[place] != design[place]:
                self.descend(start, _FIRST_SLACKS[0])

    def improve(self) -> None:
        """Restart from the best, and from its whole-number neighbours, while that helps."""
        for _ in range(20):
            before = self.best
            if before.standing != Standing.FEASIBLE:
                return
            for slack in (1e-2, 1e-6):
                self.descend(before, slack, hold=True)
            for place, step in itertools.product(range(len(self._whole) * (not self._enumerated)), (-1, 1)):
                choice = self.best.design[self._whole] + step * (np.arange(len(self._whole)) == place)
                self.descend(self._with_whole(self.best.design, choice), _FIRST_SLACKS[0], hold=True)
            if self._follower.no_worse(before, self.best, SAME_ANSWER):
                return

    def _consider(self, response: Response) -> None:
        """Of equally good designs keep the one with the lower prices, not the luckier rounding."""
        pair, no_worse = (self.best, response), self._follower.no_worse
        if response.standing == Standing.FEASIBLE and no_worse(*pair, TIE) and no_worse(*pair[::-1], TIE):
            self.best = min(pair, key=self._follower.prices)
        else:
            self.best = min(pair, key=lambda each: each.rank)

    def _with_whole(self, design: Array, choice: Array) -> Response:
        design = design.copy()
        design[self._whole] = choice
        return self._respond(design)

    def _respond(self, design: Array) -> Response:
        design = self.space.settle(design[None])
        if not np.isfinite(design).all() or (self.space.room(design) < 0).any():
            return Response(design[0], Standing.INFEASIBLE, np.inf)
        key = design.tobytes()
        if key not in self.solved:
            self.solved[key] = self._follower.answer(design[0])
            self.tally[self.solved[key].standing] += 1
        return self.solved[key]

    def _verify(self, point: Point) -> bool:
        """Solve the lower level afresh at the point's design. True if that confirms its objective."""
        follower, space, (design, state) = self._follower, self.space, point
        design = space.settle(design[None])[0]
        claimed = Response(
            design, Standing.FEASIBLE, objective=follower.outcomes(design[None], state[None])[0][0, 0]
        )

        def confirms(candidate: Array) -> bool:
            self._consider(response := self._respond(candidate))
            self.confirmed |= response.standing == Standing.FEASIBLE
            return follower.no_worse(response, claimed, SAME_ANSWER)

        ties = follower.breakpoints.near(design, state, space.movable(design))
        return any(map(confirms, itertools.chain(space.tidier(design), [design], ties)))
