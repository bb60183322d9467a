"""The local searches that make `ga` a memetic algorithm: which of them run, and from where."""

import contextlib
import itertools
from collections.abc import Iterator

import numpy as np

from hovtcs.solvers.backends.compiled import Array
from hovtcs.solvers.backends.scipy_parts import scipy
from hovtcs.solvers.ga.gradient_search import GradientSearch
from hovtcs.solvers.ga.lattice import climb
from hovtcs.solvers.ga.region_search import RegionSearch
from hovtcs.solvers.lower.response import Response, Status
from hovtcs.solvers.search.fitness import Fitness, OutOfBudget
from hovtcs.solvers.search.multistart import at_once
from hovtcs.solvers.tolerances import SAME_ANSWER, TIE

_INSIDE = 0.02  # of a gene's range. An edge is often a plateau, and a poor start.
_APART = 0.15  # of its region's spread: a start nearer to one that was tried would end at the same optimum
_SAME_OPTIMUM = 1e-4  # of the objective: descents that end nearer have met one optimum
# The share of starts that may still lead to a new optimum, times the effort squared, so that the starts take
# about as long on any follower. On a crowded corridor the best basin is a few per cent.
_UNMET = 0.02
_LEAST_STARTS = 3  # however dear a solve is
_KEPT_BACK = 0.15  # of the budget that is left, for the stage after
_SIMPLEX, _NARROWEST = 0.03, 1e-9  # of a gene's range: where Nelder and Mead's search starts and ends
_MOST_IN_SIMPLEX = 10  # genes, beyond which it is known to stall


