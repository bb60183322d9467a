"""The MPEC route: branch and bound, and local solves from several starts, on the KKT reformulation."""

import functools
import itertools
from dataclasses import replace

import numpy as np

from hovtcs.solvers.backends.scip import Untranslatable
from hovtcs.solvers.designs.space import DesignSpace
from hovtcs.solvers.follower.responder import Follower
from hovtcs.solvers.follower.response import Response, Standing
from hovtcs.solvers.mpec.candidates import Candidates
from hovtcs.solvers.mpec.relaxation import Relaxation
from hovtcs.solvers.result import Result
from hovtcs.solvers.search.conclusion import conclude
from hovtcs.solvers.search.watch import Watch
from hovtcs.solvers.single_level.branching import branch
from hovtcs.solvers.single_level.model import SingleLevel, exact_conditions
from hovtcs.solvers.symbolic.levels import depends
from hovtcs.solvers.tolerances import CERTIFIED, SAME_ANSWER

# A loose first relaxation sees the whole problem; a tight one stays in its start's valley.
_FIRST_SLACKS = (1e-4, 1.0, 1e-2)
_MOST_ENUMERATED = 32
_MOST_RELAXED = 100  # pairs
_FEW_GENES = 3
# Counts of nodes, unlike a time, give the same on every run.
_NODES_IF_QUADRATIC, _NODES = 10_000, 1000
_SECONDS_IF_LINEAR, _SECONDS = 60.0, 10.0


def run_mpec(follower: Follower, watch: Watch) -> Result:
    follower.reset()
    search = _Search(follower, watch)
    with watch.searching(), np.errstate(all="ignore"):
        search.run()
    found, space = search.found, search.space
    if (
        found.best.standing == Standing.FEASIBLE
        and search.is_continuous
        and not (found.confirmed or watch.stopped)
    ):
        reason = "No solve of the KKT reformulation gave a design that passed verification. Try --method ga."
        return Result(status="failed", reason=reason, method="mpec", evaluations=follower.solves)
    result = conclude(follower, space, found.best, found.solved.values(), found.tally, watch)
    return replace(result, method="mpec").warned(*search.warnings)


