"""The designs that the MPEC has met. One counts only with a response that the proof accepts."""

from collections import Counter

import numpy as np

from hovtcs.solvers.backends.compiled import Array
from hovtcs.solvers.designs.space import DesignSpace
from hovtcs.solvers.lower.interface import Follower
from hovtcs.solvers.lower.response import Response, Status
from hovtcs.solvers.search.fitness import Fitness
from hovtcs.solvers.search.sampling import spread_out
from hovtcs.solvers.search.watch import Watch
from hovtcs.solvers.tolerances import SAME_ANSWER, TIE

_BATCH = 16


class Candidates:
    def __init__(self, follower: Follower, space: DesignSpace, watch: Watch) -> None:
        self._follower, self._space, self._watch = follower, space, watch
        self.best = Response(np.empty(0), Status.FAILED, np.inf)
        self.tally: Counter[Status] = Counter()
        self.solved: dict[bytes, Response] = {}
        self.confirmed = False  # whether any solve of the reformulation has given a feasible design
        self.verified: list[Response] = []  # one for each point that the follower bore out
        self.share_done = 0.0

    def sample(self, rng: np.random.Generator, count: int) -> list[Response]:
        """Designs spread over the space, the best first."""
        space, fitness = self._space, Fitness(self._follower, self._space, count, self._watch, quiet=True)
        genes = space.repaired(spread_out(rng, count, space.gene_count), rng)
        try:
            responses = fitness(genes)
        finally:
            self.best, self.tally = fitness.best, fitness.tally
        distinct = {r.design.tobytes(): r for r in responses if np.isfinite(r.design).all()}
        return sorted(distinct.values(), key=lambda response: response.rank)

    def respond(self, design: Array) -> Response:
        (design,) = self._space.settle(design[None])
        if not np.isfinite(design).all() or (self._space.room(design[None]) < 0).any():
            return Response(design, Status.INFEASIBLE, np.inf)
        if design.tobytes() not in self.solved:
            self._keep(design, self._follower.checked(design))
        return self.solved[design.tobytes()]

    def adopt(self, design: Array, state: Array) -> Response | None:
        """The MPEC's own equilibrium, if the proof accepts it and it beats the one that a fresh solve gives."""
        fresh = self.respond(design)
        if fresh.status == Status.INFEASIBLE or (own := self._follower.adopted(design, state)) is None:
            return None
        if own.status != Status.FEASIBLE or self._follower.no_worse(fresh, own, SAME_ANSWER):
            return None
        self.tally[fresh.status] -= 1
        self._keep(design, own)
        self.confirmed = True
        return own

    def respond_quickly(self, designs: Array) -> list[Response]:
        """Many at once, the best first."""
        designs = designs[(self._space.room(designs) >= 0).all(axis=1)]
        new = designs[[design.tobytes() not in self.solved for design in designs]] if len(designs) else designs
        for batch in (new[first : first + _BATCH] for first in range(0, len(new), _BATCH)):
            self._watch.check()
            for design, response in zip(
                batch, self._follower.respond(batch, self._watch.is_due, True), strict=False
            ):
                self._keep(
                    design, self._follower.proved(response) if response.rank < self.best.rank else response
                )
        self._watch.check()
        return sorted((self.solved[design.tobytes()] for design in designs), key=lambda each: each.rank)

    def _keep(self, design: Array, response: Response) -> None:
        """Of equally good designs the best is the one with the lower prices, not the luckier rounding."""
        follower, pair = self._follower, (self.best, response)
        self.solved[design.tobytes()] = response
        self.tally[response.status] += 1
        if follower.equally_good(*pair, TIE):
            self.best = min(pair, key=follower.prices)
        else:
            self.best = min(pair, key=lambda each: each.rank)
        self._watch.tell(self.share_done, follower.objective_of(self.best))