class Refiner:
    def __init__(self, fitness: Fitness, rng: np.random.Generator) -> None:
        self._fitness, self._follower, self._rng = fitness, fitness.follower, rng
        self._free = np.flatnonzero(fitness.space.levels == 0)
        regions, self._gradients = fitness.follower.regions, GradientSearch(fitness)
        self._by_regions = regions and RegionSearch(fitness, regions, rng)
        self._tried: list[Array] = []
        self._ends: list[Response] = []

    def begin(self, first: Array) -> None:
        """Descend from any guess, and once from the first generation. On a smooth problem that will do."""
        if (guess := self._fitness.space.guess()) is not None:
            self._start_at([guess])
        responses = self._fitness(first)
        ranked = first[sorted(range(len(first)), key=lambda i: responses[i].rank)]
        self._start_at([next(filter(self._is_inside, ranked), ranked[0])])

    def finish(self) -> None:
        fitness = self._fitness
        if not self._follower.is_convex:
            fitness(fitness.space.landmarks())
        climb(fitness)
        if self._by_regions:
            with self._most_of_budget():
                self._by_regions.scan_edges()
        self._descend([fitness.best_genes])
        self._scan()
        before = fitness.best
        with self._most_of_budget():
            self._restart()
        if not self._follower.is_convex:
            self._polish()
        if not self._by_regions:
            self._gradients.basin_hopping()
        elif fitness.improves_on(before):
            self._scan()
        if self._by_regions and not self._is_confirmed():
            self._polish()

    def least_priced(self) -> Response:
        """Of the designs as good as the best, that with the lowest prices: a free scale ends on its bound."""
        fitness, best, follower = self._fitness, self._fitness.best, self._follower
        if best.status != Status.FEASIBLE or not follower.prices(best):
            return best
        genes = np.tile(fitness.best_genes, (2 * len(self._free), 1))
        genes[np.arange(len(genes)), np.repeat(self._free, 2)] = np.arange(len(genes)) % 2
        with contextlib.suppress(OutOfBudget):
            fitness(genes)
        seen = [best, *(response for _, response in fitness.seen.values())]
        return min((each for each in seen if follower.no_worse(each, fitness.best, TIE)), key=follower.prices)

    def _scan(self) -> None:
        """Each gene of the best over its whole range, and a descent from whatever is better."""
        fitness, before = self._fitness, None
        if not self._by_regions or (self._follower.is_large and self._is_confirmed()):
            return
        while before is None or fitness.improves_on(before):
            before = fitness.best
            with self._most_of_budget():
                self._by_regions.scan()
            if fitness.improves_on(before):
                self._descend([fitness.best_genes])

    def _restart(self) -> None:
        starts, unmet = self._starts() if len(self._free) else iter(()), _UNMET * self._follower.effort**2
        while self._unmet() > unmet and (some := [*itertools.islice(starts, at_once(self._follower))]):
            self._start_at(some)

    def _unmet(self) -> float:
        """Boender and Rinnooy Kan's (1987) estimate of the share of starts that lead to a new optimum."""
        follower, count = self._follower, len(self._ends)
        if count <= _LEAST_STARTS:
            return np.inf
        values = np.sort([end.objective for end in self._ends if end.status == Status.FEASIBLE])
        apart = np.diff(values) > _SAME_OPTIMUM * np.array([follower.size_of(each) for each in values[1:]])
        optima = 1 + np.count_nonzero(apart) + (len(values) < count)
        return float(optima * (optima + 1) / (count * (count - 1)))

    def _starts(self) -> Iterator[Array]:
        """The best's whole-number neighbours, then from each region by turns a good design and any design."""
        fitness, levels, groups = self._fitness, self._fitness.space.levels, dict[bytes, list[Array]]()
        yield from fitness.space.neighbours(fitness.best_genes, self._rng)[: 2 * np.count_nonzero(levels)]
        seen = sorted(
            (each for each in fitness.seen.values() if each[1].has_equilibrium), key=lambda e: e[1].rank
        )
        for place, name in self._signatures([response for _, response in seen]) if seen else ():
            groups.setdefault(name + np.floor(seen[place][0] * levels).tobytes(), []).append(seen[place][0])
        for turn in itertools.count():
            for name, members in list(groups.items()):
                ordered = self._rng.permutation(members) if turn % 2 else np.array(members)
                apart = np.where(levels > 0, 0.5 / np.maximum(levels, 1), _APART * np.ptp(ordered, axis=0))
                tried = np.reshape(self._tried, (-1, len(levels)))
                fresh = ordered[(np.abs(ordered[:, None] - tried) > apart).any(axis=2).all(axis=1)]
                if len(fresh):
                    self._tried.append(start := next(filter(self._is_inside, fresh), fresh[0]))
                    yield start
                else:
                    del groups[name]
            if not groups:
                return

    def _signatures(self, responses: list[Response]) -> Iterator[tuple[int, bytes]]:
        """Without regions: where no price is paid all is flat, and a broken rule leads to that rule's edge."""
        if regions := self._follower.regions:
            return regions.signatures(responses)
        return enumerate(bytes([each.status, self._follower.prices(each) > 0]) for each in responses)

    def _polish(self) -> None:
        """Nelder and Mead's simplex, for an optimum that no gradient shows, as at a jump."""
        fitness, free, before = self._fitness, self._free, None

        def objective(values: Array) -> float:
            genes = fitness.best_genes.copy()
            genes[free] = values
            (response,) = fitness(genes[None])
            return response.rank[1] if response.status == fitness.best.status else np.inf

        while 0 < len(free) <= _MOST_IN_SIMPLEX and (before is None or fitness.improves_on(before)):
            before, start = fitness.best, fitness.best_genes[free]
            simplex = np.vstack([start, start + np.diag(np.where(start < 0.5, _SIMPLEX, -_SIMPLEX))])
            options = {
                "initial_simplex": simplex,
                "xatol": _NARROWEST,
                "fatol": np.inf,
                "adaptive": len(free) > 2,
            }
            scipy("optimize").minimize(
                objective, start, method="Nelder-Mead", bounds=[(0, 1)] * len(free), options=options
            )
            self._descend([fitness.best_genes])

    def _start_at(self, starts: list[Array]) -> None:
        self._tried += starts
        self._ends += self._descend(starts)

    def _descend(self, starts: list[Array]) -> list[Response]:
        if not len(self._free):
            return self._fitness(np.array(starts))
        return (
            [*map(self._by_regions.descend, starts)]
            if self._by_regions
            else self._gradients.descend_all(starts)
        )

    def _most_of_budget(self) -> contextlib.AbstractContextManager[None]:
        fitness = self._fitness
        return fitness.limited_to(fitness.spent + int((1 - _KEPT_BACK) * fitness.remaining))

    def _is_confirmed(self) -> bool:
        """Whether two descents from different starts have reached the best."""
        return sum(self._follower.no_worse(end, self._fitness.best, SAME_ANSWER) for end in self._ends) >= 2

    def _is_inside(self, genes: Array) -> bool:
        return bool((np.abs(genes[self._free] - 0.5) <= 0.5 - _INSIDE).all())