class _Search:
    def __init__(self, follower: Follower, watch: Watch) -> None:
        self._follower, self._watch = follower, watch
        self.space = space = DesignSpace(follower.problem, follower.unset)
        self.found = Candidates(follower, space, watch)
        self.is_continuous = bool((space.levels == 0).any())
        self.warnings: list[str] = []
        self._rng = np.random.default_rng(0)  # a fixed design of starts: the method is deterministic
        self._whole = np.flatnonzero(space.integer & ~space.helpers)
        self._enumerated = bool((space.upper - space.lower + 1)[self._whole].prod() <= _MOST_ENUMERATED)

    def run(self) -> None:
        follower, genes = self._follower, self.space.gene_count
        many_pairs = follower.conditions.can_bind.sum() > _MOST_RELAXED
        sampled, started = (8, 2) if follower.is_large else (32 + 8 * genes, 6 + 2 * genes)
        thrift = 2 if many_pairs and not follower.is_large else 1
        self._sample = self.found.sample(self._rng, min(sampled, 160) // thrift)
        if follower.levels.is_linear and self._branch(_NODES_IF_QUADRATIC):
            return
        starts = self._starts(min(started, 40) // thrift)
        for number, (start, slack) in enumerate(starts):
            self._descend(start, slack)
            self.found.share_done = (number + 1) / (len(starts) + 1)
        if not follower.levels.is_linear and not many_pairs:
            self._branch(self._nodes(len(starts)))
        if not follower.is_large:
            self._descend_from_bounds()
        self._improve()

    def _nodes(self, starts: int) -> int:
        """Where SCIP's work is dear, it is saved if most starts in few genes have met at one design."""
        levels, found = self._follower.levels, self.found
        if not (levels.curved.any() or depends(levels.slopes, levels.y, order=2).any()):
            return _NODES_IF_QUADRATIC
        may_lack_multipliers = levels.curved.any() and levels.problem.is_program
        met = sum(self._follower.no_worse(each, found.best, SAME_ANSWER) for each in found.verified)
        return (
            0
            if self.space.gene_count <= _FEW_GENES and 3 * met > 2 * starts and not may_lack_multipliers
            else _NODES
        )

    @functools.cached_property
    def _relaxation(self) -> Relaxation:
        solved = [response for response in self._sample if response.has_equilibrium] or self._sample
        single = SingleLevel(self._follower, self.space, solved[: len(solved) // 3 + 1])
        return Relaxation(single, self._follower.solver, self._watch, len(single.pairs) > _MOST_RELAXED)

    def _starts(self, count: int) -> list[tuple[Response, float]]:
        """The best of the sample and others from all through it, for each whole-number choice if few."""
        space, rest = self.space, self._rng.permutation(len(self._sample))
        order = dict.fromkeys(itertools.chain.from_iterable(zip(range(len(rest)), rest.tolist(), strict=True)))
        chosen = [self._sample[place] for place in order]
        if len(self._whole) and self._enumerated:
            choices = list(
                itertools.product(*(range(int(space.lower[i]), int(space.upper[i]) + 1) for i in self._whole))
            )
            each = max(min(3, count), count // len(choices)) if self.is_continuous else 1
            picked = []
            for choice in choices:
                unlike = [(response.design[self._whole] != choice).any() for response in chosen]
                for place in np.argsort(unlike, kind="stable")[:each]:
                    design = chosen[place].design.copy()
                    design[self._whole] = choice
                    picked.append(self.found.respond(design))
            chosen, count = picked, len(picked)
        return list(zip(chosen[:count], itertools.cycle(_FIRST_SLACKS)))

    def _descend(self, start: Response, slack: float, hold: bool = False) -> None:
        """Whole-number variables are held if they are enumerated, else relaxed and then rounded."""
        space, hold = self.space, hold or self._enumerated
        if hold and not self.is_continuous:
            return
        held = space.equalities.determined_by(space.integer & hold)
        for point in self._relaxation.descend(
            start.design, start.state if start.has_equilibrium else None, slack, held
        ):
            if (space.integer & ~held).any():
                self._descend(self.found.respond(space.rounded(point[0])), _FIRST_SLACKS[0], hold=True)
                return
            if self.found.verify(point):
                return

    def _branch(self, nodes: int) -> bool:
        """SCIP's tree search of the same conditions. True if it shows that no better design is left."""
        follower, found = self._follower, self.found
        self._watch.check()
        if not nodes or not (optimality := exact_conditions(follower)):
            return False
        seconds = _SECONDS_IF_LINEAR if follower.levels.is_linear else _SECONDS
        options = {"limits/totalnodes": nodes, "limits/time": max(0.0, min(seconds, self._watch.seconds_left))}
        try:
            outcome = branch(follower, self.space, found.best, optimality, options)
        except Untranslatable:
            return False
        except RuntimeError as error:
            self.warnings.append(
                f"SCIP failed on the follower's conditions ({error}), so all solves were local."
            )
            return False
        if outcome.point:
            found.verify(outcome.point)
            self._descend(found.respond(outcome.point[0]), 1e-6, hold=True)
            if not follower.no_worse(found.best, found.claimed(outcome.point), CERTIFIED):
                self._descend(found.claimed(outcome.point), 1e-6, hold=True)
        self._watch.check()
        gap = (found.best.objective - outcome.bound) / follower.size_of(found.best.objective)
        return found.confirmed and 0 <= gap <= CERTIFIED

    def _descend_from_bounds(self) -> None:
        """With few genes, the best with each variable on each end of its range, where no sample lands."""
        space, design = self.space, self.found.best.design
        if space.gene_count > _FEW_GENES:
            return
        free = ~space.equalities.determined_by(space.integer) & np.isfinite(space.upper - space.lower)
        for place, ends in itertools.product(np.flatnonzero(free & ~space.helpers), (space.lower, space.upper)):
            start = self.found.respond(np.where(np.arange(len(design)) == place, ends, design))
            if start.has_equilibrium and ends[place] != design[place]:
                self._descend(start, _FIRST_SLACKS[0])

    def _improve(self) -> None:
        """Restart from the best, and from its whole-number neighbours, while that helps."""
        found = self.found
        for _ in range(20 + len(self._whole)):
            before = found.best
            if not before.has_equilibrium:
                return
            for slack in (1e-2, 1e-6)[self._follower.is_large :]:
                self._descend(before, slack, hold=True)
            if not self._enumerated:
                near = found.respond_quickly(self.space.whole_neighbours(found.best.design))
                for start in near[: 2 if self._follower.is_large else 2 * len(self._whole)]:
                    self._descend(start, _FIRST_SLACKS[0], hold=True)
            if found.best is before or self._follower.no_worse(before, found.best, SAME_ANSWER):
                return
