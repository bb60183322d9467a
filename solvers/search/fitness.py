"""Chromosomes to responses, within a budget, solving no design twice."""

from collections import Counter
from collections.abc import Callable

import numpy as np

from hovtcs.solvers.backends.compiled import Array
from hovtcs.solvers.designs.space import DesignSpace
from hovtcs.solvers.follower.responder import Follower
from hovtcs.solvers.follower.response import Response, Standing

Progress = Callable[[int, int], None]  # steps done, steps in all

_REMEMBERED = 50_000


class OutOfBudget(Exception):
    pass


class Fitness:
    def __init__(self, follower: Follower, space: DesignSpace, budget: int) -> None:
        self.space = space
        self.budget = budget
        self.best = Response(np.empty(0), Standing.FAILED, np.inf)
        self.best_genes = np.full(space.gene_count, 0.5)
        self.tally: Counter[Standing] = Counter()
        self.seen: dict[bytes, tuple[Array, Response]] = {}
        self.equalities = follower.outcomes.equality[follower.outcomes.upper]
        self.prices, self.no_worse = follower.prices, follower.no_worse
        self._follower = follower

    @property
    def remaining(self) -> int:
        return self.budget - self.tally.total()

    def margins(self, response: Response) -> Array:
        """For each of the follower's inequalities, its slack, or minus its price if it binds."""
        return self._follower.conditions.margins(response.design, response.state)

    def piece(self, response: Response) -> Array:
        """1 for each of the follower's inequalities that is slack, and -1 for each that binds.

        Empty where that is not known for sure.
        """
        if response.ambiguous or not response.has_equilibrium:
            return np.empty(0)
        return np.where(self.margins(response) > 0, 1.0, -1.0)

    def __call__(self, genes: Array) -> list[Response]:
        if not len(genes):
            return []
        designs = self.space.decode(genes)
        keys = [design.tobytes() for design in designs]
        if len(self.seen) > _REMEMBERED:
            self.seen = dict(list(self.seen.items())[_REMEMBERED // 2 :])
        new = list({key: place for place, key in enumerate(keys) if key not in self.seen}.values())
        if len(new) > self.remaining:
            raise OutOfBudget
        outside = np.maximum(-self.space.room(designs), 0).sum(axis=1)
        solvable = np.isfinite(designs).all(axis=1) & (outside == 0)
        solved = iter(self._with_best_proved(self._follower.respond(designs[[i for i in new if solvable[i]]])))
        for place in new:
            if solvable[place]:
                response = next(solved)
            elif outside[place] > 0:
                response = Response(designs[place], Standing.INFEASIBLE, float(outside[place]))
            else:
                response = Response(designs[place], Standing.FAILED)
            self.seen[keys[place]] = (genes[place].copy(), response)
            self.tally[response.standing] += 1
            if response.rank < self.best.rank:
                self.best, self.best_genes = response, genes[place].copy()
        return [self.seen[key][1] for key in keys]

    def _with_best_proved(self, responses: list[Response]) -> list[Response]:
        """No design becomes the best without the proof."""
        while responses:
            place = min(range(len(responses)), key=lambda i: responses[i].rank)
            leader = responses[place]
            if (
                leader.standing != Standing.FEASIBLE
                or leader.regret is not None
                or leader.rank >= self.best.rank
            ):
                break
            responses[place] = self._follower.proved(leader)
        return responses
