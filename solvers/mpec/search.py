"""Where the MPEC's local solves start, whatever the kind of follower."""

import itertools
from abc import ABC, abstractmethod

import numpy as np

from hovtcs.solvers.designs.space import DesignSpace
from hovtcs.solvers.lower.interface import Follower
from hovtcs.solvers.lower.response import Response
from hovtcs.solvers.mpec.candidates import Candidates
from hovtcs.solvers.search.watch import Watch
from hovtcs.solvers.tolerances import SAME_ANSWER

# A loose first relaxation sees the whole problem; a tight one stays in its start's valley.
FIRST_SLACKS = (1e-4, 1.0, 1e-2)
_MOST_ENUMERATED = 32  # whole-number choices
_LEAST_A_CHOICE = 3  # starts
_RESTART_SLACKS = (1e-2, 1e-6)  # from the best. A large follower gets only the last.
_MOST_ROUNDS = 20  # of improvement; and one more for each whole-number variable


class Search(ABC):
    def __init__(self, follower: Follower, watch: Watch) -> None:
        self._follower, self._watch = follower, watch
        self.space = space = DesignSpace(follower.problem, follower.unset)
        self.found = Candidates(follower, space, watch)
        self.is_continuous = bool((space.levels == 0).any())
        self.warnings: list[str] = []
        self._rng = np.random.default_rng(0)  # a fixed design of starts: the method is deterministic
        self._sample: list[Response] = []
        self._whole = np.flatnonzero(space.integer & ~space.auxiliary)
        self._enumerated = bool((space.upper - space.lower + 1)[self._whole].prod() <= _MOST_ENUMERATED)

    @abstractmethod
    def run(self) -> None: ...

    @abstractmethod
    def _descend(self, start: Response, slack: float, hold: bool = False) -> None:
        """One local solve. With `hold`, the whole-number variables stay as they are."""

    def _descend_from_starts(self, count: int) -> int:
        """Returns how many there were."""
        starts = self._starts(count)
        for number, (start, slack) in enumerate(starts):
            self._descend(start, slack)
            self.found.share_done = (number + 1) / (len(starts) + 1)
        return len(starts)

    def _starts(self, count: int) -> list[tuple[Response, float]]:
        """The best of the sample and others from all through it, for each whole-number choice if few."""
        space, rest = self.space, self._rng.permutation(len(self._sample))
        order = dict.fromkeys(itertools.chain.from_iterable(zip(range(len(rest)), rest.tolist(), strict=True)))
        chosen = [self._sample[place] for place in order]
        # Where a price is 0 the charges have no gradient, so its two sides take turns, each led by its best.
        bests = {self._is_priced(each): each for each in self._sample[::-1] if each.has_equilibrium}
        chosen.sort(key=lambda each: not any(each is best for best in bests.values()))
        sides: dict[bool, list[Response]] = {}
        for start in chosen:
            sides.setdefault(self._is_priced(start), []).append(start)
        chosen = [start for turn in itertools.zip_longest(*sides.values()) for start in turn if start]
        if len(self._whole) and self._enumerated:
            choices = list(
                itertools.product(*(range(int(space.lower[i]), int(space.upper[i]) + 1) for i in self._whole))
            )
            each = max(min(_LEAST_A_CHOICE, count), count // len(choices)) if self.is_continuous else 1
            picked = []
            for choice in choices:
                unlike = [(response.design[self._whole] != choice).any() for response in chosen]
                for place in np.argsort(unlike, kind="stable")[:each]:
                    design = chosen[place].design.copy()
                    design[self._whole] = choice
                    picked.append(self.found.respond(design))
            chosen, count = picked, len(picked)
        return list(zip(chosen[:count], itertools.cycle(FIRST_SLACKS)))

    def _is_priced(self, response: Response) -> bool:
        return response.has_equilibrium and self._follower.prices(response) > 0

    def _improve(self) -> None:
        """Restart from the best, and from its whole-number neighbours, while that helps."""
        found = self.found
        for _ in range(_MOST_ROUNDS + len(self._whole)):
            before = found.best
            if not before.has_equilibrium:
                return
            for slack in _RESTART_SLACKS[self._follower.is_large :]:
                self._descend(before, slack, hold=True)
            if not self._enumerated:
                near = found.respond_quickly(self.space.whole_neighbours(found.best.design))
                for start in near[: 2 if self._follower.is_large else 2 * len(self._whole)]:
                    self._descend(start, FIRST_SLACKS[0], hold=True)
            if found.best is before or self._follower.no_worse(before, found.best, SAME_ANSWER):
                return
